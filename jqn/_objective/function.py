"""One of the user's functions on a flat vector, and its first derivative."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.layout import Layout, arrays_of, is_numeric
from jqn._base.numerics import dot
from jqn._base.tree import PyTree, pytree, static
from jqn._objective.forward import through_jacobians
from jqn._objective.jacobians import (
    jacobian,
    lacks_forward_mode,
    lacks_reverse_mode,
    recomputed_if_nan,
)
from jqn._objective.saturation import evaluate_saturating
from jqn._objective.tables.table import is_table, to_array
from jqn._xla.fingerprint import has_rules
from jqn._xla.traced import Traced, work

_REVERSE_PASSES = 3  # A value with its gradient costs about this many plain evaluations.


class Evaluation(NamedTuple):
    """What one of the user's functions gave at a point."""

    outputs: PyTree
    derivative: Any  # the gradient of a scalar, the Jacobian of a vector, or `None`
    aux: PyTree


def entry_count(outputs: PyTree) -> int:
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(outputs))


def as_vector(outputs: PyTree, dtype: Any) -> Array:
    """The leaves end to end. A complex one gives its real parts, then its imaginary ones."""
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(outputs) if leaf.size]
    parts = [p for v in leaves for p in ((v.real, v.imag) if jnp.iscomplexobj(v) else (v,))]
    return jnp.concatenate([part.astype(dtype) for part in parts] or [jnp.zeros(0, dtype)])


@pytree
class Function:
    """A traced function of the user's. `traced(x, args)` returns the fields of an `Evaluation`."""

    traced: Traced
    args: list[Any]
    supplies_derivative: bool = static()
    forward_only: bool = static()  # It is differentiated in forward mode alone.
    # There are bounds, on which a derivative may be infinite.
    meets_bounds: bool = static(default=False)

    has_derivative = True  # An evaluation includes it.

    @staticmethod
    def checked_outputs(outputs: Any, name: str) -> PyTree:
        """What the user's function returned, as arrays. Anything unsuitable is an error."""
        raise NotImplementedError

    @staticmethod
    def flat_derivative(given: Any, outputs: PyTree, layout: Layout, context: str) -> Array:
        """A derivative that the user supplies, over the flat vector of parameters."""
        raise NotImplementedError

    @staticmethod
    def needs_forward_mode(jaxpr: Any) -> bool:
        return False

    def __call__(self, x: Array) -> Evaluation:
        if not self.forward_only:
            return Evaluation(*self._evaluate(x))
        parts = self.traced, x, self.args
        return Evaluation(*through_jacobians(lambda parts: parts[0](*parts[1:]), parts))

    def _evaluate(self, x: Array) -> tuple:
        return self.traced(x, self.args)

    @property
    def size(self) -> int:
        """The number of real values that it returns."""
        return entry_count(self.traced.output_shapes()[0])

    @property
    def has_rules(self) -> bool:
        return has_rules(self.traced.jaxpr)

    def shapes(self, x: Any) -> Evaluation:
        outputs, _, aux = self.traced.output_shapes()
        derivative = jax.ShapeDtypeStruct(self._derivative_shape(x.size), x.dtype)
        return Evaluation(outputs, derivative, aux)

    def _derivative_shape(self, n: int) -> tuple[int, ...]:
        raise NotImplementedError

    def differentiated(self, x: Array) -> Evaluation:
        if self.supplies_derivative:
            return self(x)
        try:
            derivative, evaluation = self._by_autodiff(x)
        except ValueError as error:
            if "Reverse-mode" not in str(error):
                raise
            raise ValueError(
                "JAX cannot differentiate `f` in reverse mode, as it holds a loop of unknown "
                'length, such as a `lax.while_loop`. Pass `autodiff="forward"`.'
            ) from error
        return evaluation._replace(derivative=derivative)

    def _by_autodiff(self, x: Array) -> tuple[Array, Evaluation]:
        raise NotImplementedError

    def gradient_of(self, reduce: Any, x: Array) -> Array:
        """The gradient of `reduce(outputs)`, which for a scalar function is the output itself."""
        raise NotImplementedError

    def work(self, n: int) -> float:
        """Roughly how many entries an evaluation and derivative touch, for `n` parameters."""
        raise NotImplementedError

    def shared(self, keeps_rules: bool) -> "Function":
        return dataclasses.replace(self, traced=self.traced.shared(keeps_rules))

    def shared_for_solving(self, x: Any) -> "Function":
        """Apply `Traced.shared`, for a solve that will not be differentiated or batched.

        If there are custom rules, the derivative is traced here. The arrays that the rules read
        then become data, and the rules themselves can be dropped.
        """
        if not self.has_rules:
            return self.shared(keeps_rules=False)

        def of_args(x: Array, args: list[Any]) -> tuple:
            return tuple(dataclasses.replace(self, args=args).differentiated(x))

        traced = Traced.of(of_args, x, self.args).shared(keeps_rules=False)
        return type(self)(traced, self.args, supplies_derivative=True, forward_only=False)


