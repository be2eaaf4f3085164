"""A JAX trace of the user's function, and a numerical check that it agrees with plain calls."""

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
from jqn._objective.function import Function, VectorFunction
from jqn._objective.tracing import Role, TracingMode, trace_function
from jqn._xla.fingerprint import contains_primitive
from jqn._xla.numpy_copies import fresh_copies
from jqn.scipy._function import Output, UserFunction
from jqn.scipy._leaks import leaving_no_tracer

# Two outputs agree if their difference can be explained by a relative change, in them or in `x`, of
# this power of the machine epsilon. It exceeds 1/2, so float32 rounding is detected in float64. In
# float32 it still allows some hundred ulps.
AGREEMENT_POWER = 0.6
# The effects of the change in `x` may cancel in one output. So each output is also allowed this
# fraction of the largest effect on any output.
_SHARE_OF_LARGEST = 1e-2


def _in_jax(fun: Callable, jac: Any, user: UserFunction, x: Array, *args: Any) -> Any:
    """Call a SciPy-style function on tracers, and reshape its outputs for jqn's methods.

    `fun` and `jac` are passed apart from `user`, so that `with_tracers` can replace them by copies.
    """
    value, derivative = fun(x, *args), None
    if jac is True:
        value, derivative = value
    elif callable(jac):
        derivative = jac(x, *args)
    value = user.traced_value(jnp.asarray(value), x)
    if derivative is None:
        return value
    return value, user.shaped_derivative(jnp.asarray(derivative), value, x)


def _narrowing(jaxpr: Any, dependent: list[bool]) -> tuple[bool, bool]:
    """Follow the inputs that are marked in `dependent` through `jaxpr`.

    Return whether anything computed from them is rounded from float64 to a lower precision, and
    whether any output depends on them.
    """
    reached, narrows = {v for v, m in zip(jaxpr.invars, dependent, strict=True) if m}, False
    for equation in jaxpr.eqns:
        read = [not isinstance(v, Literal) and v in reached for v in equation.invars]
        if not any(read):
            continue
        reached.update(equation.outvars)
        if equation.primitive.name == "convert_element_type":
            old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
            both = all(jnp.issubdtype(d, jnp.inexact) for d in (old, new))
            narrows |= both and jnp.finfo(new).bits < 64 == jnp.finfo(old).bits
        for inner in jaxprs_in_params(equation.params):
            is_call = equation.primitive.name == "jit"
            narrows |= _narrowing(inner, read if is_call else [True] * len(inner.invars))[0]
    return narrows, any(not isinstance(v, Literal) and v in reached for v in jaxpr.outvars)


def irregular_factors(shape: tuple[int, ...]) -> np.ndarray:
    """Reproducible pseudo-random numbers between ½ and 1, to perturb a point asymmetrically."""
    return np.random.default_rng(0).uniform(0.5, 1, shape)


@dataclasses.dataclass
class TracedFunction:
    """The traced form of a `UserFunction`. It can be passed as `f` to jqn's methods."""

    function: Function
    layout: Layout

    @staticmethod
    def of(user: UserFunction, x: Any, modes: Iterable[TracingMode]) -> "TracedFunction":
        layout = Layout.of(x, "x0")
        flat = layout.flatten(x) if isinstance(x, jax.core.Tracer) else _flat_shape(layout)
        f = functools.partial(_in_jax, user.fun, user.jac, user)
        role = Role("fun", user.function_type, supplies_derivative=user.supplies_derivative)
        return TracedFunction(trace_function(f, layout, x, flat, user.args, role, modes), layout)

    @staticmethod
    def attempted(
        user: UserFunction, x: Any, modes: Iterable[TracingMode]
    ) -> "TracedFunction | None":
        """Trace `user`, leaving no tracers in the user's objects.

        Return `None` if tracing or differentiation fails, or if the trace does not depend on `x`.
        """
        try:
            with leaving_no_tracer(user), fresh_copies():
                trace = TracedFunction.of(user, x, modes)
                if not user.supplies_derivative:
                    jax.eval_shape(lambda x: _pulled_back(trace, x), x)
        except Exception:
            # NumPy code fails on tracers in many ways. The plain call has exposed any real bug.
            return None
        # A trace that ignores `x` has captured an outside value, such as a measurement, as a
        # constant.
        return trace if trace._dependence[1] else None

    def __call__(self, x: Array) -> Any:
        value, derivative, _ = self.function(self.layout.flatten(x))
        if derivative is None or isinstance(self.function, VectorFunction):
            return value if derivative is None else (value, derivative)
        return value, self.layout.unflatten(derivative, conjugate=True)

    @functools.cached_property
    def _dependence(self) -> tuple[bool, bool]:
        traced = self.function.traced
        places = range(len(traced.jaxpr.invars))
        return _narrowing(traced.jaxpr, [i == len(traced.closure) for i in places])

    @property
    def narrows(self) -> bool:
        """Whether the function rounds the parameters, or anything computed from them, below
        float64.
        """
        return self._dependence[0]

    @property
    def draws(self) -> bool:
        """Whether the function draws random numbers, whose values depend on the precision."""
        return contains_primitive(self.function.traced.jaxpr, "random_bits")

    def at(self, x: np.ndarray) -> Output:
        """Evaluate the trace at `x`, and return the outputs in the form of a plain call."""
        flat = np.concatenate([x.real.ravel(), x.imag.ravel()]) if self.layout.has_complex else x
        flat, function = flat.ravel().astype(self.layout.dtype), self.function
        value, derivative, _ = jax.device_get(function.traced.called_once(flat, function.args))
        if derivative is not None and not isinstance(self.function, VectorFunction):
            derivative = np.asarray(self.layout.unflatten(derivative, conjugate=True))
        return Output(value, derivative)

    def agrees(self, plain: Output, x: np.ndarray, sizes: np.ndarray) -> bool:
        """Whether the trace gives the `plain` output at `x`. `sizes` are the parameters' scales."""
        epsilon = np.finfo(np.float32).eps if self.narrows else self.layout.epsilon
        tolerance, traced = float(epsilon) ** AGREEMENT_POWER, self.at(x)
        if jax.tree.map(np.shape, plain) != jax.tree.map(np.shape, traced):
            return False
        if _are_close(plain, traced, traced, tolerance):
            return True
        return _are_close(
            plain, traced, self.at(x + tolerance * sizes * irregular_factors(x.shape)), tolerance
        )


def _flat_shape(layout: Layout) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((layout.size,), layout.dtype)


def _pulled_back(trace: TracedFunction, x: Array) -> Any:
    value, vjp = jax.vjp(trace, x)
    return vjp(value)


def _are_close(plain: Output, traced: Output, nearby: Output, tolerance: float) -> bool:
    def is_close(wanted: Any, found: Any, near: Any) -> bool:
        with np.errstate(all="ignore"):
            change = np.nan_to_num(np.abs(near - found), posinf=0)
            allowed = change + _SHARE_OF_LARGEST * np.max(change, initial=0)
            return bool(np.isclose(found, wanted, tolerance, allowed, equal_nan=True).all())

    return all(map(is_close, *map(jax.tree.leaves, (plain, traced, nearby))))
