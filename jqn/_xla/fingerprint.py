"""Split a jaxpr into a hashable key and its data, so that compiled programs can be reused.

Two jaxprs with equal keys compute the same function of their data. The data are the constants.

Some equations have a body, such as a call, a loop or a branch. We call one *opened* if the
constants in its body are extracted as data too; `replay.py` substitutes them back. Any other
equation enters the key with all its constants, which are compared by value where that is cheap and
otherwise by identity.
"""

import dataclasses
import itertools
import os
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jqn._base.checks import PACKAGE
from jqn._xla.known import is_known
from jqn._xla.platforms import DEFERRED

# The primitives that carry a rule written in Python, and the parameter that holds their body.
RULES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
CALLBACKS = ("pure_callback", "io_callback", "debug_callback")

# Custom rules are compared by their derivatives, which may hold further rules without end. This
# many orders are enough for the third derivative of a solve.
_ORDERS_COMPARED = 4
_LARGEST_COMPARED = 256  # A constant with more entries is compared by identity.
# These exponents stay in the program, because XLA turns them into much faster multiplications.
_SIMPLE_POWERS = (1, 2, 3)
_LIBRARIES = os.path.dirname(jax.__file__) + os.sep, PACKAGE

_callback_numbers = itertools.count()
# The Python callbacks that compiled programs may call, by the number that they are given as data.
registered_callbacks: dict[int, Callable] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Same:
    """A hashable wrapper that compares by the identity of `value`."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def contains_primitive(jaxpr: Any, *names: str) -> bool:
    """Whether one of the named primitives occurs in `jaxpr`, at any depth."""
    return any(
        e.primitive.name in names
        or any(contains_primitive(j, *names) for j in jaxprs_in_params(e.params))
        for e in jaxpr.eqns
    )


def has_rules(jaxpr: Any) -> bool:
    """Whether `jaxpr` holds Python code that a trace does not show: custom rules or callbacks."""
    return contains_primitive(jaxpr, *RULES, *CALLBACKS)


def scan_groups(params: dict[str, Any]) -> tuple[int, int] | None:
    """The numbers of constants and of carried operands of a scan, or `None` if unavailable."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    if "ft_in" not in params:
        return None
    constants, carry, _ = params["ft_in"].unpack()
    return len(list(constants)), len(list(carry))


def is_plain_control_flow(equation: Any) -> bool:
    """Whether it is a loop whose operands can be told apart, or a branch on a value."""
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        return scan_groups(params) is not None
    return name == "while" or (name == "cond" and len(params) == 1)


def is_opened(equation: Any, keeps_rules: bool) -> bool:
    """Whether the constants in the body of `equation` can be extracted as data."""
    name, params = equation.primitive.name, equation.params
    if name in CALLBACKS:  # It is bound again with all its parameters.
        return not keeps_rules
    if not is_known(equation):
        return False
    if name == "jit":  # A library's own constants never change.
        source = params["jaxpr"].jaxpr.debug_info.func_filename or ""
        frozen = keeps_rules and has_rules(params["jaxpr"])
        return not frozen and not source.startswith(_LIBRARIES)
    if name in RULES:
        return not keeps_rules
    return name == "remat2" or is_plain_control_flow(equation)


def _register_callback(callback: Callable) -> np.ndarray:
    """Register `callback` under a new number. It is removed when the returned array is freed."""
    number = next(_callback_numbers) % 2**31
    handle, registered_callbacks[number] = np.array(number, np.int32), callback
    weakref.finalize(handle, registered_callbacks.pop, number)
    return handle