@pytree
class ScalarFunction(Function):
    """An objective. Its derivative is the gradient."""

    @staticmethod
    def checked_outputs(outputs: Any, name: str) -> Array:
        if isinstance(outputs, tuple | list | dict) or outputs is None:
            kind = type(outputs).__name__
            raise TypeError(
                f"`f` must return a real scalar, got a {kind}. For `(value, aux)` pass "
                "`has_aux=True`, and for `(value, gradient)` pass `value_and_grad=True`."
            )
        value = jnp.asarray(outputs)
        if value.shape != ():
            raise TypeError(f"`f` must return a scalar, got an array of shape {value.shape}.")
        if value.dtype not in (jnp.float32, jnp.float64):
            raise TypeError(
                f"`f` must return a real scalar in float32 or float64, got {value.dtype}. Complex, "
                "integer and half precision values cannot be minimised."
            )
        return jax.lax.convert_element_type(value, value.dtype)

    @staticmethod
    def flat_derivative(given: Any, outputs: PyTree, layout: Layout, context: str) -> Array:
        if not layout.matches(given := arrays_of(given)):
            raise TypeError(
                f"{context}, the gradient must be shaped like the parameters, {layout}; got "
                f"{jax.tree.map(np.shape, given)}."
            )
        return layout.flatten(given, conjugate=True)

    def _derivative_shape(self, n: int) -> tuple[int, ...]:
        return (n,)

    def _by_autodiff(self, x: Array) -> tuple[Array, Evaluation]:
        def call(x: Array) -> tuple[Array, Evaluation]:
            evaluation = self(x)
            return evaluation.outputs, evaluation

        return jax.grad(call, has_aux=True)(x)

    def gradient_of(self, reduce: Any, x: Array) -> Array:
        return self.differentiated(x).derivative

    def work(self, n: int) -> float:
        passes = n + 1 if self.forward_only else _REVERSE_PASSES
        return (1 if self.supplies_derivative else passes) * work(self.traced.jaxpr)


@pytree
class VectorFunction(Function):
    """Residuals or constraint values, as any pytree of arrays. Its derivative is the Jacobian."""

    @staticmethod
    def checked_outputs(outputs: Any, name: str) -> PyTree:
        def checked(leaf: Any) -> Array:
            leaf = to_array(leaf) if is_table(leaf) else leaf
            if not is_numeric(leaf):
                raise TypeError(
                    f"`{name}` must return a pytree of arrays, got a {type(leaf).__name__}."
                )
            leaf = jnp.asarray(leaf)
            if not jnp.issubdtype(leaf.dtype, jnp.inexact):
                return leaf.astype(float)
            if jnp.finfo(leaf.dtype).bits < 32:
                raise TypeError(
                    f"`{name}` must return float32 or float64 values, got {leaf.dtype}."
                )
            return jax.lax.convert_element_type(leaf, leaf.dtype)

        return jax.tree.map(checked, outputs)

    @staticmethod
    def flat_derivative(given: Any, outputs: PyTree, layout: Layout, context: str) -> Array:
        matrix, shape = jnp.asarray(given), (entry_count(outputs), layout.size)
        if matrix.shape != shape or jnp.iscomplexobj(matrix):
            raise TypeError(
                f"{context}, the Jacobian must be a real matrix of shape {shape}, with a column "
                f"for each parameter; got {matrix.dtype}{list(matrix.shape)}."
            )
        return layout.columns(matrix.astype(layout.dtype))

    @staticmethod
    def needs_forward_mode(jaxpr: Any) -> bool:
        return lacks_reverse_mode(jaxpr)

    def _evaluate(self, x: Array) -> tuple:
        return evaluate_saturating(self.traced, x, self.args)

    def _derivative_shape(self, n: int) -> tuple[int, ...]:
        return self.size, n

    def _goes_by_columns(self, n: int) -> bool:
        """Whether the Jacobian is computed in forward mode, one column at a time."""
        is_tall = n <= self.size and not lacks_forward_mode(self.traced.jaxpr)
        return self.forward_only or is_tall or not self.size

    def _by_autodiff(self, x: Array) -> tuple[Array, Evaluation]:
        def call(x: Array) -> tuple[Array, Evaluation]:
            evaluation = self(x)
            return as_vector(evaluation.outputs, x.dtype), evaluation

        matrix, evaluation = jacobian(call, x, by_columns := self._goes_by_columns(x.size))
        if by_columns and self.meets_bounds and not self.forward_only:
            values = as_vector(evaluation.outputs, x.dtype)
            matrix = recomputed_if_nan(lambda x: call(x)[0], x, values, matrix)
        return matrix, evaluation

    def gradient_of(self, reduce: Any, x: Array) -> Array:
        if not self.supplies_derivative:
            return jax.grad(lambda x: reduce(self(x).outputs))(x)
        outputs, matrix, _ = self(x)
        weights = jax.tree.map(jnp.conj, jax.grad(reduce)(outputs))
        return dot(as_vector(weights, x.dtype), matrix)

    def work(self, n: int) -> float:
        """The work of one evaluation, including a factorisation of the Jacobian."""
        passes = n + 1 if self._goes_by_columns(n) else 2 * self.size + 1
        evaluation = (1 if self.supplies_derivative else passes) * work(self.traced.jaxpr)
        return evaluation + self.size * n * n


@pytree
class ValuesFunction(VectorFunction):
    """A vector function that is evaluated with no Jacobian."""

    has_derivative = False

    @staticmethod
    def flat_derivative(given: Any, outputs: PyTree, layout: Layout, context: str) -> Any:
        return None

    def differentiated(self, x: Array) -> Evaluation:
        return Evaluation(*self._evaluate(x))

    def work(self, n: int) -> float:
        return work(self.traced.jaxpr)


@pytree
class OperatorFunction(ValuesFunction):
    """One that the method itself differentiates, for products with the Jacobian."""

    def shared_for_solving(self, x: Any) -> "Function":
        return self.shared(keeps_rules=self.has_rules)
