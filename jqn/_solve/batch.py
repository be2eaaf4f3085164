"""A batch of problems, as the rule of `vmap` sees it."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.tree import T, pytree, static
from jqn._solve.problem import Problem


@pytree
class Batch:
    """The leaves of a problem under nested `vmap`s. Each leads with the axes that it varies on."""

    shape: tuple[int, ...] = static()
    varies: tuple[tuple[bool, ...], ...] = static()
    structure: Any = static()
    leaves: tuple[Any, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_symbolic_size(self) -> bool:
        return jax.export.is_symbolic_dim(self.size)

    def take(self, index: Array) -> list[Array | None]:
        """The leaves of the problem at each flat `index`; `None` for those that all share."""
        index = jnp.minimum(index, jnp.asarray(self.size - 1, jnp.int32))
        places: list[Array] = []
        for size in (jnp.asarray(size, jnp.int32) for size in self.shape[:0:-1]):
            places.insert(0, lax.rem(index, size))
            index = lax.div(index, size)

        def own(leaf: Array, varies: tuple[bool, ...]) -> Array:
            start = list(itertools.compress([index, *places], varies))
            if index.ndim:  # A `vmap` of the slice below gathers ten times slower.
                return leaf.at[tuple(start)].get(mode="clip", wrap_negative_indices=False)
            shape = leaf.shape[len(start) :]
            corner = start + [jnp.int32(0)] * len(shape)
            return lax.dynamic_slice(leaf, corner, (1,) * len(start) + shape).reshape(shape)

        pairs = zip(self.leaves, self.varies, strict=True)
        return [own(leaf, varies) if any(varies) else None for leaf, varies in pairs]

    def problem(self, own: list[Array | None]) -> Problem:
        leaves = [shared if o is None else o for shared, o in zip(self.leaves, own, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def own_shapes(self) -> list[Any]:
        return [
            jax.ShapeDtypeStruct(leaf.shape[sum(varies) :], leaf.dtype) if any(varies) else None
            for leaf, varies in zip(self.leaves, self.varies, strict=True)
        ]

    def zero_outputs(self, one: T) -> T:
        """Zeros for the outputs of every problem, given the shapes of those of one."""
        return jax.tree.map(lambda leaf: jnp.zeros((self.size, *leaf.shape), leaf.dtype), one)

    def unflattened(self, outputs: T) -> T:
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), outputs)
