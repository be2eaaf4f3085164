"""Compute an `Uncertainty`: trace the function, differentiate it, and invert."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.layout import Layout, arrays_of, entry_name
from jqn._base.tree import PyTree, is_traced, pytree, static
from jqn._feasible.box import Box
from jqn._interface.bounds import checked_box
from jqn._interface.options import checked_args
from jqn._interface.problems import strongly_typed
from jqn._interface.recipes import DENSE_LIMIT, refuse_complex
from jqn._methods.least_squares.problem_type import JACOBIAN_LIMIT, check_jacobian_size
from jqn._objective.function import Function, VectorFunction
from jqn._objective.tracing import Role, trace_function
from jqn._storage.exporting import exportable
from jqn._uncertainty import covariance, scaled
from jqn._xla.cache import Cache
from jqn._xla.compiling import Setting, called_once, transformable
from jqn._xla.mesh import example, example_of, setting_of
from jqn._xla.numpy_copies import fresh_copies
from jqn._xla.traced import Traced

_MOST_LINES = 50  # The printed table shows only this many parameters.

_traces = Cache(capacity=32)  # Tracing the derivatives takes most of the time of a small problem.


@exportable
@pytree
class Uncertainty:
    """Error bars: a pytree of arrays, with a leading axis for each `vmap`. It prints as a table.

    Attributes:
        x: The point.
        stderr: The standard errors, as a pytree like `x`. They are 0 for a fixed parameter, NaN for
            one on a bound, infinite for one that the data leave undetermined, and NaN at a saddle.
        covariance: The matrix, in the order of `jax.flatten_util.ravel_pytree(x)`. Its entries
            may overflow or underflow where `stderr` is right.
        valid: Whether every parameter that is not `held` has a finite error, which the dtype holds.
        held: Which parameters are fixed or on a bound. The other errors take them as known.
        dof: The degrees of freedom: the number of data, less the number of parameters that they
            determine. It is `None` for a likelihood, whose data jqn cannot count.
    """

    x: PyTree
    stderr: PyTree
    covariance: Array
    valid: Array
    held: PyTree
    dof: Array | None = None

    def __repr__(self) -> str:
        if not isinstance(self.valid, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Uncertainty(stderr={self.stderr!r}, valid={self.valid!r}, ...)"
        if self.valid.ndim:
            return f"Uncertainty of {self.valid.size} fits, {np.sum(self.valid)} of them valid"
        rows = [("name", "value", "error", "")]
        columns = (map(np.asarray, jax.tree.leaves(v)) for v in (self.stderr, self.held))
        for (path, values), errors, held in zip(
            jax.tree.leaves_with_path(self.x), *columns, strict=True
        ):
            values = np.asarray(values)
            for i in list(np.ndindex(values.shape))[:_MOST_LINES]:
                rows.append((entry_name("x", path, i), *_cells(values[i], errors[i], held[i])))
        rows, more = rows[: _MOST_LINES + 1], len(self.covariance) - _MOST_LINES
        a, b, c, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [f"{name:{a}}  {v:>{b}}  {e:>{c}}  {note}".rstrip() for name, v, e, note in rows]
        lines += [f"and {more} more"] if more > 0 else []
        if not self.valid:
            lines += [_NOT_VALID, _NO_FREEDOM] if self.dof == 0 else [_NOT_VALID]
        return "\n".join(lines)


_NOT_VALID = "Not valid: this is no strict minimum, or the data leave some parameters undetermined."
_NO_FREEDOM = "No degrees of freedom are left."


def _cells(value: Any, error: Any, held: Any) -> tuple[str, str, str]:
    """The value, the error and a note for one row of the table.

    The value shows every digit that its error leaves significant, and two more.
    """
    digits = 6
    if 0 < error < abs(value) < np.inf:
        digits = int(np.clip(np.log10(abs(value)) - np.log10(error) + 4, digits, 17))
    note = ("fixed" if error == 0 else "on a bound") if held else ""
    return f"{value:.{digits}g}", f"{error:.3g}", "undetermined" if np.isinf(error) else note


class _Derivatives(NamedTuple):
    """Traced functions of the exponents of the units, the parameters and the `data`."""

    first: Traced  # the Jacobian, or the Hessian of a likelihood
    second_order_term: Traced | None  # It also takes weights. A likelihood has none.
    data: list[Any]  # the arguments and the constants of the user's function


@pytree
class _Request:
    """The inputs that do not depend on the user's function."""

    params: PyTree
    box: Box
    dof: Any  # the degrees of freedom, or `None` to count them from the residuals
    layout: Layout = static()
    absolute_sigma: bool = static()


