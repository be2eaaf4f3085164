"""The arrays of a batch, which may lie on disk: checking them, and reading and writing rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqn._base.tree import PyTree


def _is_array(leaf: Any) -> bool:
    return all(hasattr(leaf, name) for name in ("shape", "dtype", "__getitem__"))


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class Source:
    """A mapped leaf."""

    def __init__(self, name: str, leaf: Any) -> None:
        if not _is_array(leaf) or not len(leaf.shape):
            raise TypeError(
                f"`{name}` is mapped, so it needs a shape, a dtype and a first axis; got "
                f"{_described(leaf)}. Make it an array, or give it `None` in `in_axes`."
            )
        self.name, self._key_kind = name, jax.random.key_impl(leaf) if _is_key(leaf) else None
        leaf = jax.random.key_data(leaf) if _is_key(leaf) else leaf
        if not (jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool):
            raise TypeError(f"`{name}` must hold numbers, got the dtype {leaf.dtype}.")
        # Slicing a JAX array dispatches a program, and on a CPU this view copies nothing.
        self._leaf = np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
        dtype = jax.dtypes.canonicalize_dtype(np.dtype(leaf.dtype).newbyteorder("="))
        self.size, self.row = leaf.shape[0], jax.ShapeDtypeStruct(leaf.shape[1:], dtype)

    def read(self, start: int, stop: int, length: int) -> np.ndarray:
        """These rows, with the last one repeated to make up the `length`."""
        rows = self._leaf[start:stop]
        if np.ma.is_masked(rows):
            raise TypeError(f"`{self.name}` has masked entries, which JAX ignores. Fill them.")
        rows = np.asarray(rows, self.row.dtype, order="C")
        if len(rows) == length:
            return rows
        return np.concatenate([rows, np.repeat(rows[-1:], length - len(rows), axis=0)])

    def as_given(self, row: Any) -> Any:
        return row if self._key_kind is None else jax.random.wrap_key_data(row, impl=self._key_kind)


class Call(NamedTuple):
    """The arguments of a call, with a `Source` for each leaf that is mapped."""

    structure: Any
    leaves: list[Any]

    @staticmethod
    def of(args: tuple, kwargs: dict[str, Any], in_axes: Any) -> "Call":
        named, structure = jax.tree.flatten_with_path((args, kwargs))
        leaves = []
        for (path, leaf), axis in zip(named, _axes(in_axes, args, kwargs), strict=True):
            name = ("args", "kwargs")[path[0].idx] + jax.tree_util.keystr(path[1:])
            leaves.append(leaf if axis is None else Source(name, leaf))
        call = Call(structure, leaves)
        if not call.sources:
            raise ValueError("Nothing is mapped: `in_axes` must be 0 for some array.")
        if len({source.size for source in call.sources}) > 1:
            sizes = ", ".join(f"`{source.name}` has {source.size:,}" for source in call.sources)
            raise ValueError(f"The mapped arrays must have the same length, but {sizes}.")
        return call

    @property
    def sources(self) -> list[Source]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Source)]

    def arguments(self, rows: list[Any]) -> tuple[tuple, dict[str, Any]]:
        """Those of one problem, from a row of each source."""
        own = iter(rows)
        leaves = [v.as_given(next(own)) if isinstance(v, Source) else v for v in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def _axes(in_axes: Any, args: tuple, kwargs: dict[str, Any]) -> list[int | None]:
    def spread(axis: int | None, subtree: PyTree) -> list[int | None]:
        axes.extend([axis] * len(jax.tree.leaves(subtree)))
        return axes

    axes: list[int | None] = []
    try:
        jax.tree.map(spread, (in_axes, 0), (args, kwargs), is_leaf=lambda axis: axis is None)
    except ValueError:
        raise ValueError(
            f"`in_axes` must be 0, or a tuple that follows the {len(args)} positional "
            f"argument(s), {jax.tree.structure(args)}; got {in_axes!r}."
        ) from None
    return axes


def _described(leaf: Any) -> str:
    return f"one of shape {tuple(leaf.shape)}" if _is_array(leaf) else f"a {type(leaf).__name__}"


def _is_writable(leaf: Any) -> bool:
    """NumPy, Zarr and h5py each say so in their own way."""
    is_locked = not getattr(getattr(leaf, "flags", None), "writeable", True)
    is_locked |= getattr(leaf, "read_only", False) is True
    is_locked |= getattr(getattr(leaf, "file", None), "mode", None) == "r"
    return hasattr(leaf, "__setitem__") and not (is_locked or isinstance(leaf, jax.Array))


def destination(out: PyTree, one: PyTree, size: int) -> PyTree:
    """Room for `size` outputs of the shapes of `one`: `out` if it fits them, or else new arrays."""
    if any(jnp.issubdtype(v.dtype, jax.dtypes.extended) for v in jax.tree.leaves(one)):
        raise TypeError("NumPy cannot hold a random key: let `fit` return `jax.random.key_data`.")
    if out is None:
        return jax.tree.map(lambda v: np.empty((size, *v.shape), v.dtype), one)
    wanted: Any = jax.tree.structure(one)
    if wanted != jax.tree.structure(out):
        raise ValueError(
            f"`out` must have the structure of what `fit` returns, {wanted}; "
            f"got {jax.tree.structure(out)}."
        )
    for (path, leaf), own in zip(jax.tree.leaves_with_path(out), jax.tree.leaves(one), strict=True):
        name, shape = f"`out{jax.tree_util.keystr(path)}`", (size, *own.shape)
        if not _is_array(leaf) or tuple(leaf.shape) != shape:
            raise ValueError(f"{name} must be an array of shape {shape}; got {_described(leaf)}.")
        if not np.can_cast(own.dtype, leaf.dtype, "same_kind"):
            raise TypeError(f"{name} has the dtype {leaf.dtype}, which cannot hold {own.dtype}.")
        if not _is_writable(leaf):
            raise TypeError(f"{name} is read-only. Use NumPy, or open its file for writing.")
    return out
