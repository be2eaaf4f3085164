"""The map between a pytree of parameters and one real vector."""

import dataclasses
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.tree import PyTree, T, is_traced

_SUPPORTED = tuple(map(np.dtype, ("float32", "float64", "complex64", "complex128")))
# A JAX array with more entries is not copied to the host.
_LARGEST_ON_HOST = 2**16
# The largest number of rounds in a `Layout`. It is divisible by the usual numbers of devices. Saved
# states depend on it, so it must not change.
_MOST_ROUNDS = 3 * 2**8


def is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex)


def library_for(tree: PyTree) -> Any:
    """NumPy if the values are small and concrete, since JAX compiles each new operation."""

    def stays(v: Any) -> bool:
        return is_traced(v) or v.size > _LARGEST_ON_HOST or not v.is_fully_addressable

    return jnp if any(isinstance(v, Array) and stays(v) for v in jax.tree.leaves(tree)) else np


def _where_static(params: PyTree, wanted: bool) -> PyTree:
    """Keep the static leaves if `wanted`, or else the optimised ones. The others become `None`."""
    nnx: Any = sys.modules.get("flax.nnx")

    def kept(tree: PyTree, static: bool) -> PyTree:
        return jax.tree.map(lambda v: v if (static or callable(v)) == wanted else None, tree)

    def is_variable(node: Any) -> bool:
        return isinstance(node, nnx.Variable)

    def is_of_flax(node: Any) -> bool:
        return isinstance(node, nnx.Module | nnx.Variable)

    def of_part(part: PyTree) -> PyTree:
        if not is_of_flax(part):
            return kept(part, False)
        return jax.tree.map(
            lambda v: kept(v, not isinstance(v, nnx.Param)), part, is_leaf=is_variable
        )

    # If there is no `Param` at all, the caller has selected these variables to be optimised.
    if not (nnx and any(isinstance(v, nnx.Param) for v in jax.tree.leaves(params, is_variable))):
        return kept(params, False)
    return jax.tree.map(of_part, params, is_leaf=is_of_flax)


def arrays_of(params: PyTree) -> PyTree:
    """The leaves to optimise: all but functions and, in a Flax NNX model, only `nnx.Param`s."""
    return _where_static(params, False)


def static_of(params: PyTree) -> PyTree:
    """The leaves that `arrays_of` leaves out, or `None` if there are none."""
    static = _where_static(params, True)
    return static if jax.tree.leaves(static) else None


def with_static(arrays: PyTree, static: PyTree) -> PyTree:
    if static is None:
        return arrays
    return jax.tree.map(
        lambda a, f: f if a is None else a, arrays, static, is_leaf=lambda leaf: leaf is None
    )