def _in_one_program(derivatives: _Derivatives, request: _Request) -> Uncertainty:
    first, second, data = derivatives
    found = scaled.in_suitable_units(first, request.params, data)
    if second is None:
        return _uncertainty_of(request, found)
    reduced, weights = covariance.reduced(found)
    term = second(reduced.exponents, request.params, data, weights)
    return _uncertainty_of(request, reduced, term)


def _in_stages(derivatives: _Derivatives, request: _Request) -> Uncertainty:
    """Each stage is traced on its own, so an edited function repeats only its derivatives."""
    first, second, data = derivatives
    found = scaled.in_suitable_units_eagerly(first, request.params, data)
    last_stage = functools.partial(called_once, _uncertainty_of, request.layout.size**3)
    if second is None:
        return last_stage(request, found)
    reduced, weights = _reduced_eagerly(found)
    term = second.called_once(reduced.exponents, request.params, data, weights)
    return last_stage(request, reduced, term)


def _reduced_eagerly(found: scaled.Scaled) -> tuple[covariance.Reduced, Array]:
    m, n = found.derivative.shape
    return called_once(covariance.reduced, m * n * n, found)


def _uncertainty_of(
    request: _Request, derivatives: Any, second_order_term: Array | None = None
) -> Uncertainty:
    layout, box, params = request.layout, request.box, request.params
    x = layout.flatten(params)
    if isinstance(derivatives, covariance.Reduced):
        found = covariance.of_residuals(
            x, derivatives, box, request.absolute_sigma, request.dof, second_order_term
        )
    else:
        found = covariance.of_likelihood(x, derivatives, box)
    # In a tree of mixed precision, the error of a float32 leaf may overflow or underflow.
    kept = layout.representable(found.stderr)
    is_lost = (kept != found.stderr) & ((kept == 0) | jnp.isinf(kept))
    held = jax.tree.map(lambda v: v > 0, layout.unflatten(found.held.astype(x.dtype)))
    matrix, valid = layout.interleaved(found.matrix, undo=True), found.valid & ~is_lost.any()
    return Uncertainty(
        x=params,
        stderr=layout.unflatten(found.stderr),
        covariance=matrix,
        valid=valid,
        held=held,
        dof=found.dof,
    )


def _unbounded(reduced: covariance.Reduced, dof: Array, absolute_sigma: Array) -> Array:
    x = reduced.point.x
    box = Box(*(jnp.asarray(side, x.dtype) for side in (-jnp.inf, jnp.inf)))
    return covariance.of_residuals(x, reduced, box, absolute_sigma, dof).matrix


def _of_jacobian(found: scaled.Scaled, dof: Array, absolute_sigma: Array) -> Array:
    return _unbounded(covariance.reduced(found)[0], dof, absolute_sigma)


def covariance_of(residuals: Any, jacobian: Any, dof: Any, absolute_sigma: bool) -> Array:
    """The covariance from a given Jacobian and residuals.

    The triangular factor `R` of the Jacobian, with the projected residuals `Qᵀr`, serves as well.
    """
    n = jacobian.shape[1]
    found = scaled.Scaled(residuals, jacobian, np.zeros(n, np.int32))  # type: ignore[arg-type]
    if (setting := setting_of((found, dof))) is not Setting.EAGER:
        return transformable(_of_jacobian, (), setting)(found, dof, absolute_sigma)
    return called_once(_unbounded, n**3, _reduced_eagerly(found)[0], dof, absolute_sigma)


