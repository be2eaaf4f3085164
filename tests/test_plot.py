"""`jqn.plot` draws the trace of a result, and a fit with its profiles."""

import jax
import numpy as np
import pytest

import jqn
from tests.helpers import START, assert_close, rosenbrock

STARTS = np.random.default_rng(0).uniform(-2, 2, (3, 2))


def test_the_plots_draw_the_trace_and_refuse_a_result_without_one():
    result = jax.vmap(lambda x: jqn.bfgs.run(rosenbrock, x, trace="full"))(STARTS)
    n = int(result.n_iter[1]) + 1
    line = jqn.plot.convergence(result, x="n_evals", y="fun", label="bfgs").lines[1]
    assert_close(line.get_data(), (result.trace.n_evals[1, :n], result.trace.fun[1, :n]), 0)
    ax = jqn.plot.path(rosenbrock, result)
    assert_close(ax.lines[2].get_xydata(), result.trace.x[1, :n], 0)
    assert ax.collections
    with pytest.raises(ValueError, match="trace=True"):
        jqn.plot.convergence(jqn.bfgs.run(rosenbrock, START))


def test_the_pictures_of_a_fit_show_its_band_its_intervals_and_its_contours():
    t = np.linspace(-1, 1, 9)
    y = 1 + 2 * t + np.resize([0.1, -0.1, 0], 9)

    def line(p, t):
        return p["offset"] + p["slope"] * t

    def residuals(p):
        return (line(p, t) - y) / 0.1

    x = dict(zip(("slope", "offset"), np.polyfit(t, y, 1), strict=True))
    errors = np.array([0.1 / 3, 0.1 / np.linalg.norm(t)])
    found = jqn.uncertainty.from_residuals(residuals, x, absolute_sigma=True)
    top, bottom = jqn.plot.fit(line, found, t, y, 0.1, sigma=2)
    highest = top.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert_close(highest, line(x, 1) + 2 * np.hypot(*errors), 1e-9)
    assert_close(bottom.lines[0].get_ydata(), -residuals(x), 1e-9)

    profile = jqn.uncertainty.profile_residuals(residuals, x, absolute_sigma=True)
    curve, _, bar = jqn.plot.profile(profile, "slope", points=5).lines
    assert_close(curve.get_ydata(), ((curve.get_xdata() - x["slope"]) / errors[1]) ** 2 / 2, 1e-6)
    assert_close(bar.get_xdata(), x["slope"] + errors[1] * np.array([-2, 2]), 1e-6)
    ax = jqn.plot.contours(profile, ("offset", "slope"), points=8)
    distances = (ax.lines[1].get_xydata() - ax.lines[2].get_xydata()) / errors
    assert_close(np.linalg.norm(distances, axis=1), 2, 1e-5)
    assert ax.get_ylabel() == "slope"