class Fingerprint:
    """The `key` of a jaxpr, and its `data`.

    `keeps_rules=False` promises that the jaxpr will not be differentiated or batched again. Custom
    rules are then left out of the key, and callbacks are treated as data.
    """

    def __init__(self, jaxpr: Any, keeps_rules: bool) -> None:
        self.keeps_rules = keeps_rules
        self.arrays: list[Any] = []
        self.scalars: dict[np.dtype, list[Any]] = {}
        # Maps the `id` of a constant to its position: the dtype and the index in `scalars`, or
        # `None` and the index in `arrays`.
        self.places: dict[int, tuple[np.dtype | None, int]] = {}
        self.key = keeps_rules, self._of_jaxpr(jaxpr, True, _ORDERS_COMPARED)

    @property
    def data(self) -> list[Any]:
        """One vector of scalars for each dtype, then the arrays."""
        return [*(np.array(pack, dtype) for dtype, pack in self.scalars.items()), *self.arrays]

    def _extracted(self, owner: Any, value: Any, dtype: np.dtype | None = None) -> Hashable:
        """Add `value` to the data, once for each `owner`, and return its position there."""
        if id(owner) not in self.places:
            store = self.arrays if dtype is None else self.scalars.setdefault(dtype, [])
            self.places[id(owner)] = dtype, len(store)
            store.append(value)
        return self.places[id(owner)]

    def _of_literal(self, literal: Any, opened: bool, is_power: bool) -> Hashable:
        aval, value = literal.aval, literal.val
        if opened and aval.ndim:
            return aval, self._extracted(literal, as_array(value))
        kept = is_power and value in _SIMPLE_POWERS
        if opened and not kept and jnp.issubdtype(aval.dtype, jnp.inexact):
            return aval, self._extracted(literal, value, aval.dtype)
        return aval, _of_array(value)

    def _of_jaxpr(self, closed: Any, opened: bool, orders: int) -> Hashable:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {v: i for i, v in enumerate(inputs)}

        def operand(v: Any, is_power: bool = False) -> Hashable:
            return self._of_literal(v, opened, is_power) if isinstance(v, Literal) else numbers[v]

        key: list[Hashable] = [v.aval for v in inputs]
        key += [self._extracted(c, as_array(c)) if opened else _of_array(c) for c in constants]
        for e in jaxpr.eqns:
            power = e.primitive.name == "pow"
            operands = tuple(operand(v, power and i == 1) for i, v in enumerate(e.invars))
            params = self._of_params(e, opened and is_opened(e, self.keeps_rules), orders)
            key.append((e.primitive, e.ctx, operands, params, *(v.aval for v in e.outvars)))
            for v in e.outvars:
                numbers[v] = len(numbers)
        return *key, *map(operand, jaxpr.outvars)

    def _of_params(self, equation: Any, opened: bool, orders: int) -> Hashable:
        name, params = equation.primitive.name, equation.params
        if name == DEFERRED and not self.keeps_rules:  # The other branch identifies it.
            return None
        if name in RULES and is_known(equation):
            body = self._of_jaxpr(params[RULES[name]], opened, orders)
            return body, self._of_rule(equation, orders) if self.keeps_rules else None
        if name == "jit" and self.keeps_rules and has_rules(params["jaxpr"]):
            # JAX cached this jaxpr together with its rules, so its identity determines them.
            params = params | {"jaxpr": Same(params["jaxpr"])}
        if name in CALLBACKS and opened:
            callback = params["callback"]
            params = params | {"callback": self._extracted(callback, _register_callback(callback))}
        return tuple((k, self._of_value(v, opened, orders)) for k, v in params.items())

    def _of_rule(self, equation: Any, orders: int) -> Hashable:
        """The key of a custom rule, which is that of the derivative that it computes."""
        if equation.primitive.name == "custom_vmap_call":
            return Same(equation.params["rule"])
        if orders == 0:
            return None

        def derivative(*operands: Any) -> Any:
            params = equation.primitive.get_bind_params(equation.params)

            def call(*operands: Any) -> list[Any]:
                outputs = equation.primitive.bind(*operands, **params)
                return [v for v in outputs if jnp.issubdtype(v.dtype, jnp.inexact)]

            outputs, pull_back = jax.vjp(call, *operands)
            return outputs, pull_back(outputs)

        try:
            traced = jax.make_jaxpr(derivative)(*(v.aval for v in equation.invars))
        except Exception:  # A derivative that nobody asks for may raise anything.
            return None if orders < _ORDERS_COMPARED else Same(equation)
        return self._of_jaxpr(traced, False, orders - 1)

    def _of_value(self, value: Any, opened: bool, orders: int) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._of_jaxpr(value, opened, orders)
        if isinstance(value, tuple | list):
            return tuple(self._of_value(v, opened, orders) for v in value)
        if isinstance(value, np.ndarray | jax.Array):
            return _of_array(value)
        try:
            hash(value)
        except TypeError:
            return Same(value)
        return id(type(value)), value


def as_array(constant: Any) -> Any:
    return constant if isinstance(constant, jax.Array) else np.asarray(constant)


def _of_array(value: Any) -> Hashable:
    array = as_array(value)
    opaque = isinstance(array, jax.core.Tracer) or jnp.issubdtype(array.dtype, jax.dtypes.extended)
    if isinstance(array, jax.Array) and (opaque or array.size > _LARGEST_COMPARED):
        return Same(value)
    # A NumPy array may be edited in place, so it is always compared by value.
    return array.dtype, array.shape, np.asarray(array).tobytes()