def entry_name(root: str, path: tuple, index: tuple) -> str:
    """A name such as `layer.w[0, 1]` for one entry. It begins with `root` if `path` has no name."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    name = f"{root}{jax.tree_util.keystr(path)}" if not name or name[0].isdigit() else name
    return name + (str(list(map(int, index))) if index else "")


def _checked_dtype(name: str, leaf: Any) -> np.dtype:
    if not is_numeric(leaf):
        raise TypeError(f"`{name}` must be a floating array, got a {type(leaf).__name__}.")
    dtype = jax.typeof(leaf).dtype
    if dtype in _SUPPORTED:
        return dtype
    if jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(
            f"`{name}` is {dtype}. Half precision leaves too few digits in the difference of two "
            "gradients to estimate curvature: keep the parameters in float32."
        )
    raise TypeError(
        f"`{name}` is {dtype}, but parameters must be real or complex floating values, not "
        "integer or boolean. Write 1.0 for 1, or pass what is not optimised through `args`."
    )


def _is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c"


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of a pytree are arranged in one real vector.

    A real leaf gives one *part* of the vector. A complex leaf gives two: real, then imaginary.

    The parts are interleaved. Each is cut into the same number of equal pieces, and the vector
    holds the first piece of every part, then the second, and so on. One such group is a *round*. If
    the leaves are sharded along their first axes, the vector is then sharded in the same way. If
    `shares` is given, it is the number of rounds, and each part is padded to a multiple of it.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    shares: int | None = None

    @staticmethod
    def of(params: PyTree, name: str) -> "Layout":
        leaves, structure = jax.tree.flatten_with_path(params)
        dtypes = tuple(
            _checked_dtype(name + jax.tree_util.keystr(path), leaf) for path, leaf in leaves
        )
        layout = Layout(structure, tuple(np.shape(leaf) for _, leaf in leaves), dtypes)
        if layout.size == 0:
            raise ValueError(f"`{name}` is empty: there are no parameters to optimise.")
        return layout

    def split_among(self, devices: int) -> "Layout":
        """A layout whose vector can be sharded over this many `devices` as its leaves are."""
        is_whole = len(self._lengths) == 1 and self.size % devices == 0
        if is_whole or self._rounds % devices == 0:
            return self
        return dataclasses.replace(self, shares=devices)

    @property
    def plain(self) -> "Layout":
        return dataclasses.replace(self, shares=None)

    @property
    def _lengths(self) -> list[int]:
        counts = self._for_each_part(map(math.prod, self.shapes))
        return [n + -n % (self.shares or 1) for n in counts]

    def _for_each_part(self, per_leaf: Iterable[T]) -> list[T]:
        pairs = zip(per_leaf, self.dtypes, strict=True)
        return [value for value, dtype in pairs for _ in range(1 + _is_complex(dtype))]

    @property
    def _rounds(self) -> int:
        firsts = (shape[0] if shape else 1 for shape in self.shapes)
        return self.shares or math.gcd(_MOST_ROUNDS, *firsts)

    def _joined(self, parts: list[Any], library: Any = jnp, padding: Any = 0) -> Any:
        if self.shares:
            parts = [
                library.pad(part, (0, -part.size % self.shares), constant_values=padding)
                for part in parts
            ]
        if not self._is_interleaved:
            return library.concatenate(parts)
        runs = [part.reshape(self._rounds, part.size // self._rounds) for part in parts]
        return library.concatenate(runs, axis=1).ravel()

    @property
    def _is_interleaved(self) -> bool:
        return len(self._lengths) > 1 and self._rounds > 1

    def _unpadded_parts(self, flat: Array) -> Sequence[Array]:
        parts = self._parts(flat)
        if not self.shares:
            return parts
        pairs = zip(parts, self._lengths, self.plain._lengths, strict=True)
        return [part.reshape(*flat.shape[:-1], length)[..., :n] for part, length, n in pairs]

    def converted(self, flat: Array, old: "Layout", padding: Any = 0) -> Array:
        """Convert a vector from the layout `old` of the same leaves to this one."""
        return self._joined([part.ravel() for part in old._unpadded_parts(flat)], jnp, padding)

    def _parts(self, flat: Array) -> Sequence[Array]:
        if len(self._lengths) == 1:
            return [flat]
        if self._rounds == 1:  # XLA can cancel this form against a concatenation in `f`.
            return jax.lax.split(flat, self._lengths, flat.ndim - 1)
        rounds = flat.reshape(*flat.shape[:-1], self._rounds, self.size // self._rounds)
        return jax.lax.split(rounds, [n // self._rounds for n in self._lengths], flat.ndim)

    def interleaved(self, matrix: Array, *, undo: bool = False) -> Array:
        """Permute rows and columns from the order of the concatenated parts to that of the vector.

        `undo` applies the inverse permutation.
        """
        if not self._is_interleaved:
            return matrix
        order = np.argsort(self._places) if undo else self._places
        return matrix[np.ix_(order, order)]

    def columns(self, matrix: Array, *, undo: bool = False) -> Array:
        """Permute a Jacobian's columns from the concatenated parts' order to the vector's."""
        if not self._is_interleaved:
            return matrix
        return matrix[:, np.argsort(self._places) if undo else self._places]

    @property
    def _places(self) -> np.ndarray:
        """For each entry of the vector, its index in the plain concatenation of the parts."""
        return self._joined(np.split(np.arange(self.size), np.cumsum(self._lengths)[:-1]), np)

    @property
    def size(self) -> int:
        return sum(self._lengths)

    @property
    def dtype(self) -> np.dtype:
        """The widest real dtype among the leaves."""
        return max((np.finfo(dtype).dtype for dtype in self.dtypes), key=lambda d: d.itemsize)

    @property
    def epsilon(self) -> float:
        """The machine epsilon of the least precise leaf."""
        return max(float(np.finfo(dtype).eps) for dtype in set(self.dtypes))

    @property
    def has_complex(self) -> bool:
        return any(map(_is_complex, self.dtypes))

    def __repr__(self) -> str:
        leaves = [f"{d}{list(s)}" for s, d in zip(self.shapes, self.dtypes, strict=True)]
        return f"{self.structure} of {', '.join(leaves)}"

    def matches(self, tree: PyTree) -> bool:
        leaves, structure = jax.tree.flatten(tree)
        return structure == self.structure and tuple(map(np.shape, leaves)) == self.shapes

    def flatten(self, tree: PyTree, *, conjugate: bool = False) -> Array:
        """`conjugate` is for gradients: JAX's gradient is the conjugate of the steepest ascent."""
        parts = []
        for leaf, dtype in zip(jax.tree.leaves(tree), self.dtypes, strict=True):
            flat = jnp.ravel(jnp.asarray(leaf))
            if _is_complex(dtype):
                parts += [flat.real, -flat.imag if conjugate else flat.imag]
            else:
                parts.append(flat)
        return self._joined([part.astype(self.dtype) for part in parts])

    def unflatten(self, flat: Array, *, conjugate: bool = False) -> PyTree:
        """The inverse of `flatten`. Leading axes of `flat` become leading axes of every leaf."""
        parts, leaves = iter(self._unpadded_parts(flat)), []
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            part = next(parts)
            if _is_complex(dtype):
                part = jax.lax.complex(part, -next(parts) if conjugate else next(parts))
            leaves.append(part.reshape(flat.shape[:-1] + shape).astype(dtype))
        return jax.tree.unflatten(self.structure, leaves)

    def representable(self, flat: Array) -> Array:
        """`flat`, rounded to single precision where a leaf has no more than that."""
        single = [np.finfo(dtype).bits < self.dtype.itemsize * 8 for dtype in self.dtypes]
        if not any(single):
            return flat
        rounded = jax.lax.reduce_precision(flat, exponent_bits=8, mantissa_bits=23)
        return jnp.where(
            np.repeat(self._for_each_part(single), self._lengths)[self._places], rounded, flat
        )

    def spread(self, name: str, prefix: PyTree, default: float) -> Array:
        """Broadcast a prefix of the parameters' tree to a vector. One scalar stays a scalar."""
        library = library_for(prefix)

        def real(value: Any) -> Array:
            if value is not None and (not is_numeric(value) or np.iscomplexobj(value)):
                raise TypeError(f"`{name}` must hold real numbers, got {value!r}.")
            with np.errstate(over="ignore"):
                return library.array(default if value is None else value, self.dtype)

        if prefix is None or (is_numeric(prefix) and np.ndim(prefix) == 0):
            return real(prefix)
        shapes = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        if jax.tree_util.treedef_is_leaf(self.structure) and isinstance(prefix, list | tuple):
            prefix = library.asarray([real(v) for v in prefix])
        try:
            structure: Any
            values, structure = jax.tree.flatten(prefix, is_leaf=lambda leaf: leaf is None)
            parts = []
            for value, subtree in zip(values, structure.flatten_up_to(shapes), strict=True):
                for index in jax.tree.leaves(subtree):
                    part = library.broadcast_to(real(value), self.shapes[index]).ravel()
                    parts += [part] * (1 + _is_complex(self.dtypes[index]))
        except ValueError as error:
            raise ValueError(
                f"`{name}` must be a scalar, or a pytree (or prefix) that broadcasts to the "
                f"parameters, {self}: {error}"
            ) from None
        return self._joined(parts, library, default)
