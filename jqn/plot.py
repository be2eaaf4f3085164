"""Pictures of a solve, a fit and its profiles. They need matplotlib."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import numpy as np

from jqn import Result
from jqn.uncertainty import Profile, Uncertainty

__all__ = ["contours", "convergence", "fit", "path", "profile"]

_MOST_LINES = 100  # Only this many problems of a batch are drawn.
_GRID = 200  # the number of points along each axis at which `f` is evaluated for contours
_BAND_POINTS = 400
_MARGIN = 0.15  # A profile is drawn beyond its widest interval by this share of that.


def _check(name: str, value: Any, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def _plane(result: Result) -> tuple[np.ndarray, Callable]:
    """The iterates as pairs of real numbers, and the function from a pair to the parameters."""
    assert result.trace is not None
    (leaves, structure), leading = jax.tree.flatten(result.trace.x), np.shape(result.trace.fun)
    parts = [(v.real, v.imag) if np.iscomplexobj(v) else (v,) for v in map(np.asarray, leaves)]
    points = np.concatenate([v.reshape(*leading, -1) for both in parts for v in both], axis=-1)
    if points.shape[-1] != 2:
        raise ValueError(f"A path needs two real parameters; this solve has {points.shape[-1]}.")

    def parameters(pair: jax.Array) -> Any:
        if np.iscomplexobj(leaves[0]):
            pair = jax.lax.complex(pair[:1], pair[1:])
        runs = jax.numpy.split(pair, len(leaves))
        shaped = zip(runs, leaves, strict=True)
        return jax.tree.unflatten(
            structure, [r.reshape(v.shape[len(leading) :]).astype(v.dtype) for r, v in shaped]
        )

    return points, parameters


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("`jqn.plot` needs matplotlib: run `pip install matplotlib`.") from error
    return plt


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _per_problem(result: Result, column: Any) -> list[np.ndarray]:
    """The rows of a trace column that each problem used."""
    n_iter, column = np.asarray(result.n_iter), np.asarray(column)
    column = column.reshape(n_iter.size, *column.shape[n_iter.ndim :])
    return [rows[: n + 1] for rows, n in zip(column[:_MOST_LINES], n_iter.ravel(), strict=False)]


def convergence(
    result: Result,
    *,
    y: Literal["grad_norm", "fun"] = "grad_norm",
    x: Literal["n_iter", "n_evals"] = "n_iter",
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw the progress of a solve run with `trace=True`, and return the axes.

    A batch gets a line for each of its first 100 problems.

    Args:
        result: The result of `run`.
        y: The size of the gradient, or the objective.
        x: Iterations or evaluations.
        label: A legend entry, for several solves on the same axes.
        ax: Matplotlib axes to draw on; by default new ones.
    """
    _check("y", y, ("grad_norm", "fun"))
    _check("x", x, ("n_iter", "n_evals"))
    if result.trace is None:
        raise ValueError("This result has no trace: pass `trace=True` to `run`.")
    ax, lines = _axes(ax), _per_problem(result, getattr(result.trace, y))
    style = {"label": label, "alpha": 1 if len(lines) == 1 else 0.4}
    for values, n_evals in zip(lines, _per_problem(result, result.trace.n_evals), strict=True):
        (line,) = ax.plot(n_evals if x == "n_evals" else np.arange(len(values)), values, **style)
        style |= {"label": None, "color": line.get_color()}
    if not any((values < 0).any() for values in lines):
        ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel("evaluations" if x == "n_evals" else "iteration")
    ax.set_ylabel("f" if y == "fun" else "largest gradient entry")
    if label is not None:
        ax.legend()
    return ax


