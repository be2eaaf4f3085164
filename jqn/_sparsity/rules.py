"""For each primitive, the dependence of a result in terms of that of the operands.

A rule's answer need only broadcast to the shape of the result.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jqn._sparsity import indexing
from jqn._sparsity.dependence import Dependence, rearranged, union
from jqn._sparsity.indexing import Operation
from jqn._xla.numpy_primitives import ANY_DTYPE, FLOATING

Rule = Callable[..., Dependence]

_SCATTERS = "scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max"
# The operands that are indices, for each primitive that has any.
INDEX_OPERANDS = {
    **dict.fromkeys(["gather", *_SCATTERS.split()], slice(1, 2)),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
_Mode = lax.GatherScatterMode
_MODES = _Mode.CLIP, _Mode.FILL_OR_DROP, _Mode.PROMISE_IN_BOUNDS
# These parameters say how a result is rounded or stored, and not which entries it is made from.
_WITHOUT_EFFECT = frozenset(
    "accuracy precision preferred_element_type out_dtype sharding out_sharding".split()
)


def dense(op: Operation, *operands: Dependence) -> Dependence:
    return union(*(operand.united() for operand in operands))


def elementwise(op: Operation, *operands: Dependence) -> Dependence:
    return union(*operands)


def within_batch(op: Operation, *operands: Dependence, batch_axes: int) -> Dependence:
    """The union over all but the leading `batch_axes`."""
    parts = [part.united_along(range(batch_axes, part.kinds.ndim)) for part in operands]
    shape = op.shape[:batch_axes] + (1,) * (len(op.shape) - batch_axes)
    return union(*(part.with_kinds(part.kinds.reshape(shape)) for part in parts))


def _matrices(op: Operation, *operands: Dependence) -> Dependence:
    return within_batch(op, *operands, batch_axes=operands[0].kinds.ndim - 2)


def _fft(op: Operation, operand: Dependence) -> Dependence:
    return within_batch(op, operand, batch_axes=len(op.shape) - len(op.params["fft_lengths"]))


def _bitcast(op: Operation, operand: Dependence) -> Dependence:
    """A change of width adds or removes a last axis."""
    return within_batch(op, operand, batch_axes=min(len(op.shape), operand.kinds.ndim))


def _moved(op: Operation, *operands: Dependence) -> Dependence:
    params = {k: v for k, v in op.params.items() if k not in _WITHOUT_EFFECT}
    return rearranged(lambda *kinds: ANY_DTYPE[op.name](*kinds, **params), *operands)


def _pad(op: Operation, operand: Dependence, value: Dependence) -> Dependence:
    return _moved(op, operand, value) if operand.kinds.size else value


def _reshape(op: Operation, operand: Dependence) -> Dependence:
    order = op.params["dimensions"]
    kinds = operand.kinds if order is None else operand.kinds.transpose(order)
    return operand.with_kinds(kinds.reshape(op.shape))


def _tile(op: Operation, operand: Dependence) -> Dependence:
    return operand.with_kinds(np.tile(operand.kinds, op.params["reps"]))


def _split(op: Operation, operand: Dependence) -> Dependence:
    axis, start = op.params["axis"], sum(op.params["sizes"][: op.result])
    return operand.with_kinds(np.split(operand.kinds, [start, start + op.shape[axis]], axis)[1])


def _unstack(op: Operation, operand: Dependence) -> Dependence:
    return operand.with_kinds(np.moveaxis(operand.kinds, op.params["axis"], 0)[op.result])


def _reduction(op: Operation, *operands: Dependence) -> Dependence:
    axes = tuple(op.params["dimensions" if op.name == "reduce" else "axes"])
    # The scalars are the initial values of `lax.reduce`.
    whole = union(*(part.united_along(axes) if part.shape else part for part in operands))
    return whole.with_kinds(whole.kinds.squeeze(axes))


def _along_axis(op: Operation, *operands: Dependence) -> Dependence:
    axis = op.params["dimension" if op.name == "sort" else "axis"]
    return union(*(operand.united_along([axis]) for operand in operands))


def _dot_general(op: Operation, *operands: Dependence) -> Dependence:
    factors, first_free = [], len(op.params["dimension_numbers"][1][0])
    for operand, summed, batch in zip(operands, *op.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(operand.kinds.ndim) if axis not in (*summed, *batch)]
        own = [*range(len(batch)), *range(first_free, first_free + len(free))]
        part = operand.united_along(summed)
        shape = [length if axis in own else 1 for axis, length in enumerate(op.shape)]
        factors.append(part.with_kinds(part.kinds.transpose(*batch, *free, *summed).reshape(shape)))
        first_free += len(free)
    return union(*factors)


_ELEMENTWISE = """
    abs acospi add add_any and asinpi atan2pi atanpi bessel_i0e bessel_i1e clamp clz complex conj
    convert_element_type copy cospi digamma eq eq_to erf_inv exp2m1 fma fmuladd ge gt igamma
    igamma_grad_a igammac imag le le_to log2 log2p1 lt lt_to max min mul mulhi ne neg nextafter not
    or polygamma polynomial population_count real reduce_precision regularized_incomplete_beta rem
    round select_n shift_left shift_right_arithmetic shift_right_logical sign sinpi square
    stop_gradient sub tanpi xor zeta
