"""A line search as a descent drives it: most first trials pass, and then it has nothing to keep."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.tree import select, zeros
from jqn._methods.search import Search
from jqn.linesearch._protocol import Bracket, DescentSearch, Proposal, Sample


class Line(NamedTuple):
    search: Any  # a `LineSearch`

    def blank(self, zero: Array) -> Any:
        state = zeros(jax.eval_shape(lambda t: self.search.start(t, t, t, t).state, zero))
        return state.packed() if isinstance(self.search, DescentSearch) else state

    def opened(
        self, search: Search, direction: Array, slope: Array, step: Array, limit: Any
    ) -> Search:
        first = self.search.start(jnp.zeros_like(step), slope, step, jnp.asarray(limit, step.dtype))
        line = search.line if isinstance(self.search, DescentSearch) else first.state
        return search.along(direction, slope, jnp.asarray(first.step, step.dtype), line)

    def passes(self, search: Search, change: Array, slope: Array, limit: Any) -> Array:
        """Whether the trial is known to be good without a call of `advance`."""
        if not isinstance(self.search, DescentSearch):
            return jnp.asarray(False)
        return self.search.accepts(_opening(search, limit), Sample(search.step, change, slope))

    def advance(self, search: Search, change: Array, slope: Array, limit: Any) -> Proposal:
        if not isinstance(self.search, DescentSearch):
            return self.search.advance(search.line, search.step, change, slope)
        opening = _opening(search, limit)
        bracket = select(search.count == 0, opening, opening.filled(search.line))
        proposal = self.search.advance(bracket, search.step, change, slope)  # type: ignore[attr-defined]
        return proposal._replace(state=proposal.state.packed())


def _opening(search: Search, limit: Any) -> Bracket:
    return Bracket.open(
        jnp.zeros_like(search.slope), search.slope, jnp.asarray(limit, search.slope.dtype)
    )
