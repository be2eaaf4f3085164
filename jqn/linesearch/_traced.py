"""A line search written by the user, traced so that the arrays it closes over become data."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.tree import pytree
from jqn._xla.traced import Traced
from jqn.linesearch._protocol import LineSearch, Proposal


@pytree
class TracedSearch:
    start: Traced
    advance: Traced

    @staticmethod
    def of(search: LineSearch, scalar: Any) -> "TracedSearch":
        def traced(method: str, *examples: Any) -> Traced:
            def call(*arguments: Array) -> Proposal:
                proposal = getattr(search, method)(*arguments)
                if not isinstance(proposal, Proposal):
                    raise TypeError(
                        f"`line_search.{method}` must return a `jqn.linesearch.Proposal`."
                    )
                return jax.tree.map(jnp.asarray, proposal)

            return Traced.of(call, *examples)

        start = traced("start", *[scalar] * 4)
        return TracedSearch(start, traced("advance", start.output_shapes().state, *[scalar] * 3))
