"""One of the user's functions, called as SciPy calls it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jqn._base.tree import is_traced
from jqn._objective.tracing import is_data
from jqn._xla.numpy_copies import fresh_copies
from jqn.scipy._shapes import as_jacobian, check_rows

# What a function meant for JAX raises on a NumPy vector, or in another precision. Any other error
# is the user's to see, since JAX might let it pass: it clamps an index out of range, for one.
_ABOUT_TYPES = TypeError, AttributeError, AssertionError, jax.errors.JaxRuntimeError
_TYPE_CHECKERS = "beartype", "typeguard"


class Output(NamedTuple):
    value: Any  # a number, or a vector of rows
    derivative: Any  # `None` unless the user supplies it


class _Dialect(NamedTuple):
    """What a function is given."""

    in_jax: bool
    x64: bool


_DIALECTS = [_Dialect(in_jax, x64) for x64 in (True, False) for in_jax in (False, True)]


def _call(fun: Callable, args: tuple, dialect: _Dialect, x: np.ndarray) -> Any:
    """It sets JAX's precision itself, as it may run in a worker. `fun` may write to its `x`."""
    with jax.enable_x64(dialect.x64):
        if not dialect.in_jax:
            return fun(x.copy(), *args)
        x, args = jax.tree.map(lambda v: jnp.array(v) if is_data(v) else v, (x, args))
        return fun(x, *args)


def is_about_types(error: Exception) -> bool:
    package = type(error).__module__.partition(".")[0]
    return package in _TYPE_CHECKERS or (isinstance(error, _ABOUT_TYPES) and package != "numpy")


@dataclasses.dataclass
class UserFunction:
    """`fun(x, *args)`. `jac` is a function, `True` if `fun` returns it too, or no derivative."""

    fun: Callable
    jac: Any
    args: tuple
    has_rows: bool = False
    fewest_rows: int = 0  # SciPy's "lm" needs one for each parameter.
    calls: int = 0
    epsilon: float = float(np.finfo(float).eps)  # of the coarsest value that it has returned
    dialect: _Dialect = _DIALECTS[0]
    _last: tuple[np.ndarray, Output] | None = None

    @property
    def supplies_derivative(self) -> bool:
        return callable(self.jac) or self.jac is True

    def take_derivative_from(self, jac: Any) -> None:
        self.jac, self._last = jac, None

    def in_precision(self, x64: bool) -> "UserFunction":
        if x64 == self.dialect.x64:
            return self
        return dataclasses.replace(self, dialect=self.dialect._replace(x64=x64), _last=None)

    def first_call(self, x: np.ndarray) -> Output:
        """On a NumPy vector, or failing that in the way that a function for JAX alone needs."""
        errors = []
        for self.dialect in _DIALECTS:
            try:
                with fresh_copies():
                    return self(x)
            except Exception as error:
                if not is_about_types(error):
                    raise
                errors.append(error)
        raise errors[0]

    def __call__(self, x: np.ndarray) -> Output:
        """A function that closes over a tracer gives its output unchecked."""
        if self._last is not None and np.array_equal(self._last[0], x):
            return self._last[1]
        value, derivative = _call(self.fun, self.args, self.dialect, x), None
        if self.jac is True:
            value, derivative = value
        elif callable(self.jac):
            derivative = _call(self.jac, self.args, self.dialect, x)
        if is_traced((value, derivative)):
            return Output(value, derivative)
        shape, value = np.shape(value), self._checked(value)
        if self.has_rows:
            check_rows(shape, x.shape, self.fewest_rows)
        if self.supplies_derivative:
            derivative = self._shaped(derivative, x, value)
        self._last = x.copy(), Output(value, derivative)
        return self._last[1]

    def values_at(self, points: Iterable[np.ndarray], mapping: Callable) -> list:
        call = functools.partial(_call, self.fun, self.args, self.dialect)
        return list(map(self._checked, mapping(call, points)))

    def _checked(self, value: Any) -> Any:
        array = np.asarray(value)
        if value is None or (array.size != 1 and not self.has_rows):
            wanted = "numbers" if self.has_rows else "a scalar value"
            found = "None" if value is None else f"an array of shape {array.shape}"
            raise ValueError(
                f"The user-provided objective function must return {wanted}, not {found}."
            )
        if array.dtype.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(array.dtype).eps))
        self.calls += 1
        array = array.astype(complex if array.dtype.kind == "c" else float)
        return array.ravel() if self.has_rows else array.item()

    def _shaped(self, derivative: Any, x: np.ndarray, value: Any) -> np.ndarray:
        """A gradient that does not fit is left for the solver to refuse."""
        dense = derivative.toarray() if scipy.sparse.issparse(derivative) else derivative
        dense = np.array(dense, x.dtype)
        if self.has_rows:
            return as_jacobian(dense, len(value), x.size)
        return dense.reshape(x.shape) if dense.size == x.size else dense
