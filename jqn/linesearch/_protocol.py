"""The line search protocol, and the parts that the built-in searches share.

Throughout, `φ(t) = f(x + t·d)` is the objective along the search direction `d`. A *step* is a value
of `t`, and a *slope* is `φ'(t)`. With `0 < c1 < c2 < 1`, the conditions on a step are:

    sufficient decrease (Armijo)   φ(t) ≤ φ(0) + c1·t·φ'(0)
    weak curvature condition       φ'(t) ≥ c2·φ'(0)
    strong curvature condition     |φ'(t)| ≤ c2·|φ'(0)|

The weak or strong Wolfe conditions are sufficient decrease with that curvature condition. See
Nocedal and Wright, Numerical Optimization, 2nd edition, section 3.1.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base import checks
from jqn._base.tree import is_traced, pytree, static

# No search, built in or the user's, gets more trials than this.
MOST_TRIALS = 200
# If a trial leaves the bracket wider than this fraction of its former width, the next one bisects.
# Moré and Thuente, and Hager and Zhang, both use this value.
REQUIRED_SHRINKAGE = 0.66


class Proposal(NamedTuple):
    """The outcome of one call of a line search: the next trial step, or the end of the search.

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
    """A step `t` with `φ(t)` and `φ'(t)`."""

    step: Array
    value: Array
    slope: Array


@pytree
class Bracket:
    """The state of a built-in search.

    `origin` is the sample at `t = 0`. `near` is the end of the interval from which `φ` descends
    into it, and `far` is the other end. `closed` says that `far` has been found, so that the
    interval contains an acceptable step.
    """

    origin: Sample
    near: Sample
    far: Sample
    closed: Array
    max_step: Array
    trials: Array

    @staticmethod
    def open(value: Array, slope: Array, max_step: Array) -> "Bracket":
        origin = Sample(jnp.zeros_like(slope), value, slope)
        return Bracket(
            origin=origin,
            near=origin,
            far=origin,
            closed=jnp.asarray(False),
            max_step=max_step,
            trials=jnp.int32(0),
        )

    def packed(self) -> Array:
        """The leaves as one vector, because each array in a loop's carry has a fixed overhead."""
        return jnp.stack([leaf.astype(self.max_step.dtype) for leaf in jax.tree.leaves(self)])

    def unpacked(self, packed: Array) -> "Bracket":
        """The inverse of `packed`, with this bracket's structure and dtypes."""
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(
            structure, [packed[i].astype(v.dtype) for i, v in enumerate(leaves)]
        )

    def after(self, near: Sample, far: Sample, closed: Array) -> "Bracket":
        """The bracket after one more trial. Once closed, it stays closed."""
        return Bracket(
            origin=self.origin,
            near=near,
            far=far,
            closed=self.closed | closed,
            max_step=self.max_step,
            trials=self.trials + 1,
        )


@pytree
class DescentSearch:
    """The base of the built-in searches that accept only steps that lower `f`."""

    c1: Any
    max_trials: int = static()

    def start(self, value: Array, slope: Array, step: Array, max_step: Array) -> Proposal:
        return Proposal(jnp.minimum(step, max_step), Bracket.open(value, slope, max_step))

    def decreases(self, bracket: Bracket, trial: Sample) -> Array:
        """The sufficient decrease (Armijo) condition."""
        origin = bracket.origin
        return trial.value - origin.value <= cast(self.c1, trial) * trial.step * origin.slope

    def accepts(self, bracket: Bracket, trial: Sample) -> Array:
        """Whether `trial` meets the conditions of this search.

        It must read only `origin` and `max_step`, so that a first trial can be tested without the
        rest of the bracket.
        """
        return self.decreases(bracket, trial)

    def propose(self, bracket: Bracket, step: Array, accept: Array) -> Proposal:
        """Propose `step`. Fail if it repeats an end of the bracket, or if no trials are left."""
        step = jnp.minimum(step, bracket.max_step)
        exhausted = (step == bracket.near.step) | (step == bracket.far.step)
        fail = ~accept & (exhausted | (bracket.trials >= self.max_trials))
        return Proposal(step, bracket, accept, fail)


def cast(constant: Any, like: Sample) -> Array:
    return jnp.asarray(constant, like.slope.dtype)


def blocked(bracket: Bracket, trial: Sample) -> Array:
    """Whether `φ` is still decreasing at `max_step`. The curvature condition is then waived."""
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
