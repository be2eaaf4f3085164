"""A pytree with its small leaves joined into a few vectors.

A call of a compiled program costs some microseconds for each array that goes in or out. A solve
under way has over sixty, which would take longer to pass than to update.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.tree import PyTree, pytree, static

# A larger leaf takes longer to copy than to pass, and apart it can be updated in place.
_LARGEST_JOINED = 1024
# The dtype of the vector that holds a leaf of each dtype. Leaves of other dtypes stay apart.
_STORED_AS = {"bool": "int32", "int32": "int32", "float32": "float32", "float64": "float64"}


def vector_dtype(leaf: Any) -> str | None:
    """The dtype of the vector that holds `leaf`, or `None` if it stays apart."""
    return _STORED_AS.get(leaf.dtype.name) if 0 < leaf.size <= _LARGEST_JOINED else None


class Contents(NamedTuple):
    """The structure of a packed tree, and the shapes and dtypes of its leaves."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @staticmethod
    def of(tree: PyTree) -> "Contents":
        leaves, structure = jax.tree.flatten(tree)
        return Contents(structure, tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in leaves))

    @property
    def shapes(self) -> PyTree:
        return jax.tree.unflatten(self.structure, self.leaves)

    def places(self) -> tuple[list[list[int]], list[int]]:
        """The indices of the leaves in each vector, and of those that stay apart."""
        groups: dict[str | None, list[int]] = {None: []}
        for i, dtype in enumerate(map(vector_dtype, self.leaves)):
            groups.setdefault(dtype, []).append(i)
        apart = groups.pop(None)
        return list(groups.values()), apart


@pytree
class Packed:
    vectors: list[Array]
    apart: list[Array]
    contents: Contents = static()

    @staticmethod
    def of(tree: PyTree, contents: Contents | None = None) -> "Packed":
        """If the `contents` are known, pass them: JAX compares the same object fastest."""
        tree = jax.tree.map(jnp.asarray, tree)
        contents, leaves = contents or Contents.of(tree), jax.tree.leaves(tree)
        joined, apart = contents.places()

        def flat(leaf: Array) -> Array:
            return lax.reshape(leaf.astype(vector_dtype(leaf)), (leaf.size,))

        vectors = [lax.concatenate([flat(leaves[i]) for i in group], 0) for group in joined]
        return Packed(vectors, [leaves[i] for i in apart], contents)

    def unpacked(self) -> PyTree:
        shapes, (joined, apart) = self.contents.leaves, self.contents.places()
        leaves = dict(zip(apart, self.apart, strict=True))
        for vector, group in zip(self.vectors, joined, strict=True):
            parts = lax.split(vector, [shapes[i].size for i in group])
            for i, part in zip(group, parts, strict=True):
                leaves[i] = lax.reshape(part, shapes[i].shape).astype(shapes[i].dtype)
        return jax.tree.unflatten(self.contents.structure, [leaves[i] for i in sorted(leaves)])

    def leaves_apart(self) -> PyTree:
        """The tree with `None` for each joined leaf. This needs no compiled program."""
        found = dict(zip(self.contents.places()[1], self.apart, strict=True))
        leaves = map(found.get, range(len(self.contents.leaves)))
        return jax.tree.unflatten(self.contents.structure, leaves)
