"""One of the user's functions, called as SciPy calls it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.linalg import LinearOperator

from jqn._base.tree import is_traced
from jqn._interface.sparsity import is_small
from jqn._objective.function import Function, ScalarFunction, VectorFunction
from jqn._objective.tracing import is_data
from jqn._xla.numpy_copies import fresh_copies
from jqn.scipy._shapes import as_jacobian, check_vector_shape

# The errors that a function written for JAX raises when given a NumPy vector, or another precision.
# Only after these is it called again in another way. Any other error must reach the user, because
# JAX might hide it: for example, JAX clamps an index that is out of range.
_ABOUT_TYPES = TypeError, AttributeError, AssertionError, jax.errors.JaxRuntimeError
_TYPE_CHECKERS = "beartype", "typeguard"


class NotDense(Exception):
    """`jac` has returned a large sparse matrix, or an operator."""


class Output(NamedTuple):
    value: Any  # a number, or a vector of residuals or constraint values
    derivative: Any  # `None` unless the user supplies it


class _Convention(NamedTuple):
    """How a function is called: on JAX or NumPy arrays, and with `jax_enable_x64` on or off."""

    in_jax: bool
    x64: bool


_CONVENTIONS = [_Convention(in_jax, x64) for x64 in (True, False) for in_jax in (False, True)]


def _call(fun: Callable, args: tuple, convention: _Convention, x: np.ndarray) -> Any:
    """Call `fun` on a copy of `x`, which it may overwrite.

    JAX's precision is set here because the call may run in a worker thread.
    """
    with jax.enable_x64(convention.x64):
        if not convention.in_jax:
            return fun(x.copy(), *args)
        x, args = jax.tree.map(lambda v: jnp.array(v) if is_data(v) else v, (x, args))
        return fun(x, *args)


def _as_dense(matrix: Any, dtype: Any) -> np.ndarray:
    return np.array(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, dtype)


def is_about_types(error: Exception) -> bool:
    package = type(error).__module__.partition(".")[0]
    return package in _TYPE_CHECKERS or (isinstance(error, _ABOUT_TYPES) and package != "numpy")


@dataclasses.dataclass
class UserFunction:
    """`fun(x, *args)`, with a count of its calls and a cache of the last one.

    `jac` is a function, or `True` if `fun` also returns the derivative. Any other value means that
    the user supplies none. `UserScalar` and `UserVector` hold all that depends on the kind of
    output.
    """

    function_type: ClassVar[type[Function]]  # the class of its trace
    _expected: ClassVar[str]  # what it must return, for error messages

    fun: Callable
    jac: Any
    args: tuple
    calls: int = 0
    # the machine epsilon of the least precise value that it has returned
    epsilon: float = float(np.finfo(float).eps)
    convention: _Convention = _CONVENTIONS[0]
    _last: tuple[np.ndarray, Output] | None = None

    @property
    def supplies_derivative(self) -> bool:
        return callable(self.jac) or self.jac is True

    def take_derivative_from(self, jac: Any) -> None:
        self.jac, self._last = jac, None

    def in_precision(self, x64: bool) -> "UserFunction":
        if x64 == self.convention.x64:
            return self
        return dataclasses.replace(self, convention=self.convention._replace(x64=x64), _last=None)

    def first_call(self, x: np.ndarray) -> Output:
        """Call the function in each convention, NumPy first, and keep the first that works."""
        errors = []
        for self.convention in _CONVENTIONS:
            try:
                with fresh_copies():
                    return self(x)
            except Exception as error:
                if not is_about_types(error):
                    raise
                errors.append(error)
        raise errors[0]

    def __call__(self, x: np.ndarray) -> Output:
        """Evaluate at `x`. If the function closes over a tracer, its output is not checked."""
        if self._last is not None and np.array_equal(self._last[0], x):
            return self._last[1]
        value, derivative = _call(self.fun, self.args, self.convention, x), None
        if self.jac is True:
            value, derivative = value
        elif callable(self.jac):
            derivative = _call(self.jac, self.args, self.convention, x)
        if is_traced((value, derivative)):
            return Output(value, derivative)
        shape, value = np.shape(value), self._checked(value)
        self._check_shape(shape, x)
        if self.supplies_derivative:
            self._check_dense(derivative)
            derivative = self.shaped_derivative(_as_dense(derivative, x.dtype), value, x)
        self._last = x.copy(), Output(value, derivative)
        return self._last[1]

    def values_at(self, points: Iterable[np.ndarray], mapping: Callable) -> list:
        call = functools.partial(_call, self.fun, self.args, self.convention)
        return list(map(self._checked, mapping(call, points)))

    def _checked(self, value: Any) -> Any:
        array = np.asarray(value)
        if value is None or not self._allows_size(array.size):
            found = "None" if value is None else f"an array of shape {array.shape}"
            raise ValueError(
                f"The user-provided objective function must return {self._expected}, not {found}."
            )
        if array.dtype.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(array.dtype).eps))
        self.calls += 1
        return self._plain_value(array.astype(complex if array.dtype.kind == "c" else float))

    def _check_dense(self, derivative: Any) -> None:
        """Raise if the derivative is not to be made dense."""

    def _allows_size(self, size: int) -> bool:
        return True

    def _check_shape(self, shape: tuple[int, ...], x: Any) -> None:
        """Raise if a value of this shape is probably a mistake."""

    def _plain_value(self, array: np.ndarray) -> Any:
        """The value of a plain call, as a number or a vector."""
        raise NotImplementedError

    def traced_value(self, value: Array, x: Array) -> Array:
        """The value of a traced call, in the shape that jqn's methods expect."""
        raise NotImplementedError

    def shaped_derivative(self, derivative: Any, value: Any, x: Any) -> Any:
        """The user's derivative, in the shape that jqn's methods expect."""
        raise NotImplementedError

    def derivative_shape(self, value: Any, x: np.ndarray) -> tuple[int, ...]:
        raise NotImplementedError

    def term_size(self, derivative: np.ndarray, x: np.ndarray) -> float:
        """An estimate of the terms that cancel in the value, which set its rounding error."""
        raise NotImplementedError

    def rounding_scale(self, objective: float) -> float:
        """The size that the rounding error is proportional to, if the `objective` shows it."""
        raise NotImplementedError

    def callback_aux(self, x: np.ndarray) -> Any:
        """The `aux` that the callback gets at `x` in a solve on the host."""
        raise NotImplementedError

    def for_callback(self, traced: Callable) -> tuple[Callable, dict[str, Any]]:
        """The function and the options that give the callback that `aux` in a compiled solve."""
        raise NotImplementedError


