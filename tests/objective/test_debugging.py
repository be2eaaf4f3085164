"""A user can find what went wrong in `f`."""

import math
import re
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from tests.helpers import START, assert_close


def with_numpy(x):
    return np.sin(x).sum()


def with_math(x):
    return math.exp(x[0])


def with_if(x):
    return x[0] if x[0] > 0 else x[1]


@pytest.mark.parametrize(
    ("f", "advice"), [(with_numpy, "`jax.numpy`"), (with_math, "`math`"), (with_if, "`jnp.where`")]
)
def test_a_tracing_error_names_the_function_the_line_and_the_remedy(f, advice):
    with pytest.raises(TypeError) as caught:
        jqn.bfgs.run(f, START)
    message = str(caught.value)
    assert f"`{f.__name__}`" in message
    assert f"test_debugging.py:{f.__code__.co_firstlineno + 1}" in message
    assert advice in message
    assert "_objective" not in message


@pytest.mark.parametrize("f", [lambda x: ((x - 1) ** 2).sum(), jnp.sum, lambda x: x.sum()])
def test_a_list_of_parameters_is_explained(f):
    with pytest.raises((TypeError, AttributeError), match=r"`jnp.array\(x0\)`"):
        jqn.bfgs.run(f, [1.0, 2.0])


def undefined_past_one(x):
    inside = jnp.sqrt(1 - x[0])
    return 0 * inside - x[0] + x[1] ** 2


@pytest.mark.parametrize("x0", [[2.0, 0.0], [0.9, 0.0]], ids=["at the start", "later"])
def test_debug_nans_points_into_f(x0):
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as caught:
        jqn.bfgs.run(undefined_past_one, np.array(x0))
    assert "inside = jnp.sqrt(1 - x[0])" in [
        frame.line for frame in traceback.extract_tb(caught.tb)
    ]


def test_debug_nans_lets_a_search_recover():
    with jax.debug_nans(True):
        assert_close(jqn.bfgs.run(lambda x: x - jnp.log(x) / 100, 0.5).x, 0.01, 1e-9)


def test_without_jit_f_sees_values():
    seen = []

    def f(x):
        if not isinstance(x, jax.core.Tracer):
            seen.append(float(x))
        return (x - 2) ** 2 if x > 0 else 4 - 4 * x

    with jax.disable_jit():
        result = jqn.bfgs.run(f, -1.0, gtol=1e-9)
        solver = jqn.bfgs.solver(f)
        stepped = solver.step(solver.init(5.0), 5.0)[1]
    assert_close(result.x, 2.0, 1e-9)
    assert {-1.0, float(result.x), 5.0, float(stepped)} <= set(seen)


T = np.arange(4.0)


def stretched(p):
    """The loop hides the power from jqn, which would otherwise know that its derivative is zero."""
    powers = jax.lax.map(lambda t: (t / p["tau"]) ** p["power"], T)
    return {"decay": p["height"] * jnp.exp(-powers) - 0.6**T**0.5}


@pytest.mark.sampled("solve", "named")
@pytest.mark.parametrize(
    ("solve", "named"),
    [
        (
            lambda: jqn.bfgs.run(lambda x: x[0] ** 2 + jnp.sqrt(x[1] ** 2), np.array([1.0, 0])),
            r"At the start `f` is finite, but the derivative in `x\[1\]` is not",
        ),
        (
            lambda: jqn.least_squares.run(stretched, {"height": 2.0, "tau": 1.0, "power": 0.5}),
            r"the derivative of `decay\[0\]` in `tau` is not",
        ),
        (
            lambda: jqn.least_squares.run(stretched, {"height": 2.0, "tau": 1.0, "power": 1.5}),
            r"Just downhill.* of `decay\[0\]` in `tau` is not",
        ),
        (
            lambda: jqn.sqp.run(jnp.sum, np.zeros(2), ineq=lambda x: 1 - jnp.linalg.norm(x)),
            r"`ineq` is finite, but the derivative of `ineq` in `x\[0\]`, `x\[1\]` is not",
        ),
        (
            lambda: jax.vmap(lambda b: jqn.bfgs.run(lambda p: p["b"] ** 0.5, {"a": b, "b": b}))(T),
            "1 NONFINITE_START: At the start f is finite, but its derivative in `b` is not",
        ),
    ],
)
def test_a_derivative_that_is_not_finite_is_named(solve, named):
    result = solve()
    assert not np.all(result.success)
    assert re.search(named, result.message), result.message


def test_a_value_that_is_not_finite_gets_advice_about_x0():
    assert "Check `x0`" in jqn.bfgs.run(jnp.sqrt, -1.0).message


def test_a_residual_that_is_infinite_at_the_start_is_named():
    sigma = np.array([1.0, 1, 0, 1])
    result = jqn.least_squares.run(lambda p: (jnp.exp(-p * T) - 0.1) / sigma, 1.0)
    assert "not finite: `residuals[2]`. " in result.message
