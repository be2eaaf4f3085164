"""A user's line search, as a pytree of arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._tree import pytree, static
from jqn.linesearch._protocol import LineSearch, Proposal


@pytree
class Foreign:
    arrays: list[Array | None]
    others: tuple[Any, ...] = static()
    structure: Any = static()

    @staticmethod
    def of(search: LineSearch) -> "Foreign":
        leaves, structure = jax.tree.flatten(search)
        arrays = [leaf if isinstance(leaf, Array) else None for leaf in leaves]
        others = tuple(None if isinstance(leaf, Array) else leaf for leaf in leaves)
        return Foreign(arrays, others, structure)

    def _call(self, method: str, *arguments: Any) -> Proposal:
        leaves = [o if a is None else a for a, o in zip(self.arrays, self.others, strict=True)]
        proposal = getattr(jax.tree.unflatten(self.structure, leaves), method)(*arguments)
        if not isinstance(proposal, Proposal):
            raise TypeError(f"`line_search.{method}` must return a `jqn.linesearch.Proposal`.")
        return proposal._replace(state=jax.tree.map(jnp.asarray, proposal.state))

    def start(self, value: Array, slope: Array, step: Array, max_step: Array) -> Proposal:
        return self._call("start", value, slope, step, max_step)

    def advance(self, state: Any, step: Array, value: Array, slope: Array) -> Proposal:
        return self._call("advance", state, step, value, slope)
