"""Catch columns that are paired out of order after a JAX function has dropped their labels.

In `jnp.exp(-k * x) - y`, pandas cannot align `x` with `y`. So each table is marked in the trace,
and its labels are followed through the operations that work entry by entry.
"""

import contextlib
import contextvars
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from jqn._base.context import set_to
from jqn._objective.tables.table import misalignment
from jqn._xla.kernel import ELEMENTWISE

_MARK = "jqn_labels_"
_ENTRY_BY_ENTRY = ELEMENTWISE | {"copy", "erf", "erfc", "erf_inv", "igamma", "igammac", "name"}
_CALLS = "jit", "custom_jvp_call", "custom_vjp_call"

Axes = list | None
_marks: contextvars.ContextVar[list[Axes]] = contextvars.ContextVar("marks")


def marking() -> contextlib.AbstractContextManager[list[Axes]]:
    return set_to(_marks, [])


def marked(values: Array, axes: Axes) -> Array:
    """A copy of `values` that is marked in the trace as having the labels `axes`, or none."""
    marks = _marks.get([])
    marks.append(axes)
    with jax.named_scope(f"{_MARK}{len(marks) - 1}"):
        return jnp.array(values)


def common_labels(labels: list[Axes]) -> Axes:
    """Refuse the same labels in another order. Unrelated labels can only be paired by position."""
    known = [axes for axes in labels if axes is not None]
    for axes in known[1:]:
        for a, b in zip(known[0], axes, strict=False):
            if len(a) == len(b) and not a.equals(b) and a.isin(b).all():
                raise misalignment(a, b)
    return known[0] if known else None


def check_order(jaxpr: Any, marks: list[Axes], inputs: list[Axes] | None = None) -> list[Axes]:
    """Follow the marked labels through `jaxpr`, check them, and return the outputs' labels."""
    labels: dict[Any, Axes] = dict(zip(jaxpr.invars, inputs or (), strict=False))

    def of(variables: Any) -> list[Axes]:
        return [None if isinstance(v, Literal) else labels.get(v) for v in variables]

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, of(equation.invars)
        scope = str(equation.source_info.name_stack).rpartition("/")[2]
        found: list[Axes] = []
        if name == "copy" and scope.startswith(_MARK) and int(scope[len(_MARK) :]) < len(marks):
            axes = marks[int(scope[len(_MARK) :])]
            found = [axes and common_labels([axes, *given])]
        elif name in _ENTRY_BY_ENTRY:
            found = [common_labels(given)]
        elif name in _CALLS and any(axes is not None for axes in given):
            found = check_order(next(jaxprs_in_params(equation.params)), marks, given)
        labels.update(zip(equation.outvars, found, strict=False))
    return of(jaxpr.outvars)
