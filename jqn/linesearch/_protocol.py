"""What a line search is, and what the built-in ones share."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base import checks
from jqn._base.tree import is_traced, pytree, static

# No search, built in or the user's, gets more trials than this.
MOST_TRIALS = 200


class Proposal(NamedTuple):
    """What a line search wants next.

    Attributes:
        step: The step to try, unless the search has ended.
        state: Any pytree of arrays, handed back to `advance`.
        accept: The step just tried is good; the search ends.
        fail: No good step can be found; the search ends.
    """

    step: Array
    state: Any
    accept: Array | bool = False
    fail: Array | bool = False


class LineSearch(Protocol):
    """A search on `φ(t) = f(x + t·d)`. It never calls `f`: its driver does.

    Only differences of values carry meaning. A trial that is not finite arrives with the value
    `+inf` and the slope 0.
    """

    def start(self, value: Array, slope: Array, step: Array, max_step: Array) -> Proposal:
        """Propose a first step, from `φ(0)`, `φ'(0) < 0`, a suggestion and an upper limit."""

    def advance(self, state: Any, step: Array, value: Array, slope: Array) -> Proposal:
        """Accept, fail or propose another step, given `φ(step)` and `φ'(step)`."""


@pytree
class Sample:
    step: Array
    value: Array
    slope: Array


@pytree
class Bracket:
    """The origin, and two samples that enclose a good step once `closed` holds."""

    origin: Sample
    near: Sample
    far: Sample
    closed: Array
    max_step: Array
    trials: Array

    @staticmethod
    def open(value: Array, slope: Array, max_step: Array) -> "Bracket":
        origin = Sample(jnp.zeros_like(slope), value, slope)
        return Bracket(origin, origin, origin, jnp.asarray(False), max_step, jnp.int32(0))

    def packed(self) -> Array:
        """As one vector. A loop pays for each array that it carries, however small."""
        return jnp.stack([leaf.astype(self.max_step.dtype) for leaf in jax.tree.leaves(self)])

    def filled(self, packed: Array) -> "Bracket":
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(
            structure, [packed[i].astype(v.dtype) for i, v in enumerate(leaves)]
        )

    def after(self, near: Sample, far: Sample, closed: Array) -> "Bracket":
        return Bracket(self.origin, near, far, self.closed | closed, self.max_step, self.trials + 1)


@pytree
class DescentSearch:
    """The base of the built-in searches that accept only steps that lower `f`."""

    c1: Any
    max_trials: int = static()

    def start(self, value: Array, slope: Array, step: Array, max_step: Array) -> Proposal:
        return Proposal(jnp.minimum(step, max_step), Bracket.open(value, slope, max_step))

    def decreases(self, bracket: Bracket, trial: Sample) -> Array:
        origin = bracket.origin
        return trial.value - origin.value <= cast(self.c1, trial) * trial.step * origin.slope

    def accepts(self, bracket: Bracket, trial: Sample) -> Array:
        """It reads only the origin and the limit, so a first trial needs no more of the bracket."""
        return self.decreases(bracket, trial)

    def propose(self, bracket: Bracket, step: Array, accept: Array) -> Proposal:
        step = jnp.minimum(step, bracket.max_step)
        exhausted = (step == bracket.near.step) | (step == bracket.far.step)
        fail = ~accept & (exhausted | (bracket.trials >= self.max_trials))
        return Proposal(step, bracket, accept, fail)


def cast(constant: Any, like: Sample) -> Array:
    return jnp.asarray(constant, like.slope.dtype)


def blocked(bracket: Bracket, trial: Sample) -> Array:
    """Whether the trial is still going down where it may go no further."""
    return (trial.step >= bracket.max_step) & (trial.slope < 0)


def wolfe_constants(c1: Any, c2: Any) -> tuple[Any, Any]:
    c1 = checks.number("c1", c1, 0, 1, strict=True)
    c2 = checks.number("c2", c2, 0, 1, strict=True)
    if not is_traced((c1, c2)) and c1 >= c2:
        raise ValueError(f"The Wolfe conditions need `c1` < `c2`, got c1={c1} and c2={c2}.")
    return c1, c2


def trial_limit(max_trials: Any) -> int:
    max_trials = checks.count("max_trials", max_trials, 1)
    checks.number("max_trials", max_trials, 1, MOST_TRIALS)
    return max_trials


def check_search(name: str, search: Any) -> None:
    if not all(callable(getattr(search, method, None)) for method in ("start", "advance")):
        raise TypeError(
            f"`{name}` must have `start` and `advance` methods, as the value returned by "
            f"`jqn.linesearch.more_thuente()` has; got {search!r}."
        )