@dataclasses.dataclass
class UserScalar(UserFunction):
    """The objective of `minimize`. Its derivative is a gradient."""

    function_type = ScalarFunction
    _expected = "a scalar value"

    def _allows_size(self, size: int) -> bool:
        return size == 1

    def _plain_value(self, array: np.ndarray) -> Any:
        return array.item()

    def traced_value(self, value: Array, x: Array) -> Array:
        return value.reshape(()) if value.size == 1 else value

    def shaped_derivative(self, derivative: Any, value: Any, x: Any) -> Any:
        # A gradient of the wrong size is left for the solver to reject.
        return derivative.reshape(x.shape) if derivative.size == x.size else derivative

    def derivative_shape(self, value: Any, x: np.ndarray) -> tuple[int, ...]:
        return x.shape

    def term_size(self, derivative: np.ndarray, x: np.ndarray) -> float:
        return 0.0

    def rounding_scale(self, objective: float) -> float:
        return abs(objective)

    def callback_aux(self, x: np.ndarray) -> Any:
        return None

    def for_callback(self, traced: Callable) -> tuple[Callable, dict[str, Any]]:
        return traced, {}


@dataclasses.dataclass
class UserVector(UserFunction):
    """Residuals or constraint values. Their derivative is a Jacobian."""

    function_type = VectorFunction
    _expected = "numbers"

    min_size: int = 0  # SciPy's "lm" needs at least as many residuals as parameters.
    may_be_large: bool = False

    def _check_dense(self, derivative: Any) -> None:
        is_large = (
            scipy.sparse.issparse(derivative)
            and derivative.ndim == 2
            and not is_small(*derivative.shape)
        )
        if self.may_be_large and (is_large or isinstance(derivative, LinearOperator)):
            raise NotDense

    def _check_shape(self, shape: tuple[int, ...], x: Any) -> None:
        check_vector_shape(shape, x.shape, self.min_size)

    def _plain_value(self, array: np.ndarray) -> Any:
        return array.ravel()

    def traced_value(self, value: Array, x: Array) -> Array:
        self._check_shape(value.shape, x)
        if jnp.iscomplexobj(value):
            raise ValueError(f"The function must return real values, got {value.dtype}.")
        return value.ravel()

    def shaped_derivative(self, derivative: Any, value: Any, x: Any) -> Any:
        return as_jacobian(derivative, value.size, x.size)

    def derivative_shape(self, value: Any, x: np.ndarray) -> tuple[int, ...]:
        return len(value), x.size

    def term_size(self, derivative: np.ndarray, x: np.ndarray) -> float:
        # The values tend to zero by cancellation, so their rounding errors do not shrink with them.
        return np.nan_to_num(np.abs(derivative * x), posinf=0).max(initial=0)

    def rounding_scale(self, objective: float) -> float:
        return np.inf  # The objective says nothing about the terms that cancel.

    def callback_aux(self, x: np.ndarray) -> Any:
        return self(x).value

    def for_callback(self, traced: Callable) -> tuple[Callable, dict[str, Any]]:
        return functools.partial(_with_residuals_as_aux, traced), {"has_aux": True}


def _with_residuals_as_aux(residuals: Callable, x: Array) -> tuple:
    found = residuals(x)
    return ((found[0], found[0]), found[1]) if isinstance(found, tuple) else (found, found)