"""
_INDEXING = "dimension_numbers mode indices_are_sorted unique_indices"
# Each row has a rule, its primitives, and the parameters that they may have.
_TABLE: list[tuple[Rule, str, str]] = [
    (
        elementwise,
        " ".join([_ELEMENTWISE, *FLOATING]),
        "y new_dtype weak_type input_dtype exponent_bits mantissa_bits rounding_method unroll",
    ),
    (_bitcast, "bitcast_convert_type", "new_dtype"),
    (_moved, "broadcast_in_dim", "shape broadcast_dimensions"),
    (_moved, "concatenate", "dimension"),
    (_moved, "rev squeeze", "dimensions"),
    (_moved, "slice", "start_indices limit_indices strides"),
    (_moved, "stack", "axis"),
    (_moved, "transpose", "permutation"),
    (_pad, "pad", "padding_config"),
    (_reshape, "reshape", "new_sizes dimensions"),
    (_tile, "tile", "reps"),
    (_split, "split", "sizes axis"),
    (_unstack, "unstack", "axis"),
    (indexing.dynamic_slice, "dynamic_slice", "slice_sizes"),
    (indexing.dynamic_update_slice, "dynamic_update_slice", ""),
    (indexing.gather, "gather", f"{_INDEXING} slice_sizes fill_value"),
    (indexing.scatter, _SCATTERS, f"{_INDEXING} update_jaxpr update_consts"),
    (_reduction, "reduce_sum reduce_prod reduce_max reduce_min", "axes"),
    (_reduction, "reduce_and reduce_or reduce_xor argmax argmin", "axes index_dtype"),
    (_reduction, "reduce", "computation jaxpr dimensions"),
    (_along_axis, "cumsum cumprod cummax cummin cumlogsumexp", "axis reverse"),
    (_along_axis, "sort", "dimension is_stable num_keys"),
    (_along_axis, "top_k", "axis k is_stable"),
    (_dot_general, "dot_general", "dimension_numbers"),
    (_fft, "fft", "fft_type fft_lengths"),
    (_matrices, "cholesky lu", ""),
    (_matrices, "triangular_solve", "left_side lower transpose_a conjugate_a unit_diagonal"),
    (_matrices, "qr", "pivoting full_matrices use_magma"),
    (_matrices, "eigh", "lower sort_eigenvalues subset_by_index algorithm"),
    (_matrices, "svd", "full_matrices compute_uv subset_by_index algorithm"),
]
_RULES = {
    name: (rule, _WITHOUT_EFFECT.union(params.split()))
    for rule, names, params in _TABLE
    for name in names.split()
}


def rule_for(equation: Any) -> Rule:
    """An equation with a primitive or a parameter that is not listed is dense."""
    rule, known = _RULES.get(equation.primitive.name, (dense, frozenset()))
    params = equation.params
    return rule if params.keys() <= known and params.get("mode", _Mode.CLIP) in _MODES else dense
