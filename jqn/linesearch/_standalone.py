"""Drive a line search on a function of the step alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jqn._base import checks
from jqn._base.numerics import where
from jqn._base.tree import select
from jqn.linesearch._protocol import MOST_TRIALS, LineSearch, Proposal, Sample, check_search


class SearchResult(NamedTuple):
    """The accepted step or, without `success`, the lowest one seen, which may be 0.

    `value` and `slope` belong to `step`. `n_evals` counts the evaluation at 0 too.
    """

    step: Array
    value: Array
    slope: Array
    success: Array
    n_evals: Array


def run(
    search: LineSearch,
    phi: Callable[[Array], Array],
    step: ArrayLike = 1.0,
    *,
    max_step: ArrayLike = float("inf"),
) -> SearchResult:
    """Search for a step `t > 0` that lowers `phi(t)`, starting with `step`.

    It fails at once unless `phi` is finite and falling at 0.

    >>> search = jqn.linesearch.more_thuente(c2=0.1)
    >>> round(float(jqn.linesearch.run(search, lambda t: (t - 3) ** 2).step), 3)
    3.0
    """
    check_search("search", search)
    checks.number("step", step, strict=True)
    checks.number("max_step", max_step)
    first = jnp.asarray(step)
    first = first.astype(first.dtype if jnp.issubdtype(first.dtype, jnp.floating) else float)

    def sample(t: Array) -> Sample:
        value, slope = jax.value_and_grad(phi)(t)
        return Sample(t, value.astype(t.dtype), slope)

    def is_finite(trial: Sample) -> Array:
        return jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)

    def unfinished(carry: tuple[Proposal, Sample, Array]) -> Array:
        proposal, _, n_evals = carry
        return (n_evals <= MOST_TRIALS) & ~jnp.asarray(proposal.accept | proposal.fail)

    def advance(carry: tuple[Proposal, Sample, Array]) -> tuple[Proposal, Sample, Array]:
        proposal, best, n_evals = carry
        trial = sample(proposal.step)
        value = where(is_finite(trial), trial.value, jnp.inf)
        slope = where(is_finite(trial), trial.slope, 0)
        proposal = search.advance(proposal.state, trial.step, value, slope)
        return proposal, select(proposal.accept | (value < best.value), trial, best), n_evals + 1

    origin = sample(jnp.zeros_like(first))
    proposal = search.start(origin.value, origin.slope, first, jnp.asarray(max_step, first.dtype))
    proposal = proposal._replace(fail=~(is_finite(origin) & (origin.slope < 0)))
    proposal, best, n_evals = lax.while_loop(unfinished, advance, (proposal, origin, jnp.int32(1)))
    return SearchResult(
        step=best.step,
        value=best.value,
        slope=best.slope,
        success=jnp.asarray(proposal.accept),
        n_evals=n_evals,
    )
