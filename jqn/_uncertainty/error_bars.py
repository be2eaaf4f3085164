"""Compute an `Uncertainty`: trace the function, differentiate it, and invert."""

import dataclasses
from collections.abc import Callable
from typing import Any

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
from jqn._objective.function import VectorFunction
from jqn._objective.tracing import Role, trace_function
from jqn._storage.exporting import exportable
from jqn._uncertainty import covariance, scaled
from jqn._xla.compiling import Setting, eagerly, transformable
from jqn._xla.mesh import example, example_of, setting_of
from jqn._xla.numpy_copies import fresh_copies
from jqn._xla.traced import Traced

_MOST_LINES = 50  # The printed table shows only this many parameters.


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


@pytree
class _Request:
    """The inputs of the compiled computation."""

    derivatives: Traced  # a function of `x`, the exponents of its units, and `args`
    second_order_term: Traced | None  # It also takes weights. A likelihood has none.
    args: list[Any]
    box: Box
    dof: Any  # the degrees of freedom, or `None` to count them from the residuals
    layout: Layout = static()
    absolute_sigma: bool = static()


def _uncertainty_of(request: _Request, params: PyTree) -> Uncertainty:
    layout, box, second = request.layout, request.box, request.second_order_term
    x = layout.flatten(params)
    derivatives = scaled.in_suitable_units(request.derivatives, x, request.args)
    if second is None:
        found = covariance.of_likelihood(x, derivatives, box)
    else:
        found = covariance.of_residuals(
            x,
            derivatives,
            box,
            request.absolute_sigma,
            request.dof,
            lambda exponents, weights: second(x, exponents, request.args, weights),
        )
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


def _of_jacobian(residuals: Array, jacobian: Array, dof: Array, absolute_sigma: Array) -> Array:
    x = jnp.zeros_like(jacobian[0])
    box = Box(*(jnp.asarray(side, x.dtype) for side in (-jnp.inf, jnp.inf)))
    found = scaled.Scaled(residuals, jacobian, jnp.zeros(x.shape, jnp.int32))
    return covariance.of_residuals(x, found, box, absolute_sigma, dof).matrix


def covariance_of(residuals: Any, jacobian: Any, dof: Any, absolute_sigma: bool) -> Array:
    """The covariance from a given Jacobian and residuals.

    The triangular factor `R` of the Jacobian, with the projected residuals `Qᵀr`, serves as well.
    """
    arguments = residuals, jacobian, dof, absolute_sigma
    if (setting := setting_of(arguments)) is not Setting.EAGER:
        return transformable(_of_jacobian, (), setting)(*arguments)
    return eagerly(_of_jacobian, (), jacobian.size * jacobian.shape[1])(*arguments)


def _example(shape: tuple[int, ...], dtype: Any, inputs: PyTree) -> Any:
    """An example argument for tracing. Under `vmap` over an explicit mesh, it names that mesh."""
    mesh, found = jax.sharding.get_abstract_mesh(), example(shape, dtype, inputs)
    if mesh.manual_axes or not mesh.explicit_axes:
        return found
    return found.update(sharding=jax.NamedSharding(mesh, jax.sharding.PartitionSpec()))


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

    def derivatives(x: Array, exponents: Array, args: list[Any]) -> scaled.Scaled:
        differentiate = scaled.jacobian if role.function_type is VectorFunction else scaled.hessian
        return differentiate(dataclasses.replace(function, args=args), x, exponents)

    def second_order_term(x: Array, exponents: Array, args: list[Any], weights: Array) -> Any:
        own = dataclasses.replace(function, args=args)
        return scaled.second_order_term(own, x, exponents, weights)

    exponents = _example((layout.size,), np.int32, (params, args))
    examples = x, exponents, list(map(example_of, function.args))
    first, second = Traced.of(derivatives, *examples), None
    if role.function_type is VectorFunction:
        residuals = first.output_shapes().value
        weights = _example(residuals.shape, residuals.dtype, (params, args))
        second = Traced.of(second_order_term, *examples, weights)
    setting = setting_of((params, function, box, first, dof))
    if setting is not Setting.STAGED:
        keeps_rules = setting is Setting.TRANSFORMED
        first, second = first.shared(keeps_rules), second and second.shared(keeps_rules)
    request = _Request(
        derivatives=first,
        second_order_term=second,
        args=function.args,
        box=box,
        dof=dof,
        layout=layout,
        absolute_sigma=absolute_sigma,
    )
    if setting is not Setting.EAGER:
        return transformable(_uncertainty_of, request, setting)(request, strongly_typed(params))
    program = eagerly(_uncertainty_of, request, function.work(layout.size))
    return jax.block_until_ready(program(request, strongly_typed(params)))
