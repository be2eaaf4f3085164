"""How a method drives a line search from `jqn.linesearch`, or the user's own.

The built-in searches accept most first trials. So they keep no state until a trial is refused, and
then keep it packed into one vector.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import select
from jqn._methods.search import Search
from jqn.linesearch._more_thuente import more_thuente
from jqn.linesearch._protocol import Bracket, DescentSearch, LineSearch, Proposal, Sample

# The share of the predicted decrease that a step must achieve by default. With the textbook's 1e-4,
# a step may overshoot ten thousandfold onto a plateau, from which no gradient leads back.
_SUFFICIENT_DECREASE = 0.1
# The textbook's curvature condition. `c1` must stay below a stricter one, so it shrinks with that.
_CURVATURE = 0.9


def default_line_search(c2: Any = _CURVATURE, strong: bool = False) -> LineSearch:
    return more_thuente(c1=_SUFFICIENT_DECREASE * c2 / _CURVATURE, c2=c2, strong=strong)


def is_monotone(line_search: Any) -> bool:
    """Whether it is known to accept only steps that lower `f`."""
    return isinstance(line_search, DescentSearch)


class LineSearchDriver(NamedTuple):
    """`longest` is the greatest step length that is allowed."""

    line_search: Any

    def first_search(self, point: Point) -> Search:
        zero = jnp.zeros((), point.x.dtype)

        def first_state(t: Array) -> Any:
            state = self.line_search.start(t, t, t, t).state
            return state.packed() if is_monotone(self.line_search) else state

        return Search.at(point, jax.eval_shape(first_state, zero))

    def opened(
        self, search: Search, direction: Array, slope: Array, step: Array, longest: Any
    ) -> Search:
        zero, longest = jnp.zeros_like(step), jnp.asarray(longest, step.dtype)
        first = self.line_search.start(zero, slope, step, longest)
        state = search.line_search if is_monotone(self.line_search) else first.state
        return search.along(direction, slope, jnp.asarray(first.step, step.dtype), state)

    def accepts_at_once(self, search: Search, change: Array, slope: Array, longest: Any) -> Array:
        """Whether the trial is known to be acceptable without a call of `advance`."""
        if not is_monotone(self.line_search):
            return jnp.asarray(False)
        trial = Sample(search.step, change, slope)
        return self.line_search.accepts(_first_bracket(search, longest), trial)

    def advance(self, search: Search, change: Array, slope: Array, longest: Any) -> Proposal:
        if not is_monotone(self.line_search):
            return self.line_search.advance(search.line_search, search.step, change, slope)
        first = _first_bracket(search, longest)
        bracket = select(search.n_trials == 0, first, first.unpacked(search.line_search))
        proposal = self.line_search.advance(bracket, search.step, change, slope)
        return proposal._replace(state=proposal.state.packed())


def _first_bracket(search: Search, longest: Any) -> Bracket:
    zero = jnp.zeros_like(search.slope)
    return Bracket.open(zero, search.slope, jnp.asarray(longest, zero.dtype))
