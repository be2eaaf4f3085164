"""From a function and a point to an `Uncertainty`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._backend.compiling import Setting, eagerly, transformable
from jqn._backend.numpy_copies import fresh_copies
from jqn._backend.traced import Traced
from jqn._base.layout import Layout, arrays_of, entry_name
from jqn._base.numerics import diagonal_of, dot, root, where
from jqn._base.point import Linearised
from jqn._base.tree import PyTree, is_traced, pytree, static
from jqn._calls.problems import strongly_typed
from jqn._derivatives import covariance
from jqn._drivers.objective import Function, Objective
from jqn._forms.form import Form, as_vector
from jqn._forms.squares import JACOBIAN_LIMIT, Squares, check_jacobian_size
from jqn._options.options import checked_args
from jqn._options.recipes import DENSE_LIMIT, refuse_complex
from jqn._options.regions import checked_box
from jqn._reading.tracing import Role, trace_function
from jqn._regions.box import Box
from jqn._sharding.mesh import example, example_of, setting_of

_MOST_LINES = 50
_SQUARES = Squares(1.0, "linear", None)


@pytree
class Uncertainty:
    """Error bars: a pytree of arrays, with a leading axis for each `vmap`. It prints as a table.

    Attributes:
        x: The point.
        stderr: The standard errors, as a pytree like `x`. They are 0 for a fixed parameter, NaN for
            one on a bound, infinite for one that the data leave undetermined, and NaN at a saddle.
        covariance: The matrix, in the order of `jax.flatten_util.ravel_pytree(x)`.
        valid: Whether every parameter that is not `held` has a finite error.
        held: Which parameters are fixed or on a bound. The other errors take them as known.
    """

    x: PyTree
    stderr: PyTree
    covariance: Array
    valid: Array
    held: PyTree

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
        return "\n".join(lines if self.valid else [*lines, _NOT_VALID])


_NOT_VALID = "Not valid: this is no strict minimum, or the data leave some parameters undetermined."


def _cells(value: Any, error: Any, held: Any) -> tuple[str, str, str]:
    """The value shows every digit that its error leaves significant, and two more."""
    digits = 6
    if 0 < error < abs(value) < np.inf:
        digits = int(np.clip(np.log10(abs(value)) - np.log10(error) + 4, digits, 17))
    note = ("fixed" if error == 0 else "on a bound") if held else ""
    return f"{value:.{digits}g}", f"{error:.3g}", "undetermined" if np.isinf(error) else note


@pytree
class _Request:
    derivatives: Traced  # of `x` and `args`
    args: list[Any]
    box: Box
    layout: Layout = static()
    rows: int | None = static()
    absolute_sigma: bool = static()


def _found(request: _Request, params: PyTree) -> Uncertainty:
    layout, box = request.layout, request.box
    x = layout.flatten(params)
    first, second = request.derivatives(x, request.args)
    if request.rows is None:
        matrix, valid, held = covariance.of_likelihood(x, first, second, box)
    else:
        matrix, valid, held = covariance.of_residuals(
            _SQUARES.point(x, first), request.rows, second, box, request.absolute_sigma
        )
    variances = diagonal_of(matrix)
    stderr = layout.unflatten(where(jnp.isfinite(variances), root(variances), variances))
    marks = jax.tree.map(lambda v: v > 0, layout.unflatten(held.astype(x.dtype)))
    return Uncertainty(params, stderr, layout.interleaved(matrix, undo=True), valid, marks)


def _of_point(point: Linearised, rows: Array, absolute_sigma: Array) -> Array:
    box = Box(*(jnp.asarray(side, point.x.dtype) for side in (-jnp.inf, jnp.inf)))
    return covariance.of_residuals(point, rows, None, box, absolute_sigma).matrix


def covariance_at(point: Linearised, rows: int, absolute_sigma: bool) -> Array:
    """From the factor with which a plain call has ended, in place of another Jacobian."""
    return eagerly(_of_point, point, point.factor.size**1.5)(point, np.int32(rows), absolute_sigma)


def _second_order_term(function: Function, x: Array) -> Array | None:
    def rows(x: Array) -> Array:
        return as_vector(function(x).outputs, x.dtype)

    weights = jax.lax.stop_gradient(rows(x))
    for differentiate in (jax.jacfwd, jax.jacrev):
        try:
            return differentiate(jax.grad(lambda x: dot(weights, rows(x))))(x)
        except (TypeError, ValueError, NotImplementedError):
            continue  # It may lack one mode, or second derivatives altogether.
    return None


@fresh_copies()
def error_bars(
    f: Callable, params: PyTree, args: tuple, bounds: Any, role: Role, absolute_sigma: bool = False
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
    x = example((layout.size,), layout.dtype, (params, args))
    role = role._replace(meets_bounds=bounds is not None)
    function = trace_function(f, layout, params, x, args, role)
    if role.has_rows:
        _SQUARES.check_size(layout.size, [function.rows])
        check_jacobian_size(function.rows, layout.size, JACOBIAN_LIMIT, "Use `from_likelihood`.")

    def derivatives(x: Array, args: list[Any]) -> tuple:
        own = dataclasses.replace(function, args=args)
        if role.has_rows:
            return own.differentiated(x), _second_order_term(own, x)
        return own(x).outputs, Objective(own, (), Form()).hessian(x)

    traced = Traced.of(derivatives, x, list(map(example_of, function.args)))
    setting = setting_of((params, function, box, traced))
    if setting is not Setting.STAGED:
        traced = traced.shared(keeps_rules=setting is Setting.TRANSFORMED)
    rows = function.rows if role.has_rows else None
    request = _Request(traced, function.args, box, layout, rows, absolute_sigma)
    if setting is not Setting.EAGER:
        return transformable(_found, request, setting)(request, strongly_typed(params))
    program = eagerly(_found, request, function.work(layout.size))
    return jax.block_until_ready(program(request, strongly_typed(params)))
