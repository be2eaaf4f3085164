"""Rewrite operations that XLA's CPU backend runs slowly, or cannot put in a single kernel.

XLA calls a library for small matrix products, indexing by arrays and factorisations, or cannot
compile them inside a kernel. Here they become loops of simple operations. The rewritten function is
never differentiated, so custom rules are dropped. A rewrite is kept only if it gives a speed-up of
at least 1.3 in `python -m benchmarks rewrites`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.tree import T
from jqn._xla import logarithm
from jqn._xla.fingerprint import RULES
from jqn._xla.known import is_known
from jqn._xla.replay import interpret
from jqn._xla.small_matrices import cholesky, repeat, row, solve_lower

# The largest sizes that are rewritten: the multiplications in a matrix product, the slices in a
# gather or scatter, and the order of a factorisation. Beyond them a library call is worth its cost.
_MOST_PRODUCTS = 2**15
_MOST_SLICES = 2**10
_LARGEST_REWRITTEN_ORDER = 32
_FLOATS, _INTEGERS = (np.float32, np.float64), (np.int32, np.int64)
_NUMBERS = *_FLOATS, *_INTEGERS, np.uint32


def _dot_general(a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array | None:
    """A product of two matrices, or a batch of products, as a sum of outer products."""
    (a_sum, b_sum), (a_batch, b_batch) = dimension_numbers
    batch, length = [a.shape[i] for i in a_batch], math.prod(a.shape[i] for i in a_sum)

    def stacked(v: Array, summed: Sequence[int], batched: Sequence[int]) -> tuple[Array, list[int]]:
        free = [i for i in range(v.ndim) if i not in (*summed, *batched)]
        v = v.transpose(*summed, *batched, *free)
        return v.reshape(length, math.prod(batch), -1), list(v.shape[v.ndim - len(free) :])

    gives_a_vector = a.ndim + b.ndim - 2 * len(a_sum) - len(a_batch) <= 1
    if not a.size or not b.size or (min(a.ndim, b.ndim) <= 1 and gives_a_vector):
        return None
    (a, a_free), (b, b_free) = stacked(a, a_sum, a_batch), stacked(b, b_sum, b_batch)
    if a.size * b.shape[2] > _MOST_PRODUCTS:
        return None

    def add(k: Array, total: Array) -> Array:
        left, right = (row(v, k) for v in (a, b))
        return total + left[:, :, None] * right[:, None, :]

    total = jnp.zeros_like(a, shape=(*a.shape[1:], b.shape[2]))
    return repeat(length, add, total, unrolls=True).reshape(*batch, *a_free, *b_free)


def _windows(operand: Array, indices: Array, axes: Sequence[int], sizes: Sequence[int]) -> Callable:
    """A function from a row number of `indices` to the start of that slice of `operand`.

    It also returns whether the slice lies within bounds.
    """

    def corner(k: Array) -> tuple[list[Any], Array]:
        index = row(indices, k)
        start: list[Any]
        start, inside = [np.zeros((), index.dtype)] * operand.ndim, jnp.asarray(True)
        for i, axis in enumerate(axes):
            start[axis] = index[i]
            inside &= (index[i] >= 0) & (index[i] <= operand.shape[axis] - sizes[axis])
        return start, inside

    return corner


def _gather(operand: Array, indices: Array, **params: Any) -> Array | None:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    count = math.prod(indices.shape[:-1])
    if not 0 < count <= _MOST_SLICES or not math.prod(sizes):
        return None
    corner = _windows(operand, indices.reshape(count, -1), numbers.start_index_map, sizes)

    def take(k: Array, taken: Array) -> Array:
        start, inside = corner(k)
        window = lax.dynamic_slice(operand, start, sizes, allow_negative_indices=False)
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            window = jnp.where(inside, window, np.asarray(params["fill_value"], window.dtype))
        return lax.dynamic_update_index_in_dim(taken, window, k, 0, allow_negative_indices=False)

    kept = [size for axis, size in enumerate(sizes) if axis not in numbers.collapsed_slice_dims]
    taken = repeat(count, take, jnp.zeros_like(operand, shape=(count, *sizes)), unrolls=True)
    taken = taken.reshape((*indices.shape[:-1], *kept))
    return jnp.moveaxis(taken, range(indices.ndim - 1, taken.ndim), numbers.offset_dims)


def _scatter(
    combine: Callable, operand: Array, indices: Array, updates: Array, **params: Any
) -> Array | None:
    numbers, count = params["dimension_numbers"], math.prod(indices.shape[:-1])
    if not 0 < count <= _MOST_SLICES or not updates.size:
        return None
    updates = jnp.moveaxis(
        updates, numbers.update_window_dims, range(indices.ndim - 1, updates.ndim)
    )
    lengths = iter(updates.shape[indices.ndim - 1 :])
    sizes = [1 if i in numbers.inserted_window_dims else next(lengths) for i in range(operand.ndim)]
    updates, axes = updates.reshape(count, *sizes), numbers.scatter_dims_to_operand_dims
    corner = _windows(operand, indices.reshape(count, -1), axes, sizes)

    def put(k: Array, total: Array) -> Array:
        start, inside = corner(k)
        old = lax.dynamic_slice(total, start, sizes, allow_negative_indices=False)
        new = combine(old, row(updates, k))
        new = new if params["mode"] == lax.GatherScatterMode.CLIP else jnp.where(inside, new, old)
        return lax.dynamic_update_slice(total, new, start, allow_negative_indices=False)

    return repeat(count, put, operand, unrolls=True)


def _is_small(matrix: Array) -> bool:
    return matrix.ndim == 2 and 0 < len(matrix) <= _LARGEST_REWRITTEN_ORDER


def _cholesky(matrix: Array, **_: Any) -> Array | None:
    return cholesky(matrix) if _is_small(matrix) else None


def _triangular_solve(a: Array, b: Array, **params: Any) -> Array | None:
    if not _is_small(a) or not 0 < b.size <= _LARGEST_REWRITTEN_ORDER**2:
        return None
    left = params["left_side"]
    flips = params["transpose_a"] == left
    a, b, lower = a.T if flips else a, b if left else b.T, params["lower"] != flips
    if lower:
        solved = solve_lower(a, b, params["unit_diagonal"])
    else:
        solved = solve_lower(a[::-1, ::-1], b[::-1], params["unit_diagonal"])[::-1]
    return solved if left else solved.T


def _logarithm(function: Callable[[Array], Array], v: Array, **_: Any) -> Array | None:
    return function(v) if logarithm.is_faster(v) else None


class Rewrite(NamedTuple):
    """The replacement for one primitive.

    `known.py` lists the parameters that it handles. `function` returns `None` to leave an operation
    of unsuitable size unchanged.
    """

    function: Callable[..., Array | None]
    dtypes: tuple  # of its values, which must all have the same one
    indices: int | None = None  # which operand holds indices

    def handles(self, equation: Any) -> bool:
        dtypes = [v.aval.dtype for v in (*equation.invars, *equation.outvars)]
        if self.indices is not None and dtypes.pop(self.indices) not in _INTEGERS:
            return False
        return len(set(dtypes)) == 1 and dtypes[0] in self.dtypes


REWRITES = {
    "log1p": Rewrite(functools.partial(_logarithm, logarithm.log1p), (np.float64,)),
    "log": Rewrite(functools.partial(_logarithm, logarithm.log), (np.float64,)),
    "dot_general": Rewrite(_dot_general, _FLOATS),
    "gather": Rewrite(_gather, (*_NUMBERS, np.bool_), indices=1),
    "scatter": Rewrite(functools.partial(_scatter, lambda _, new: new), _NUMBERS, indices=1),
    "scatter-add": Rewrite(functools.partial(_scatter, lax.add), _NUMBERS, indices=1),
    "cholesky": Rewrite(_cholesky, _FLOATS),
    "triangular_solve": Rewrite(_triangular_solve, _FLOATS),
}


def _replaced(equation: Any, operands: list[Any]) -> Sequence[Any] | None:
    name, params = equation.primitive.name, equation.params
    if not is_known(equation):
        return None
    opened = functools.partial(interpret, replaced=_replaced)
    if (rewrite := REWRITES.get(name)) and rewrite.handles(equation):
        output = rewrite.function(*map(jnp.asarray, operands), **params)
        return None if output is None else [output]
    if name == "jit" or name in RULES:
        return opened(params[RULES.get(name, "jaxpr")], operands)
    if name == "cond" and params.get("branches_platforms"):
        branch = _cpu_branch(params["branches_platforms"])
        return None if branch is None else opened(params["branches"][branch], operands[1:])
    if name == "platform_index":
        branch = _cpu_branch(params["platforms"])
        return None if branch is None else [jnp.int32(branch)]
    if name == "empty2":  # Its value is unspecified, so zeros will do.
        return [jnp.zeros(v.aval.shape, v.aval.dtype) for v in equation.outvars]
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return opened(params["jaxprs"].solve, own + operands[sum(lengths) :])
    return None


def _cpu_branch(platforms: Sequence[Any]) -> int | None:
    return next((i for i, names in enumerate(platforms) if not names or "cpu" in names), None)


def rewritten(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` with those operations replaced, outside its loops and branches."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = interpret(closed, jax.tree.leaves(arguments), _replaced)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
