"""Each rewritten operation, in value and in gradient, against the primitive that it replaces."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqn
from jqn._xla import known
from jqn._xla.fingerprint import contains_primitive
from jqn._xla.rewriting import REWRITES, rewritten
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("lenient")
FLOATS = [np.float64, np.float32, np.float64, np.float32, jnp.bfloat16, np.complex64]
INDICES = [np.int32, np.int64, np.int32, np.int64, np.uint8, np.int8, np.uint32]
MODES = ["clip", "fill", "promise_in_bounds"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def values(rng, shape, dtype):
    found = rng.uniform(-2, 2, shape)
    if rng.random() < 0.4:
        found.flat[rng.integers(found.size)] = pick(rng, [np.nan, np.inf, -np.inf, 0])
    return jnp.asarray(found, dtype)


def indices(rng, shape):
    dtype = pick(rng, INDICES)
    extremes = [np.iinfo(dtype).min, np.iinfo(dtype).max, 100, 127]
    found = rng.integers(-6 * (extremes[0] < 0), 8, shape).astype(dtype)
    found.flat[0] = pick(rng, extremes)
    return found


def product(rng):
    dtype, wide = pick(rng, FLOATS), pick(rng, [None, None, np.float64])
    form = pick(
        rng, ["ij,jk->ik", "ji,kj->ki", "bij,bjk->bik", "bi,bi->b", "ij,k->ijk", "ijk,jkl->li"]
    )
    sizes = {axis: rng.integers(1, 9) for axis in "bijkl"}
    shapes = [[sizes[axis] for axis in axes] for axes in form.split("->")[0].split(",")]
    wide = None if dtype is np.complex64 else wide
    operands = [values(rng, shape, dtype) for shape in shapes]
    return functools.partial(jnp.einsum, form, preferred_element_type=wide), operands


def key(rng):
    rows, columns = indices(rng, (3,)), indices(rng, (2, 1))
    return pick(rng, [rows, (slice(1, 4), rows), (rows, columns), (columns, slice(None))])


def gather(rng):
    where, options = key(rng), {"mode": pick(rng, MODES), "fill_value": pick(rng, [None, 0.5])}
    options["wrap_negative_indices"] = bool(rng.integers(2))
    shape = pick(rng, [(5, 4), (120, 4)])
    return lambda v: v.at[where].get(**options), [values(rng, shape, pick(rng, FLOATS))]


def scatter(name, rng):
    where, dtype, mode = key(rng), pick(rng, FLOATS), pick(rng, MODES)
    operand = values(rng, pick(rng, [(5, 4), (120, 4)]), dtype)
    if name == "set" and rng.random() < 0.2:  # It has no derivative.
        return lambda v: v * lax.stop_gradient(v).at[where].apply(jnp.sin, mode=mode), [operand]
    updates = values(rng, jax.eval_shape(lambda v: v[where], operand).shape, dtype)
    return lambda v, new: getattr(v.at[where], name)(new, mode=mode), [operand, updates]


def square(rng, dtype):
    n = rng.integers(1, 7)
    return values(rng, (n, n), dtype) / n + pick(rng, [3, 3, 3, 0]) * jnp.eye(n, dtype=dtype)


def cholesky(rng):
    function = functools.partial(lax.linalg.cholesky, symmetrize_input=bool(rng.integers(2)))
    return function, [square(rng, pick(rng, [np.float64, np.float32, np.complex64]))]


def triangular_solve(rng):
    names = "left_side lower transpose_a conjugate_a unit_diagonal".split()
    options = {name: bool(rng.integers(2)) for name in names}
    a = square(rng, dtype := pick(rng, [np.float64, np.float32, np.complex64]))
    b = values(rng, (len(a), 3) if options["left_side"] else (3, len(a)), dtype)
    return functools.partial(lax.linalg.triangular_solve, **options), [a, b]


def logarithm(function, rng):
    return function, [values(rng, (40,), pick(rng, FLOATS)) * 10.0 ** rng.integers(-20, 20)]


OPERATIONS = {
    "dot_general": product,
    "gather": gather,
    "scatter": functools.partial(scatter, "set"),
    "scatter-add": functools.partial(scatter, "add"),
    "cholesky": cholesky,
    "triangular_solve": triangular_solve,
    "log": functools.partial(logarithm, jnp.log),
    "log1p": functools.partial(logarithm, jnp.log1p),
}


def with_gradient(function, *operands):
    value, pull = jax.vjp(function, *operands)
    return value, *pull(jnp.cos(jnp.arange(value.size)).reshape(value.shape).astype(value.dtype))


@pytest.mark.parametrize("name", REWRITES)
@pytest.mark.parametrize("draws", [10, pytest.param(150, marks=pytest.mark.thorough)])
@pytest.mark.core
def test_a_rewrite_equals_its_primitive(name, draws):
    rng, replaced = np.random.default_rng(draws), 0
    for _ in range(draws):
        function, operands = OPERATIONS[name](rng)
        plain = functools.partial(with_gradient, function)
        ours = functools.partial(rewritten, plain)
        replaced += not contains_primitive(
            jax.make_jaxpr(functools.partial(rewritten, function))(*operands), name
        )
        for found, wanted in zip(jax.jit(ours)(*operands), jax.jit(plain)(*operands), strict=True):
            assert found.dtype == wanted.dtype
            tolerance = 300 * float(jnp.finfo(operands[0].dtype).eps)
            found, wanted = (np.asarray(v).astype(complex) for v in (found, wanted))
            finite = np.isfinite(wanted)
            if name in ("cholesky", "triangular_solve"):  # How far a NaN spreads is up to LAPACK.
                assert np.isfinite(found).all() == finite.all()
                finite &= np.isfinite(found)
            else:
                np.testing.assert_array_equal(np.isfinite(found), finite)
            scale = np.abs(wanted[finite]).max(initial=0)
            assert_close(found[finite], wanted[finite], tolerance * scale)
    assert replaced or (name.startswith("log") and jax.__version_info__ >= (0, 12))


def test_an_unknown_parameter_leaves_the_primitive_alone(monkeypatch):
    def f(x):
        return lax.scan(lambda c, _: (c * 2, None), x[np.array([1, 0])], length=2)[0]

    def survivors():
        changed = jax.make_jaxpr(lambda x: rewritten(lambda x: f(x), x))(np.ones(3))
        return contains_primitive(changed, "gather")

    assert not survivors()
    for name in ("gather", "scan"):
        monkeypatch.delitem(known._PARAMETERS[name], "mode" if name == "gather" else "unroll")
    assert survivors()
    found = jqn.least_squares.run(lambda x: f(x) - np.array([4, 8]), np.zeros(2))
    assert_close(found.x, np.array([2.0, 1]), 1e-9)


def test_fits_are_right_with_scatter_apply_bfloat16_products_and_uint8_indices():
    t, run = np.arange(6.0), jqn.least_squares.run
    found = run(
        lambda p, y: p[0] * t + p[1] - y.at[jnp.arange(6)].apply(jnp.log),
        np.zeros(2),
        (np.exp(2 * t + 1),),
    )
    assert_close(found.x, np.array([2.0, 1]), 1e-9)
    ones = jnp.ones((2, 600), jnp.bfloat16)
    assert_close(run(lambda p, a, b: p - (a @ b), 0.0, (ones, ones.T)).x, 600, 1e-9)
    codes = np.array([1, 100, 250], np.uint8)
    assert_close(run(lambda p, k: p - jnp.take(jnp.arange(300.0), k), 0.0, (codes,)).x, 117, 1e-9)