def path(
    f: Callable[..., Any],
    result: Result,
    args: tuple = (),
    *,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw the iterates of a solve run with `trace="full"` over contours of `f`; return the axes.

    Args:
        f: The objective, of two real parameters.
        result: The result of `run`, or of a batch that shares `args`.
        args: Further arguments of `f`.
        label: A legend entry.
        ax: Matplotlib axes to draw on; by default new ones.
    """
    if result.trace is None or result.trace.x is None:
        raise ValueError('This result has no iterates: pass `trace="full"` to `run`.')
    iterates, parameters = _plane(result)
    paths = _per_problem(result, iterates)

    points = np.concatenate(paths)
    margin = 0.15 * np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    across, up = np.linspace(points.min(axis=0) - margin, points.max(axis=0) + margin, _GRID).T
    grid = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2).astype(points.dtype)
    values = jax.vmap(lambda v: jax.tree.leaves(f(parameters(v), *args))[0])(grid)
    values = np.ma.masked_invalid(np.reshape(values, (_GRID, _GRID)))

    ax = _axes(ax)
    # Levels at quantiles resolve both the floor of a narrow valley and its steep sides.
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0.05, 0.98, 14) ** 2))
    ax.contour(across, up, values, levels=levels, colors="0.7", linewidths=0.7)
    for index, steps in enumerate(paths):
        (line,) = ax.plot(*steps.T, marker=".", linewidth=1, label=None if index else label)
        ax.plot(*steps[-1], marker="*", markersize=12, color=line.get_color())
    ax.set(xlabel="first parameter", ylabel="second parameter")
    if label is not None:
        ax.legend()
    return ax


def _check_single(name: str, batch_shape: tuple) -> None:
    if batch_shape:
        raise ValueError(f"`{name}` holds a batch. Draw one of its fits at a time.")


def fit(
    model: Callable[[Any, Any], Any],
    found: Uncertainty,
    t: Any,
    y: Any,
    errors: Any = None,
    *,
    sigma: float = 1.0,
    axes: Any = None,
) -> Any:
    """Draw data and a fitted curve with its band, above the residuals; return the two axes.

    Args:
        model: `model(x, t)` is the curve at the points `t`, for the parameters `x`.
        found: The error bars of the fit.
        t: The points at which the data were taken, as a vector.
        y: The data. A NaN is left out.
        errors: The standard deviations of the data. The residuals are then divided by them.
        sigma: The half-width of the band, in standard errors of the curve.
        axes: A pair of Matplotlib axes to draw on; by default new ones.
    """
    _check_single("found", np.shape(found.valid))
    t, y = np.asarray(t, float), np.asarray(y, float)
    if t.ndim != 1 or t.shape != y.shape:
        raise ValueError(f"`t` and `y` must be vectors of one length; got {t.shape}, {y.shape}.")
    errors = None if errors is None else np.broadcast_to(np.asarray(errors, float), y.shape)
    # The grid follows the density of the data, so that it also suits a logarithmic axis.
    dtype, known = found.covariance.dtype, t[np.isfinite(t)]
    even, shares = np.linspace(known.min(), known.max(), _BAND_POINTS), np.linspace(0, 1, _GRID)
    grid = np.union1d(even, np.quantile(known, shares))
    band = found.propagate(model, (grid.astype(dtype),))
    curve, width = np.asarray(band.x), sigma * np.asarray(band.stderr)
    residuals = y - np.asarray(model(found.x, t.astype(dtype)))

    if axes is None:
        axes = _pyplot().subplots(2, sharex=True, height_ratios=[2, 1], layout="constrained")[1]
    top, bottom = axes
    top.errorbar(t, y, errors, fmt=".", color="grey", elinewidth=0.7, label="data")
    (line,) = top.plot(grid, curve, label="fit", zorder=3)
    style = {"alpha": 0.3, "color": line.get_color(), "linewidth": 0}
    top.fill_between(grid, curve - width, curve + width, label=f"±{sigma:g}σ of the curve", **style)
    top.legend()
    bottom.plot(t, residuals if errors is None else residuals / errors, ".", color="grey")
    bottom.axhline(0, color=line.get_color())
    bottom.set_ylabel("residual" if errors is None else "residual / error")
    return axes


def _label(of: Any, otherwise: str) -> str:
    return of if isinstance(of, str) else otherwise


def profile(
    profile: Profile,
    of: Any,
    *,
    sigmas: Sequence[float] = (1, 2),
    points: int = 41,
    values: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the profile of one quantity, with a bar across each interval; return the axes.

    Args:
        profile: From `jqn.uncertainty.profile_likelihood` or `profile_residuals`.
        of: A parameter's name, or a scalar function of the parameters.
        sigmas: The intervals to show.
        points: The number of values at which the profile is computed.
        values: Those values; by default they span the widest interval.
        ax: Matplotlib axes to draw on; by default new ones.
    """
    _check_single("profile", np.shape(profile.limit()))
    rows = []
    for sigma in sigmas:
        found = profile.interval(of, sigma)
        rows.append(np.hstack(jax.tree.leaves((found.lower, found.x, found.upper))))
    if np.shape(rows) != (len(sigmas), 3):
        raise ValueError("`of` must give one number, and `sigmas` must not be empty.")
    ends = np.array(rows, float)
    if values is None:
        centre, distances = ends[0, 1], np.abs(ends - ends[0, 1])
        # An open side is drawn three times as far as the furthest end that was found.
        furthest = distances[np.isfinite(distances)].max() or abs(centre) or 1.0
        sides = np.where(np.isfinite(distances), distances, 3 * furthest).max(axis=0)[::2]
        first, last = centre + (1 + _MARGIN) * sides * [-1, 1]
        values = np.union1d(np.linspace(first, last, points), ends[np.isfinite(ends)])

    ax, rises = _axes(ax), np.asarray(profile.scan(of, values))
    (line,) = ax.plot(values, np.ma.masked_invalid(rises))
    for sigma, (lower, _, upper) in zip(sigmas, ends, strict=True):
        shown, level = np.clip([lower, upper], np.min(values), np.max(values)), profile.limit(sigma)
        ax.plot(shown, [level] * 2, linestyle="--", linewidth=1, color=line.get_color())
        ax.annotate(f"{sigma:g}σ", (ends[0, 1], level), ha="center", va="bottom")
    ax.set(xlabel=_label(of, "quantity"), ylabel="rise of −log L")
    return ax


def contours(
    profile: Profile, of: Any, *, sigmas: Sequence[float] = (1, 2), points: int = 64, ax: Any = None
) -> Any:
    """Draw contours of the profile of two quantities around the fit; return the axes.

    Args:
        profile: From `jqn.uncertainty.profile_likelihood` or `profile_residuals`.
        of: Two parameters' names, or a function of the parameters that returns a pair.
        sigmas: The contours to show, as for `Profile.contour`.
        points: The number of points on each.
        ax: Matplotlib axes to draw on; by default new ones.
    """
    _check_single("profile", np.shape(profile.limit()))
    curves = [np.asarray(profile.contour(of, sigma, points)) for sigma in sigmas]
    ax = _axes(ax)
    for sigma, curve in zip(sigmas, curves, strict=True):
        ax.plot(*np.vstack([curve, curve[:1]]).T, label=f"{sigma:g}σ")
    ax.plot(*profile._values_at_the_fit(of), marker="+", color="black")
    first, second = of if isinstance(of, tuple | list) and len(of) == 2 else (None, None)
    ax.set(xlabel=_label(first, "first quantity"), ylabel=_label(second, "second quantity"))
    ax.legend()
    return ax
