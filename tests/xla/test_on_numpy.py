"""A jaxpr gives the same in NumPy as compiled, or is left to XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params

from jqn._xla.numpy_primitives import ANY_DTYPE, FLOATING
from jqn._xla.on_numpy import on_numpy, runs_on_numpy

pytestmark = pytest.mark.core

UNARY = """acos acosh asin asinh atan atanh cbrt ceil cos cosh exp exp2 expm1 floor log log1p sin
    sinh sqrt tan tanh erf erfc logistic is_finite lgamma rsqrt abs sign square neg
    stop_gradient""".split()
BINARY = "add sub mul div pow atan2 max min eq ne lt gt le ge".split()


def entrywise(a, b, k):
    found = [getattr(lax, name)(a) for name in UNARY] + [getattr(lax, n)(a, b) for n in BINARY]
    found += [a**3, a**-2, jnp.where(a > b, a, 2.0), jnp.array(a, copy=True), (a > 0) ^ ~(b > 0)]
    return found, jax.grad(lambda v: jnp.sum(v * jnp.arcsin(v)))(a)


def integers(a, b, k):
    bits = lax.bitcast_convert_type(a, f"int{8 * a.dtype.itemsize}")
    return (
        bits >> 3,
        (k << 2) | (k & 5),
        k.astype(a.dtype),
        lax.broadcasted_iota(k.dtype, (3, 2), 1),
    )


def shapes(a, b, k):
    cube = a.reshape(2, 3, 2)
    return (
        (cube.transpose(2, 0, 1), a[::-1, 1:4:2], a[1], jnp.split(a, [1, 3], 1), jnp.unstack(cube)),
        (jnp.stack([a, b], 1), jnp.concatenate([a, b]), jnp.broadcast_to(a[:, None], (3, 2, 4))),
        [lax.pad(a, b[0, 0], [(1, 2, 1), each]) for each in [(-1, 2, 0), (0, -2, 2)]],
        lax.dynamic_slice(a, (k, k), (2, 2), allow_negative_indices=False),
        lax.dynamic_update_slice(a, b[:2, :2], (k, k), allow_negative_indices=False),
    )


def sums(a, b, k):
    cubes = a.reshape(2, 3, 2), b.reshape(3, 2, 2)
    return (
        (a.sum(0), a.prod(1), a.max(1), a.min(), (a > 0).all(0), (a > 0).any(1)),
        (jnp.cumsum(a, 1), lax.cumsum(a, 0, reverse=True)),
        (a @ b.T, a[0] @ b[1], lax.dot_general(*cubes, (((1,), (0,)), ((2,), (1,))))),
    )


def control(a, b, k):
    def step(total, row):
        return total * b[0] + row, total.sum()

    return (
        [lax.scan(step, b[1], a, reverse=reverse) for reverse in (False, True)],
        lax.switch(k, [lambda: a, lambda: b, lambda: a + b]),
        lax.while_loop(lambda c: c[0] < k, lambda c: (c[0] + 1, c[1] * b), (np.int32(0), a)),
        jax.nn.relu(a),
    )


FUNCTIONS = [entrywise, integers, shapes, sums, control]


def arguments(seed, dtype):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, 3, 4)).astype(dtype)
    if seed % 2:
        a.flat[rng.choice(12, 4, replace=False)] = 0, np.inf, -np.inf, np.nan
    return a, b, np.int32(seed - 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_numpy_agrees_with_xla(function, dtype):
    closed = jax.make_jaxpr(function)(*arguments(0, dtype))
    assert runs_on_numpy(closed.jaxpr)
    compiled, tolerance = jax.jit(function), 100 * np.finfo(dtype).eps
    for seed in range(8):
        given = arguments(seed, dtype)
        pairs = zip(on_numpy(closed, given), jax.tree.leaves(compiled(*given)), strict=True)
        for i, (found, expected) in enumerate(pairs):
            np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=f"output {i}")
            assert (found.shape, found.dtype) == (expected.shape, expected.dtype)


def test_every_listed_primitive_is_compared():
    def names(jaxpr):
        inner = (names(j) for e in jaxpr.eqns for j in jaxprs_in_params(e.params))
        return {e.primitive.name for e in jaxpr.eqns}.union(*inner)

    seen = set().union(*(names(jax.make_jaxpr(f)(*arguments(0, float)).jaxpr) for f in FUNCTIONS))
    only_in_some_releases = {"one_minus_square", "stack", "unstack"}
    assert (ANY_DTYPE | FLOATING).keys() - seen <= only_in_some_releases


def test_subnormal_numbers_are_zero_as_in_xla():
    def f(v):
        return v * v, v * 2.0**-40

    given = np.float32([2.0**-70, 2.0**-100, 2.0**-140])
    np.testing.assert_array_equal(on_numpy(jax.make_jaxpr(f)(given), [given]), jax.jit(f)(given))


LEFT_TO_XLA = {
    "an unlisted primitive": lambda v: jnp.sort(v),
    "one inside a loop": lambda v: lax.fori_loop(0, 2, lambda _, v: jnp.sort(v), v),
    "a long scan": lambda v: lax.fori_loop(0, 1000, lambda _, v: v * v, v),
    "an unlisted parameter": lambda v: lax.reshape(jnp.outer(v, v), (9,), (1, 0)),
    "complex numbers": lambda v: lax.complex(v, v).real,
    "a conversion that may saturate": lambda v: v.astype(jnp.int32),
    "a division of integers": lambda v: lax.div((v > 0).astype(jnp.int32), np.int32(2)),
    "a callback": lambda v: jax.pure_callback(np.sin, v, v),
}


@pytest.mark.parametrize("case", LEFT_TO_XLA)
def test_what_is_not_listed_is_left_to_xla(case):
    assert not runs_on_numpy(jax.make_jaxpr(LEFT_TO_XLA[case])(np.ones(3)).jaxpr)
