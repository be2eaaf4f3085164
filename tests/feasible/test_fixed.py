"""Parameters that are fixed, or bounded, by name."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jqn
from tests.helpers import NAMES, assert_close, count_compiles, quadratic, random_quadratic

MATRIX, B = random_quadratic(0, 4)
FACTOR = np.linalg.cholesky(MATRIX).T
START = {"a": np.array(0.1), "b": {"c": np.array([-0.3, 0.7]), "d": np.array(1 / 3)}}
FIXED, IS_FIXED = {"b": {"c": np.array([False, True]), "d": True}}, np.array([0, 0, 1, 1], bool)
EVERY = [*NAMES, "least_squares", "sqp"]


def flat(params):
    return ravel_pytree(params)[0]


def f(params):
    return quadratic(flat(params), MATRIX, B)


def residuals(params):
    return FACTOR @ flat(params) - np.linalg.solve(FACTOR.T, B)


def minimiser(is_fixed, start=START):
    x, free = np.array(flat(start)), ~is_fixed
    right = B[free] - MATRIX[np.ix_(free, is_fixed)] @ x[is_fixed]
    x[free] = np.linalg.solve(MATRIX[np.ix_(free, free)], right)
    return x


def solved(name, start=START, **options):
    return getattr(jqn, name).run(residuals if name == "least_squares" else f, start, **options)


@pytest.mark.sampled("name", one_in=2)
@pytest.mark.parametrize("name", EVERY)
def test_fixed_parameters_keep_their_bits_and_changing_them_compiles_nothing(name):
    assert_close(flat(solved(name, fixed=FIXED).x), minimiser(IS_FIXED), 1e-6)
    masks = np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 0], [1, 1, 1, 1]], bool)
    with count_compiles() as compiles:
        choices = {"a": True}, {"b": {"c": True}}, {}, True
        results = [solved(name, fixed=fixed) for fixed in choices]
    assert not compiles
    for result, mask in zip(results, masks, strict=True):
        assert result.success
        assert_close(flat(result.x), minimiser(mask), 1e-6)
        assert_close(flat(result.x)[mask], flat(START)[mask], 0)
        assert_close(flat(result.grad), MATRIX @ flat(result.x) - B, 1e-12)


@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", ["bfgs", "lbfgs", "sr1"])
def test_a_warm_model_that_couples_them_does_not_move_them(name):
    result = solved(name, fixed=FIXED, warm_start=solved(name).state)
    assert result.success
    assert_close(flat(result.x), minimiser(IS_FIXED), 1e-7)


@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", ["bfgs", "newton", "lbfgsb", "least_squares", "sqp", "owlqn"])
def test_their_size_and_their_derivative_do_not_matter(name):
    def terms(p):
        return jnp.stack([p["x"][0] - 2 + jnp.sqrt(p["zero"]), p["x"][1] - p["huge"] / 1e30])

    function = terms if name == "least_squares" else lambda p: jnp.sum(terms(p) ** 2)
    start, fixed = {"x": np.zeros(2), "zero": 0.0, "huge": 3e30}, {"zero": True, "huge": True}
    result = getattr(jqn, name).run(function, start, fixed=fixed)
    assert result.success and result.n_evals < 30
    assert_close(result.x["x"], np.array([2.0, 3.0]), 1e-7)


@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", ["bfgs", "least_squares", "unrolled"])
def test_traced_flags_map_and_derivatives_flow_through_fixed_values(name):
    options = {"derivative": "unrolled", "max_iter": 20} if name == "unrolled" else {}

    def first(d, flag):
        start, fixed = START | {"b": START["b"] | {"d": d}}, {"b": {"d": flag}}
        x = solved(name.replace("unrolled", "lbfgs"), start, fixed=fixed, **options).x
        return x["a"] + x["b"]["d"]

    slopes = jax.jit(jax.vmap(jax.grad(first), (None, 0)))(0.5, np.array([True, False]))
    assert_close(slopes, np.array([1 - np.linalg.solve(MATRIX[:3, :3], MATRIX[:3, 3])[0], 0]), 1e-5)


def test_steps_ask_and_tell_and_optax_fix_them_too():
    solver = jqn.lbfgs.solver(f, fixed=FIXED)
    state, x = solver.init(START), START
    while not state.done:
        state, x = solver.step(state, x)
    assert_close(flat(x), minimiser(IS_FIXED), 1e-7)

    solver = jqn.lbfgs.solver(None, fixed=FIXED)
    solve = solver.start(START)
    while not solve.done:
        assert_close(flat(x := solver.ask(solve))[IS_FIXED], flat(START)[IS_FIXED], 0)
        solve = solver.tell(solve, *jax.value_and_grad(f)(x))
    assert_close(flat(solver.result(solve).x), minimiser(IS_FIXED), 1e-7)

    transformation, x = jqn.optax.lbfgs(fixed=FIXED), START
    state = transformation.init(x)
    for _ in range(8):
        value, grad = jax.value_and_grad(f)(x)
        updates, state = transformation.update(grad, state, x, value=value, grad=grad, value_fn=f)
        x = optax.apply_updates(x, updates)
    assert_close(flat(x), minimiser(IS_FIXED), 1e-6)


def test_an_l1_term_does_not_shrink_a_fixed_parameter():
    result = jqn.owlqn.run(
        lambda x: jnp.sum((x - x[0]) ** 2) / 2, np.array([3.0, 0]), l1=1.0, fixed=[True, False]
    )
    assert result.success
    assert_close(result.x, np.array([3.0, 2.0]), 1e-8)


class Peak(NamedTuple):
    centre: float
    width: float


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ({"scale": (None, 0.5)}, [1, 1, 1, 1, 0.5, 1, 1]),
        ({"peaks": (2, None), "w": ([0, 3], [0.5, None])}, [2, 2, 2, 2, 1, 0.5, 3]),
        ({"peaks": [{"width": (2, 3)}, None]}, [1, 2, 1, 1, 1, 1, 1]),
        ({"peaks": {1: Peak((0, 0.5), (4, 5))}}, [1, 1, 0.5, 4, 1, 1, 1]),
        (({"scale": 2}, {"w": 0.25}), [1, 1, 1, 1, 2, 0.25, 0.25]),
    ],
)
def test_bounds_by_name(bounds, expected):
    start = {"peaks": [Peak(0.0, 0.0), Peak(0.0, 0.0)], "scale": 0.0, "w": np.zeros(2)}
    result = jqn.lbfgsb.run(lambda p: jnp.sum((flat(p) - 1) ** 2), start, bounds=bounds)
    assert_close(flat(result.x), np.array(expected, float), 1e-9)


def test_a_fixed_value_wins_over_its_bounds():
    result = solved("lbfgsb", fixed={"a": True}, bounds={"a": (1, 2)})
    assert result.success and result.x["a"] == START["a"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fixed": {"e": True}}, ValueError, "names 'e'.* 'a', 'b'"),
        ({"fixed": {"b": {"e": True}}}, ValueError, r"`fixed\['b'\]` names 'e'.* 'c', 'd'"),
        ({"fixed": {"a": 2.5}}, TypeError, "booleans"),
        ({"fixed": ["a"]}, TypeError, "booleans"),
        ({"fixed": {"b": {"c": [True] * 3}}}, ValueError, "broadcasts"),
        ({"bounds": {"b": {"e": (0, 1)}}}, ValueError, "names 'e'.* 'c', 'd'"),
        ({"bounds": {"a": 0}}, TypeError, r"`bounds\['a'\]` must be `\(lower, upper\)`"),
        ({"bounds": {"b": {"c": [(0, 1), (0, 2)]}}}, TypeError, "lower, upper"),
        ({"bounds": {"a": (1, 0)}}, ValueError, "crossed"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        solved("lbfgsb", **options)
