"""Who evaluates the user's functions: a compiled program, or the host."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.scipy._result import is_traced

# A function, its further arguments, and whether JAX must differentiate it.
Call = tuple[Callable, tuple, bool]


def wants_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def is_transformed(inputs: Any) -> bool:
    return is_traced((inputs, jax.device_put(0)))


def library_of(tree: Any) -> Any:
    return jnp if any(isinstance(v, Array) for v in jax.tree.leaves(tree)) else np


def as_start(x0: Any) -> Any:
    library = library_of(x0)
    x0 = library.atleast_1d(library.asarray(x0))
    return x0 if jnp.issubdtype(x0.dtype, jnp.inexact) else x0.astype(float)


def _trace(call: Call, x0: Any) -> Any:
    """The jaxpr of an evaluation, or `None` if there is none."""
    function, args, differentiated = call

    def as_jax(leaf: Any) -> Any:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
        return jnp.asarray(leaf) if numeric else leaf

    def evaluate(x: Array) -> Any:
        return function(x, *jax.tree.map(as_jax, args))

    def in_reverse(x: Array) -> Any:
        value, pull = jax.vjp(evaluate, x)
        return pull(value)

    try:
        return jax.make_jaxpr(in_reverse if differentiated else evaluate)(x0)
    except Exception:  # NumPy code fails in many ways. A real fault shows again on the host.
        return None


def _reads_its_argument(trace: Any) -> bool:
    read = [*trace.jaxpr.outvars, *(v for equation in trace.eqns for v in equation.invars)]
    return any(v is trace.jaxpr.invars[0] for v in read)


def choose_path(calls: Sequence[Call], x0: Any) -> tuple[str, bool]:
    """`"jax"` or `"host"`, and whether in float64. As in SciPy, that is the default."""
    traces = [_trace(call, x0) for call in calls]
    if None in traces:
        return "host", True
    transformed = is_traced([trace.consts for trace in traces])
    # A trace that ignores `x` has frozen one reading of something outside, such as an instrument.
    if not (transformed or all(map(_reads_its_argument, traces))):
        return "host", True
    if wants_float64() or transformed or np.finfo(x0.dtype).bits < 64:
        return "jax", wants_float64()
    del traces
    with jax.enable_x64(True):
        traces = [_trace(call, x0) for call in calls]
    return "jax", all(t is not None and "new_dtype=float32" not in str(t) for t in traces)
