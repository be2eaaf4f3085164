"""The options `bounds`, `fixed` and `l1`, checked."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn._base import checks
from jqn._base.layout import Layout, arrays_of, library_for
from jqn._base.names import Part, completed
from jqn._base.tree import is_traced
from jqn._feasible.box import Box
from jqn._feasible.orthant import Orthant


def checked_orthant(l1: Any, layout: Layout) -> Orthant:
    orthant = Orthant(layout.spread("l1", arrays_of(l1), 0.0))
    if not is_traced(orthant) and not orthant.is_valid():
        raise ValueError("`l1` must be finite and not negative.")
    return orthant


def checked_fixed(fixed: Any, layout: Layout) -> Array | None:
    """A flag for each entry of the vector, so that all choices of them share a program."""
    if fixed is None:
        return None
    flags = arrays_of(completed("fixed", fixed, Part.whole(layout), False))
    for flag in jax.tree.leaves(flags):
        if not (isinstance(flag, bool) or getattr(flag, "dtype", None) == np.dtype(bool)):
            raise TypeError(
                f'`fixed` must hold booleans, as in `fixed={{"width": True}}`; got {flag!r}. '
                "A fixed parameter takes its value from the start."
            )
    is_fixed = layout.spread("fixed", flags, 0.0) > 0
    return library_for(is_fixed).broadcast_to(is_fixed, (layout.size,))


def _side(given: Any, part: Part, index: int) -> Any:
    """The lower or the upper bounds, from a dict that has a pair for some parameters."""
    items = given if isinstance(given, list | tuple) else ()
    has_numbers = not all(isinstance(v, Mapping | list | tuple | None) for v in items)
    if not has_numbers and (pairs := part.paired_with("bounds", given)) is not None:
        return part.rebuilt([_side(*pair, index) for pair in pairs])
    if given is None or isinstance(given, Mapping):
        return None
    is_scipys = isinstance(given, list) and all(isinstance(v, tuple) for v in items)
    if is_scipys or not (len(items) == 2 or getattr(given, "shape", ()) == (2,)):
        raise TypeError(
            f"{part.label('bounds')} must be `(lower, upper)`, with `None` for no bound, and "
            f"with arrays if the entries differ; got {given!r}."
        )
    return given[index]


def checked_box(bounds: Any, layout: Layout) -> Box:
    whole, is_by_name = Part.whole(layout), isinstance(bounds, Mapping)
    if bounds is None:
        bounds = None, None
    elif is_by_name:
        bounds = _side(bounds, whole, 0), _side(bounds, whole, 1)
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy keeps a scalar as one entry.
        bounds = tuple(np.squeeze(v) if np.size(v) == 1 else v for v in (bounds.lb, bounds.ub))
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    # With two variables, SciPy's list of tuples would pass for a pair and mean something else.
    is_scipys = isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds)
    if not is_pair or (is_scipys and layout.shapes == ((2,),)):
        raise TypeError(
            "`bounds` takes all the lower bounds, then all the upper ones, as in "
            "`(np.array([lower0, lower1]), np.array([upper0, upper1]))`, or a "
            "`scipy.optimize.Bounds`, or a dict with a pair for some named parameters. For a list "
            "with one pair per variable, use `jqn.scipy.minimize`."
        )

    def vector(index: int, default: float) -> Array:
        name, side = "bounds" if is_by_name else f"bounds[{index}]", bounds[index]
        side = side if whole.is_array else completed(name, side, whole, default)
        return layout.spread(name, arrays_of(side), default)

    box = Box(vector(0, -np.inf), vector(1, np.inf))
    pairs = None if is_by_name else _as_pairs(bounds, layout)
    if not is_traced(box) and not box.is_valid():
        hint = "" if pairs is None else _both_readings(bounds, box, pairs, layout)
        raise ValueError(
            "`bounds` are crossed or NaN: each variable needs lower <= upper, with a finite "
            f"value between them. {hint}"
        )
    if pairs is not None and (pairs.lower[1], pairs.upper[0]) != (box.lower[1], box.upper[0]):
        checks.warn(_both_readings(bounds, box, pairs, layout))
    return box


def _as_pairs(bounds: Any, layout: Layout) -> Box | None:
    """The box that SciPy would read, if `bounds` is two sensible pairs of plain numbers."""
    if layout.size != 2 or not all(isinstance(s, tuple | list) and len(s) == 2 for s in bounds):
        return None
    if not all(isinstance(v, numbers.Real | None) for side in bounds for v in side):
        return None
    lower = np.array([-np.inf if low is None else low for low, _ in bounds], layout.dtype)
    upper = np.array([np.inf if high is None else high for _, high in bounds], layout.dtype)
    # Nobody writes pairs that fix a variable where lower and upper bounds would fix none.
    fixes_more = (lower == upper).sum() > sum(
        a == b and a is not None for a, b in zip(*bounds, strict=True)
    )
    return Box(lower, upper) if (lower <= upper).all() and not fixes_more else None  # type: ignore[arg-type]


def _both_readings(bounds: Any, ours: Box, pairs: Box, layout: Layout) -> str:
    is_vector = len(layout.shapes) == 1

    def ranges(box: Box) -> str:
        return " and ".join(f"{box.lower[i]:g} <= x[{i}] <= {box.upper[i]:g}" for i in (0, 1))

    def spelling(box: Box) -> str:
        form = "np.array([{:g}, {:g}])" if is_vector else "(np.array({:g}), np.array({:g}))"
        sides = (form.format(*v) for v in (box.lower, box.upper))
        return f"`bounds=({', '.join(sides)})`".replace("inf", "np.inf")

    return (
        f"jqn reads `bounds={bounds!r}` as (lower, upper): {ranges(ours)}. SciPy would read one "
        f"pair per variable: {ranges(pairs)}. Write {spelling(ours)} for the first, or "
        f"{spelling(pairs)} for the second."
    )
