"""Pictures of a solve, drawn from its trace. They need matplotlib."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jqn import Result

__all__ = ["convergence", "path"]

_MOST_LINES = 100  # Only this many problems of a batch are drawn.
_GRID = 200  # the number of points along each axis at which `f` is evaluated for contours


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


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("`jqn.plot` needs matplotlib: run `pip install matplotlib`.") from error
    return plt.subplots(layout="constrained")[1]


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