def _example(shape: tuple[int, ...], dtype: Any, inputs: PyTree) -> Any:
    """An example argument for tracing. Under `vmap` over an explicit mesh, it names that mesh."""
    mesh, found = jax.sharding.get_abstract_mesh(), example(shape, dtype, inputs)
    if mesh.manual_axes or not mesh.explicit_axes:
        return found
    return found.update(sharding=jax.NamedSharding(mesh, jax.sharding.PartitionSpec()))


def _traced_terms(
    function: Function, layout: Layout, arrays: PyTree
) -> tuple[Traced, Traced | None]:
    """The fields of `_Derivatives`. They hold none of the function's data."""
    data, structure = jax.tree.flatten(function)
    is_a_fit, inputs = isinstance(function, VectorFunction), (arrays, data)

    def first_term(exponents: Array, params: PyTree, data: list[Any]) -> scaled.Scaled:
        differentiate = scaled.jacobian if is_a_fit else scaled.hessian
        return differentiate(jax.tree.unflatten(structure, data), layout.flatten(params), exponents)

    def second_term(exponents: Array, params: PyTree, data: list[Any], weights: Array) -> Any:
        own = jax.tree.unflatten(structure, data)
        return scaled.second_order_term(own, layout.flatten(params), exponents, weights)

    point = jax.tree.map(lambda v: _example(v.shape, jax.typeof(v).dtype, inputs), arrays)
    examples = _example((layout.size,), np.int32, inputs), point, list(map(example_of, data))
    first = Traced.of(first_term, *examples)
    if not is_a_fit:
        return first, None
    residuals = first.output_shapes().value
    weights = _example(residuals.shape, residuals.dtype, inputs)
    return first, Traced.of(second_term, *examples, weights)


@fresh_copies()
def error_bars(
    f: Callable,
    params: PyTree,
    args: tuple,
    bounds: Any,
    role: Role,
    absolute_sigma: bool = False,
    dof: Any = None,
) -> Uncertainty:
    if not callable(f):
        raise TypeError(f"`{role.name}` must be callable, got a {type(f).__name__}.")
    layout, args = Layout.of(arrays_of(params), "x"), checked_args(args)
    refuse_complex(layout, "jqn.uncertainty")
    if layout.size > DENSE_LIMIT:
        raise ValueError(
            f"A covariance of {layout.size:,} parameters is past the limit of {DENSE_LIMIT:,}."
        )
    with jax.ensure_compile_time_eval():
        box = checked_box(bounds, layout)
    x = _example((layout.size,), layout.dtype, (params, args))
    role = role._replace(meets_bounds=bounds is not None)
    function = trace_function(f, layout, params, x, args, role)
    if role.function_type is VectorFunction:
        covariance.PLAIN_SQUARES.check_size(layout.size, [function.size])
        check_jacobian_size(function.size, layout.size, JACOBIAN_LIMIT, "Use `from_likelihood`.")

    arrays = strongly_typed(params)
    if setting_of((params, function)) is Setting.EAGER and not function.has_rules:
        function = function.shared(keeps_rules=False)
        key = jax.tree.structure(function), layout, jax.enable_x64.value
        first, second = _traces.get(key, lambda: _traced_terms(function, layout, arrays))
    else:
        first, second = _traced_terms(function, layout, arrays)
    setting = setting_of((params, function, box, first, dof))
    if setting is Setting.TRANSFORMED:
        first, second = first.shared(keeps_rules=True), second and second.shared(keeps_rules=True)
    derivatives = _Derivatives(first, second, jax.tree.leaves(function))
    inputs = derivatives, _Request(arrays, box, dof, layout, absolute_sigma)
    if setting is not Setting.EAGER:
        return transformable(_in_one_program, inputs, setting)(*inputs)
    return jax.block_until_ready(jax.device_put(_in_stages(*inputs), may_alias=False))
