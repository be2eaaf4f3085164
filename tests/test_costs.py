"""The costs that have no noise. After a change that earns a new figure, record it here."""

import jax
import numpy as np
import pytest

import jqn
from tests.helpers import NAMES, convex_quartic, random_quadratic, rosenbrock

SLACK = 1.04
LINES = dict(bfgs=2357, lbfgs=2521, dfp=2313, broyden=2313, ssbroyden=2400, sr1=2301, newton=2526)
LINES |= dict(nonsmooth=2538, lbfgsb=3842, owlqn=2653, least_squares=4897, sqp=7211)
EVALUATIONS = dict(bfgs=4360, lbfgs=5112, lbfgsb=4537, least_squares=895, sqp=3190)


def solve(name, f, x0, *args):
    if name == "least_squares":
        return jqn.least_squares.run(jax.grad(f), x0, args)
    own = {"lbfgsb": {"bounds": (-2.0, 0.8)}, "owlqn": {"l1": 0.1}}.get(name, {})
    if name == "sqp":
        own = {"ineq": lambda x, *_: 1 - x @ x}
    return getattr(jqn, name).run(f, x0, args, **own)


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="each JAX lowers in its own way")
@pytest.mark.parametrize("name", [*NAMES, "least_squares", "sqp"])
def test_the_lines_of_the_lowered_program(name):
    lowered = jax.jit(lambda x: solve(name, rosenbrock, x).x).lower(np.zeros(5))
    lines = lowered.as_text().count("\n")
    assert LINES[name] / SLACK <= lines <= LINES[name] * SLACK


def mixture(x, weight, units, matrix, b):
    return weight * rosenbrock(x * units) + (1 - weight) * convex_quartic(x * units, matrix, b)


@pytest.mark.parametrize("name", EVALUATIONS)
def test_the_evaluations_on_a_sample(name):
    rng, total = np.random.default_rng(0), 0
    for seed in range(120):
        units, weight = (
            10 ** rng.uniform(-1, 1, 5),
            float(seed % 3 == 0 and name != "least_squares"),
        )
        data = random_quadratic(seed, 5, 10 ** rng.uniform(1, 4))
        result = solve(name, mixture, rng.uniform(0, 1, 5) / units, weight, units, *data)
        assert result.success, seed
        total += int(result.n_evals)
    assert EVALUATIONS[name] / SLACK <= total <= EVALUATIONS[name] * SLACK
