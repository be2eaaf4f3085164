"""Evaluate a small jaxpr in NumPy, which for a single call is far quicker than compiling it.

A jaxpr with a primitive, a parameter or a dtype that is not listed here is left to XLA.
"""

import functools
import inspect
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jqn._xla.fingerprint import RULES, is_plain_control_flow, scan_groups
from jqn._xla.known import is_known
from jqn._xla.numpy_primitives import ANY_DTYPE, FLOATING

_FUNCTIONS = ANY_DTYPE | FLOATING
_CALLS = RULES | {"jit": "jaxpr"}  # the parameter that holds the body of each
_DTYPES = set(map(np.dtype, (bool, np.int32, np.int64, np.float32, np.float64)))
_TINY = {np.dtype(kind): np.finfo(kind).tiny for kind in (np.float32, np.float64)}
# NumPy takes microseconds for each equation and nanoseconds for each entry. Within these limits,
# on the work of a call and on the length of a scan, that is less than a compile.
MOST_WORK, _LONGEST_SCAN = 1e6, 64
# These parameters change no value in NumPy, which has one device and one precision.
_WITHOUT_EFFECT = ("precision", "sharding", "out_sharding")

_checked: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _parameters(equation: Any) -> dict[str, Any]:
    """`None` is the default of every parameter."""
    given = equation.params.items()
    return {k: v for k, v in given if v is not None and k not in _WITHOUT_EFFECT}


@functools.cache
def _handled_parameters(name: str) -> set[str]:
    is_ufunc = isinstance(function := _FUNCTIONS[name], np.ufunc)
    return set() if is_ufunc else set(inspect.signature(function).parameters)


def _is_supported(equation: Any) -> bool:
    name, arrays = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
    if not all(getattr(v, "dtype", None) in _DTYPES and v.size for v in arrays):
        return False
    if name in _CALLS or is_plain_control_flow(equation):
        is_short = equation.params.get("length", 1) <= _LONGEST_SCAN
        bodies = jaxprs_in_params(equation.params)
        return is_known(equation) and is_short and all(map(runs_on_numpy, bodies))
    if name not in _FUNCTIONS or not _parameters(equation).keys() <= _handled_parameters(name):
        return False
    first, last = arrays[0].dtype, arrays[-1].dtype
    if name == "convert_element_type":  # XLA saturates where NumPy is undefined.
        return (first.kind, last.kind) != ("f", "i")
    if name == "bitcast_convert_type":
        return first.itemsize == last.itemsize
    return name in ANY_DTYPE or first.kind == "f"


def runs_on_numpy(jaxpr: Any) -> bool:
    if jaxpr not in _checked:
        dtypes = [getattr(v.aval, "dtype", None) for v in (*jaxpr.constvars, *jaxpr.invars)]
        _checked[jaxpr] = set(dtypes) <= _DTYPES and all(map(_is_supported, jaxpr.eqns))
    return _checked[jaxpr]


def _as_in_xla(value: Any, aval: Any) -> np.ndarray:
    """In the dtype of `aval`, and with zero for a subnormal number, as XLA has on a CPU."""
    value = np.asarray(value, aval.dtype)
    return value * (abs(value) >= _TINY[aval.dtype]) if aval.dtype in _TINY else value


def _evaluate(closed: Any, *inputs: Any) -> list[np.ndarray]:
    jaxpr, values = getattr(closed, "jaxpr", closed), {}

    def write(variables: Sequence[Any], found: Sequence[Any]) -> None:
        for v, value in zip(variables, found, strict=True):
            values[v] = _as_in_xla(value, v.aval)

    def read(v: Any) -> np.ndarray:
        return _as_in_xla(v.val, v.aval) if isinstance(v, Literal) else values[v]

    write([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *inputs])
    for equation in jaxpr.eqns:
        write(equation.outvars, _outputs(equation, list(map(read, equation.invars))))
    return list(map(read, jaxpr.outvars))


def _outputs(equation: Any, operands: list[Any]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    if name in _FUNCTIONS:
        found = _FUNCTIONS[name](*operands, **_parameters(equation))
        return found if equation.primitive.multiple_results else [found]
    if name in _CALLS:
        return _evaluate(params[_CALLS[name]], *operands)
    if name == "cond":  # `lax.switch` has clamped the index.
        return _evaluate(params["branches"][int(operands[0])], *operands[1:])
    return (_scan if name == "scan" else _while)(params, operands)


def _while(params: dict[str, Any], operands: list[Any]) -> list[Any]:
    i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = operands[j:]
    while _evaluate(params["cond_jaxpr"], *operands[:i], *carry)[0]:
        carry = _evaluate(params["body_jaxpr"], *operands[i:j], *carry)
    return carry


def _scan(params: dict[str, Any], operands: list[Any]) -> list[Any]:
    constants, carried = scan_groups(params)  # type: ignore[misc]
    carry, scanned = operands[constants : constants + carried], operands[constants + carried :]
    order = -1 if params["reverse"] else 1
    rows: list[list[Any]] = []
    for i in range(params["length"])[::order]:
        found = _evaluate(params["jaxpr"], *operands[:constants], *carry, *(v[i] for v in scanned))
        carry, rows = found[:carried], [*rows, found[carried:]]
    return [*carry, *map(np.stack, zip(*rows[::order], strict=True))]


def on_numpy(closed: Any, inputs: Sequence[Any]) -> list[np.ndarray]:
    """The outputs of a jaxpr that `runs_on_numpy`."""
    with np.errstate(all="ignore"):
        return _evaluate(closed, *inputs)
