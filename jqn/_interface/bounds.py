"""The options `bounds` and `l1`, checked."""

import numbers
from typing import Any

import numpy as np

from jqn._base import checks
from jqn._base.layout import Layout, arrays_of
from jqn._base.tree import is_traced
from jqn._feasible.box import Box
from jqn._feasible.orthant import Orthant


def checked_orthant(l1: Any, layout: Layout) -> Orthant:
    orthant = Orthant(layout.spread("l1", arrays_of(l1), 0.0))
    if not is_traced(orthant) and not orthant.is_valid():
        raise ValueError("`l1` must be finite and not negative.")
    return orthant


def checked_box(bounds: Any, layout: Layout) -> Box:
    if bounds is None:
        bounds = None, None
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy keeps a scalar as one entry.
        bounds = tuple(np.squeeze(v) if np.size(v) == 1 else v for v in (bounds.lb, bounds.ub))
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    # With two variables, SciPy's list of tuples would pass for a pair and mean something else.
    is_scipys = isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds)
    if not is_pair or (is_scipys and layout.shapes == ((2,),)):
        raise TypeError(
            "`bounds` takes all the lower bounds, then all the upper ones, as in "
            "`(np.array([lower0, lower1]), np.array([upper0, upper1]))`, or a "
            "`scipy.optimize.Bounds`. For one pair per variable, use `jqn.scipy.minimize`."
        )
    box = Box(
        layout.spread("bounds[0]", arrays_of(bounds[0]), -np.inf),
        layout.spread("bounds[1]", arrays_of(bounds[1]), np.inf),
    )
    pairs = _as_pairs(bounds, layout)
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
