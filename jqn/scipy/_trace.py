"""A trace of the user's function, and the proof that it is the same function."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from jqn._base.layout import Layout
from jqn._objective.function import Function, ScalarFunction, VectorFunction
from jqn._objective.tracing import Role, Way, trace_function
from jqn._xla.compiling import eagerly
from jqn._xla.fingerprint import holds
from jqn._xla.numpy_copies import fresh_copies
from jqn._xla.traced import work
from jqn.scipy._function import Output, UserFunction
from jqn.scipy._leaks import leaving_no_tracer
from jqn.scipy._shapes import as_jacobian, check_rows

# Two outputs agree if a change of this power of the rounding unit, in them or in `x`, would explain
# the difference. Above a half, it tells float32 from float64; and squared, it exceeds rounding.
_AGREEMENT_POWER = 0.6
# The changes in one row may cancel, so each is allowed this share of the largest.
_SHARE_OF_LARGEST = 1e-2


def _in_jax(fun: Callable, jac: Any, has_rows: bool, fewest_rows: int, x: Array, *args: Any) -> Any:
    """The outputs that SciPy accepts, in the form that jqn's methods do."""
    value, derivative = fun(x, *args), None
    if jac is True:
        value, derivative = value
    elif callable(jac):
        derivative = jac(x, *args)
    value = jnp.asarray(value)
    if has_rows:
        check_rows(value.shape, x.shape, fewest_rows)
    if has_rows and jnp.iscomplexobj(value):
        raise ValueError(f"The function must return real values, got {value.dtype}.")
    value = value.ravel() if has_rows else value.reshape(()) if value.size == 1 else value
    if derivative is None:
        return value
    derivative = jnp.asarray(derivative)
    if has_rows:
        return value, as_jacobian(derivative, value.size, x.size)
    return value, derivative.reshape(x.shape) if derivative.size == x.size else derivative


def _evaluate(function: Function, x: Array) -> tuple:
    return function(x)[:2]


def _narrowing(jaxpr: Any, moving: list[bool]) -> tuple[bool, bool]:
    """Whether `moving` inputs lose their float64 anywhere, and whether they reach an output."""
    moves, narrows = {v for v, m in zip(jaxpr.invars, moving, strict=True) if m}, False
    for equation in jaxpr.eqns:
        read = [not isinstance(v, Literal) and v in moves for v in equation.invars]
        if not any(read):
            continue
        moves.update(equation.outvars)
        if equation.primitive.name == "convert_element_type":
            old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
            both = all(jnp.issubdtype(d, jnp.inexact) for d in (old, new))
            narrows |= both and jnp.finfo(new).bits < 64 == jnp.finfo(old).bits
        for inner in jaxprs_in_params(equation.params):
            is_call = equation.primitive.name == "jit"
            narrows |= _narrowing(inner, read if is_call else [True] * len(inner.invars))[0]
    return narrows, any(not isinstance(v, Literal) and v in moves for v in jaxpr.outvars)


def pattern(shape: tuple[int, ...]) -> np.ndarray:
    """Numbers between ½ and 1 with no symmetry among them."""
    return np.random.default_rng(0).uniform(0.5, 1, shape)


@dataclasses.dataclass
class Trace:
    """It stands for the function wherever jqn's methods take one."""

    function: Function
    layout: Layout

    @staticmethod
    def of(user: UserFunction, x: Any, ways: Iterable[Way]) -> "Trace":
        layout = Layout.of(x, "x0")
        flat = layout.flatten(x) if isinstance(x, jax.core.Tracer) else _flat_shape(layout)
        f = functools.partial(_in_jax, user.fun, user.jac, user.has_rows, user.fewest_rows)
        role = Role(
            "fun",
            VectorFunction if user.has_rows else ScalarFunction,
            supplies_derivative=user.supplies_derivative,
        )
        return Trace(trace_function(f, layout, x, flat, user.args, role, ways), layout)

    @staticmethod
    def attempted(user: UserFunction, x: Any, ways: Iterable[Way]) -> "Trace | None":
        """One that reads `x` and has a derivative, made with no lasting effect; or `None`."""
        try:
            with leaving_no_tracer(user), fresh_copies():
                trace = Trace.of(user, x, ways)
                if not user.supplies_derivative:
                    jax.eval_shape(lambda x: _pulled_back(trace, x), x)
        except (
            Exception
        ):  # NumPy code fails in many ways, and the plain call has shown real faults.
            return None
        # One that ignores `x` has frozen a reading of something outside, such as an instrument.
        return trace if trace._flow[1] else None

    def __call__(self, x: Array) -> Any:
        value, derivative, _ = self.function(self.layout.flatten(x))
        if derivative is None or isinstance(self.function, VectorFunction):
            return value if derivative is None else (value, derivative)
        return value, self.layout.unflatten(derivative, conjugate=True)

    @functools.cached_property
    def _flow(self) -> tuple[bool, bool]:
        traced = self.function.traced
        places = range(len(traced.jaxpr.invars))
        return _narrowing(traced.jaxpr, [i == len(traced.closure) for i in places])

    @property
    def narrows(self) -> bool:
        """Whether the function rounds the parameters, or what comes of them, below float64."""
        return self._flow[0]

    @property
    def draws(self) -> bool:
        """Whether it draws random numbers, which are others in another precision."""
        return holds(self.function.traced.jaxpr, "random_bits")

    @functools.cached_property
    def _compiled(self) -> Callable:
        shared = self.function.shared(keeps_rules=False)
        return functools.partial(eagerly(_evaluate, shared, work(shared.traced.jaxpr)), shared)

    def at(self, x: np.ndarray) -> Output:
        """What a plain call would give."""
        flat = np.concatenate([x.real.ravel(), x.imag.ravel()]) if self.layout.has_complex else x
        value, derivative = jax.device_get(self._compiled(flat.ravel().astype(self.layout.dtype)))
        if derivative is not None and not isinstance(self.function, VectorFunction):
            derivative = np.asarray(self.layout.unflatten(derivative, conjugate=True))
        return Output(value, derivative)

    def agrees(self, plain: Output, x: np.ndarray, sizes: np.ndarray) -> bool:
        epsilon = np.finfo(np.float32).eps if self.narrows else self.layout.epsilon
        tolerance, traced = float(epsilon) ** _AGREEMENT_POWER, self.at(x)
        if jax.tree.map(np.shape, plain) != jax.tree.map(np.shape, traced):
            return False
        if _are_close(plain, traced, traced, tolerance):
            return True
        return _are_close(
            plain, traced, self.at(x + tolerance * sizes * pattern(x.shape)), tolerance
        )


def _flat_shape(layout: Layout) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((layout.size,), layout.dtype)


def _pulled_back(trace: Trace, x: Array) -> Any:
    value, pull = jax.vjp(trace, x)
    return pull(value)


def _are_close(plain: Output, traced: Output, nearby: Output, tolerance: float) -> bool:
    def is_close(wanted: Any, found: Any, near: Any) -> bool:
        with np.errstate(all="ignore"):
            change = np.nan_to_num(np.abs(near - found), posinf=0)
            allowed = change + _SHARE_OF_LARGEST * np.max(change, initial=0)
            return bool(np.isclose(found, wanted, tolerance, allowed, equal_nan=True).all())

    return all(map(is_close, *map(jax.tree.leaves, (plain, traced, nearby))))
