"""A batch of jobs, as the rule of `vmap` sees it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._loops.job import Job
from jqn._tree import T


@dataclasses.dataclass(frozen=True)
class Batch:
    """The leaves of a job under nested `vmap`s. Each leads with just the axes that it varies on."""

    shape: tuple[int, ...]
    varies: tuple[tuple[bool, ...], ...]
    structure: Any
    leaves: tuple[Any, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def take(self, index: Array) -> list[Array | None]:
        """The leaves of the problems at the flat `index`; `None` for those that all share."""
        index = jnp.minimum(index, self.size - 1)
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        places = [index // stride % size for stride, size in zip(strides, self.shape, strict=True)]
        places = [index] if len(places) == 1 else places
        return [
            leaf.at[tuple(p for p, v in zip(places, varies, strict=True) if v)].get(
                mode="promise_in_bounds"
            )
            if any(varies)
            else None
            for leaf, varies in zip(self.leaves, self.varies, strict=True)
        ]

    def job(self, own: list[Array | None]) -> Job:
        leaves = [shared if o is None else o for shared, o in zip(self.leaves, own, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def own_shapes(self) -> list[Any]:
        return [
            jax.ShapeDtypeStruct(leaf.shape[sum(varies) :], leaf.dtype) if any(varies) else None
            for leaf, varies in zip(self.leaves, self.varies, strict=True)
        ]

    def blank_outputs(self, one: T) -> T:
        """Room for every problem's outputs, given the shapes of one's."""
        return jax.tree.map(lambda leaf: jnp.zeros((self.size, *leaf.shape), leaf.dtype), one)

    def unflattened(self, outputs: T) -> T:
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), outputs)
