"""Refuse a shared argument whose values JAX would wrap or overflow."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jqn._objective.tables.table import is_table
from jqn._solve.chunks import casting
from jqn._solve.chunks.source import entries_of, is_key
from jqn._xla.traced import Traced


def _misfits(leaf: Any) -> np.ndarray:
    """The values in `leaf` that JAX's working dtype cannot hold."""
    leaf = entries_of(leaf) if is_table(leaf) else leaf
    if isinstance(leaf, np.ndarray | np.generic | int | float | complex):
        values = np.ma.filled(leaf, 0)
        if values.dtype.kind in "iufc":
            misfits = casting.cast(values, casting.working_dtype(values.dtype))[1]
            if misfits is not None:
                return values[misfits]
    return np.empty(0)


def _constants(part: Any) -> Iterator[Any]:
    """The constants in a jaxpr, or in a parameter of an equation, at any depth."""
    if isinstance(part, tuple | list):
        for entry in part:
            yield from _constants(entry)
    elif isinstance(part, Literal):
        yield part.val
    elif hasattr(part, "eqns"):
        yield from getattr(part, "consts", ())
        yield from _constants(getattr(part, "jaxpr", part).outvars)
        for equation in part.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])


def _was_a_large_integer(constant: np.ndarray) -> bool:
    if constant.dtype.kind in "iu":
        return _misfits(constant).size > 0
    # A scalar integer that meets a float has become a float before it enters the trace.
    return constant.ndim == 0 and np.iinfo("i4").max < float(abs(constant)) <= np.iinfo("u8").max


def _reach_the_program(misfits: np.ndarray, trace: Callable[[], Traced]) -> bool:
    """Whether such values occur in a trace made in 64 bits. If that trace fails, assume they do."""
    try:
        with (
            jax.enable_x64(True),
            jax.numpy_dtype_promotion("standard"),
            np.errstate(over="ignore"),
        ):
            traced = trace()
        constants = [*traced.closure, *_constants(traced.jaxpr)]
        arrays = [np.asarray(constant) for constant in constants if not is_key(constant)]
    except Exception:
        return True
    if jnp.issubdtype(misfits.dtype, jnp.integer):
        return any(map(_was_a_large_integer, arrays))
    # A float that meets a float32 array has overflowed before it enters the trace.
    return any(_misfits(array).size or np.isinf(array).any() for array in arrays)


def check_shared(shared: dict[str, Any], trace: Callable[[], Traced]) -> None:
    """Raise if an out-of-range value reaches the program. `trace()` returns a trace of `fit`.

    `fit` gets shared arguments as they are, and may bring them into range with NumPy, as when it
    subtracts the first of some timestamps. So a large value alone is no error.
    """
    for name, leaf in shared.items():
        misfits = _misfits(leaf)
        if misfits.size and _reach_the_program(misfits, trace):
            dtype = casting.working_dtype(misfits.dtype)
            raise casting.beyond_working_dtype(name, str(misfits[0]), dtype)
