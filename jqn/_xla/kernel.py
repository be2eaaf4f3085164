"""Compile a small solve into one CPU kernel, which is a single native function.

XLA's CPU runtime dispatches each fused operation on its own, which for a small problem costs
ten times the arithmetic. It can compile a whole call, loops included, into one function instead,
but does so by itself only for the tiniest loops. The attribute below asks for it. That compiler
lacks scatters, library calls and collectives, and fails on them, so only programs made of the
operations listed here are marked, and only under the JAX releases that the tests have run on.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from jqn._base.tree import T
from jqn._xla.platforms import by_platform, for_cpu

_FIRST_UNTESTED_JAX = (0, 13)
# With larger arrays the arithmetic outweighs the dispatch.
_LARGEST_ARRAY = 2**15
# A solver's square matrix may be larger: the kernel is faster as long as it fits in cache.
_LARGEST_SQUARE_ORDER = 400
_LARGEST_REDUCTION = 4095  # XLA hands longer ones to a library.

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil
    clamp convert_element_type cos cosh digamma div eq exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not
    one_minus_square or pow rem round rsqrt select_n shift_left shift_right_arithmetic sign
    sin sinh sqrt square stop_gradient sub tan tanh xor""".split()
)
_REDUCTIONS = frozenset(
    """argmin cumsum reduce reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum""".split()
)
_STRUCTURAL = frozenset(
    """broadcast_in_dim concatenate cond copy custom_jvp_call custom_vmap_call
    dynamic_slice dynamic_update_slice iota jit optimization_barrier pad pvary reshape rev scan
    slice split squeeze stack transpose unstack while""".split()
)
_DTYPES = (jnp.bool_, jnp.int32, jnp.uint32, jnp.int64, jnp.float32, jnp.float64)


def _is_small(array: Any) -> bool:
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1] < _LARGEST_SQUARE_ORDER
    return array.size > 0 and (array.size <= _LARGEST_ARRAY or is_square)


def _is_supported(equation: Any) -> bool:
    name = equation.primitive.name
    inputs, outputs = ([v.aval for v in side] for side in (equation.invars, equation.outvars))
    if not all(getattr(a, "dtype", None) in _DTYPES and _is_small(a) for a in inputs + outputs):
        return False
    if name == "dot_general":  # Products of two matrices go to a library too.
        return min(a.ndim for a in inputs) <= 1 and outputs[0].ndim <= 1
    if name in _REDUCTIONS:
        return inputs[0].size <= _LARGEST_REDUCTION
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return (name in ELEMENTWISE or name in _STRUCTURAL) and all(map(_is_supported, inner))


def is_available(local: bool = False) -> bool:
    """Whether single kernels may be used here.

    `local` promises that the program runs on one device, even if there are several.
    """
    mesh = jax.sharding.get_abstract_mesh()
    local = local or jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual)
    return (
        local
        and jax.__version_info__ < _FIRST_UNTESTED_JAX
        and os.environ.get("JQN_ONE_KERNEL") != "0"
    )


def fits_one_kernel(function: Callable, argument: Any, local: bool = False) -> bool:
    """Whether every operation is supported. Pass a jitted `function`, so its trace is reused."""
    if not (for_cpu() and is_available(local)):
        return False
    return all(map(_is_supported, jax.make_jaxpr(function)(argument).eqns))


def in_one_kernel_if_it_fits(function: Callable[..., T], *arguments: Any) -> T:
    def call(*arguments: Any) -> T:
        once = jax.jit(lambda arguments: function(*arguments))
        fits = fits_one_kernel(once, arguments)
        return as_one_kernel(once, arguments) if fits else once(arguments)

    return by_platform(call, *arguments)


def in_one_kernel_unless_mapped(function: Callable[..., T], *arguments: Any) -> T:
    """Use one kernel if it fits, unless a `vmap` batches the call later.

    The batched operations might no longer be supported, so they are left to plain JAX.
    """
    call = custom_vmap(lambda *arguments: in_one_kernel_if_it_fits(function, *arguments))

    @call.def_vmap
    def mapped(size: int, batched: list, *arguments: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        outputs = jax.vmap(function, axes, axis_size=size)(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call(*arguments)


def as_one_kernel(function: Callable[[Any], T], argument: Any) -> T:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    # XLA aborts on a kernel with a parameter that nothing reads. So all that the function closes
    # over is passed in, an entry of each input is returned, and the barriers keep XLA from
    # folding constants into the kernel or dropping those entries.
    @jax.jit
    def kernel(constants: list, inputs: list) -> tuple[list, list]:
        outputs = jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(*inputs)
        return outputs, [v.ravel()[:1] for v in (*constants, *inputs)]

    operands = lax.optimization_barrier((list(closed.consts), jax.tree.leaves(argument)))
    outputs, entries = kernel(*operands)
    # The attribute lands on the operation that produces the value, which is the call.
    entries[0] = set_xla_metadata(entries[0], xla_cpu_small_call="true", inlineable="false")
    outputs = lax.optimization_barrier((outputs, entries))[0]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
