"""A user's function at a fitted point, and the traces of its derivatives there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jqn._base.checks import TooLarge
from jqn._base.layout import Layout, arrays_of
from jqn._base.tree import PyTree, pytree, static
from jqn._feasible.box import Box
from jqn._feasible.subspace import with_fixed
from jqn._interface.bounds import checked_box, checked_fixed
from jqn._interface.options import checked_args
from jqn._interface.problems import strongly_typed
from jqn._interface.recipes import DENSE_LIMIT, refuse_complex
from jqn._interface.sparsity import FEW_PARAMETERS
from jqn._methods.least_squares.problem_type import JACOBIAN_LIMIT, check_jacobian_size
from jqn._objective.function import Function, VectorFunction
from jqn._objective.tracing import Role, trace_function
from jqn._uncertainty import covariance, scaled
from jqn._xla.cache import Cache
from jqn._xla.compiling import Setting
from jqn._xla.mesh import example, example_of, setting_of
from jqn._xla.traced import Traced

_traces = Cache(capacity=32)  # Tracing the derivatives takes most of the time of a small problem.


@pytree
class Solution:
    """The parameters, and the set in which they were fitted."""

    params: PyTree
    bounds: Box
    is_fixed: Array | None
    layout: Layout = static()

    @property
    def x(self) -> Array:
        return self.layout.flatten(self.params)

    @property
    def box(self) -> Any:
        """The bounds, which are equal for a fixed parameter."""
        if self.is_fixed is None:
            return self.bounds
        return with_fixed(self.bounds, self.is_fixed, self.x)


def _example(shape: tuple[int, ...], dtype: Any, inputs: PyTree) -> Any:
    """An example argument for tracing. Under `vmap` over an explicit mesh, it names that mesh."""
    mesh, found = jax.sharding.get_abstract_mesh(), example(shape, dtype, inputs)
    if mesh.manual_axes or not mesh.explicit_axes:
        return found
    return found.update(sharding=jax.NamedSharding(mesh, jax.sharding.PartitionSpec()))


def traced_at(f: Callable, params: PyTree, args: tuple, role: Role) -> Function:
    if not callable(f):
        raise TypeError(f"`{role.name}` must be callable, got a {type(f).__name__}.")
    layout, args = Layout.of(arrays_of(params), "x"), checked_args(args)
    x = _example((layout.size,), layout.dtype, (params, args))
    return trace_function(f, layout, params, x, args, role)


def traced_fit(
    f: Callable, params: PyTree, args: tuple, bounds: Any, fixed: Any, role: Role
) -> tuple[Function, Solution]:
    layout = Layout.of(arrays_of(params), "x")
    refuse_complex(layout, "jqn.uncertainty")
    with jax.ensure_compile_time_eval():
        box, is_fixed = checked_box(bounds, layout), checked_fixed(fixed, layout)
    role = role._replace(meets_bounds=bounds is not None or fixed is not None)
    return traced_at(f, params, args, role), Solution(strongly_typed(params), box, is_fixed, layout)


def check_dense(function: Function, solution: Solution) -> None:
    n, is_a_vector = solution.layout.size, isinstance(function, VectorFunction)
    advice = "Choose the quantities whose errors you need, as in `from_residuals(..., of=...)`."
    if n > DENSE_LIMIT:
        fact = f"A covariance of {n:,} parameters is past the limit of {DENSE_LIMIT:,}."
        raise TooLarge(
            fact, advice if is_a_vector else "Write the fit by its residuals if you can."
        )
    if is_a_vector:
        covariance.PLAIN_SQUARES.check_size(n, [function.size])
        advice = advice if n > FEW_PARAMETERS else "Use `from_likelihood`."
        check_jacobian_size(function.size, n, JACOBIAN_LIMIT, advice)


def checked_fit(*arguments: Any) -> tuple[Function, Solution]:
    """`traced_fit`, for one whose whole covariance is needed."""
    check_dense(*(fit := traced_fit(*arguments)))
    return fit


class Derivatives(NamedTuple):
    """Traced functions of the exponents of the units, the parameters and the `data`."""

    first: Traced  # the Jacobian, or the Hessian of a likelihood
    second_order_term: Traced | None  # It also takes weights.
    data: list[Any]  # the arguments and the constants of the user's function

    @staticmethod
    def of(function: Function, params: PyTree, with_second_order_term: bool) -> "Derivatives":
        if setting_of((params, function)) is not Setting.EAGER or function.has_rules:
            terms = _traced_terms(function, params, with_second_order_term)
            return Derivatives(*terms, jax.tree.leaves(function))
        function, layout = function.shared(keeps_rules=False), Layout.of(params, "x")
        key = jax.tree.structure(function), layout, jax.enable_x64.value, with_second_order_term
        first, second = _traces.get(
            key, lambda: _traced_terms(function, params, with_second_order_term)
        )
        return Derivatives(first, second, jax.tree.leaves(function))

    def shared(self) -> "Derivatives":
        first, second, data = self
        return Derivatives(first.shared(True), second and second.shared(True), data)


def _traced_terms(
    function: Function, arrays: PyTree, with_second_order_term: bool
) -> tuple[Traced, Traced | None]:
    """The traces hold none of the function's data."""
    (data, structure), layout = jax.tree.flatten(function), Layout.of(arrays, "x")
    is_a_vector, inputs = isinstance(function, VectorFunction), (arrays, data)

    def first_term(exponents: Array, params: PyTree, data: list[Any]) -> scaled.Scaled:
        differentiate = scaled.jacobian if is_a_vector else scaled.hessian
        return differentiate(jax.tree.unflatten(structure, data), layout.flatten(params), exponents)

    def second_term(exponents: Array, params: PyTree, data: list[Any], weights: Array) -> Any:
        own = jax.tree.unflatten(structure, data)
        return scaled.second_order_term(own, layout.flatten(params), exponents, weights)

    point = jax.tree.map(lambda v: _example(v.shape, jax.typeof(v).dtype, inputs), arrays)
    examples = _example((layout.size,), np.int32, inputs), point, list(map(example_of, data))
    first = Traced.of(first_term, *examples)
    if not with_second_order_term:
        return first, None
    residuals = first.output_shapes().value
    weights = _example(residuals.shape, residuals.dtype, inputs)
    return first, Traced.of(second_term, *examples, weights)
