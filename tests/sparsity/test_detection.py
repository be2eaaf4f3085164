"""The pattern found from a jaxpr covers the Jacobian, and is exact for the usual models."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jqn._objective.function import as_vector
from jqn._sparsity import dependence
from jqn._sparsity.detection import find_pattern, index_inputs
from jqn._xla.traced import Traced

INDICES = np.array([4, 0, -1, 2, 2])


def pattern_of(f, size, *data, most_entries=10**7, n_outputs=None, known=True, shared=False):
    traced = Traced.of(f, jax.ShapeDtypeStruct((size,), jnp.result_type(float)), *data)
    traced = traced.shared(keeps_rules=True) if shared else traced
    inputs = [*traced.closure, None, *(data if known else [None] * len(data))]
    position = len(traced.closure)
    # Every test also shows that no input outside `index_inputs` is needed.
    read = index_inputs(traced.jaxpr, position)
    inputs = [value if i in read else None for i, value in enumerate(inputs)]
    n_outputs = len(traced.jaxpr.outvars) if n_outputs is None else n_outputs
    return find_pattern(traced.jaxpr, inputs, position, n_outputs, most_entries)


def found(f, size, *data, **options):
    return pattern_of(f, size, *data, **options).matrix().toarray()


def structure(f, size, *data, derivative=jax.jacfwd):
    """The entries that differ from zero at any of some random points."""
    points = np.random.default_rng(0).normal(size=(24, size))
    jacobian = derivative(lambda x: as_vector(f(x, *data), x.dtype))
    return (np.abs(jax.jit(lambda points: lax.map(jacobian, points))(points)) > 0).any(axis=0)


def blocks(count, rows, columns):
    return np.kron(np.eye(count), np.ones((rows, columns))) > 0


@jax.custom_jvp
def rounded(v):
    return lax.stop_gradient(v).astype(int).astype(v.dtype)


rounded.defjvp(lambda primals, tangents: (rounded(*primals), tangents[0]))


def random_operation(rng):
    """A function of two matrices of the same shape, which gives an array of any shape."""
    axis, k = int(rng.integers(2)), int(rng.integers(1, 4))
    mode = str(rng.choice(["clip", "fill", "promise_in_bounds"]))
    i, j = rng.integers(-7, 7, (2, k))
    table, start = rng.integers(-2, 6, (5, 2)), rng.integers(-2, 6, 2)
    write = str(rng.choice(["set", "add", "subtract", "min", "max"]))
    padding = [tuple(int(n) for n in rng.integers([-1, 0, 0], 3)) for _ in range(2)]
    is_moving = rng.random() < 0.3
    inner = lambda: random_program(np.random.default_rng(table[0] + 100 * table[1] + 300), 2)  # noqa: E731

    def index(fixed, b):
        return fixed + (3 * b[-1, 0]).astype(int) if is_moving else jnp.asarray(fixed) + 1

    def read(a, where):
        return a.at[where].get(mode=mode, fill_value=0.0)

    def written(a, where, new):
        return getattr(a.at[where], write)(new, mode=mode)

    def square(a):
        return a[:, :, None] * a[:, None, :] + 4 * jnp.eye(a.shape[1])[None]

    def step(carry, row):
        return jnp.roll(carry, 1) * row[0], carry * read(row, index(i, row[None])).sum()

    def branch(a, b):
        return lax.cond(a.sum() > 0, lambda: a[::-1], lambda: jnp.sin(b))

    def repeated(a, b):
        body = lambda c: (c[0] + 1, inner()(c[1], b))  # noqa: E731
        return lax.while_loop(lambda c: c[0] < k, body, (0, a))[1]

    operations = [
        lambda a, b: a * b,
        lambda a, b: jnp.where(a.sum() > 0, jnp.tanh(a), jnp.logaddexp(b, 1.0)),
        lambda a, b: lax.clamp(-1.0, a, 1.0) * b[0, 0] + lax.stop_gradient(b),
        lambda a, b: jnp.abs(lax.complex(a, b).conj() + 1j),
        lambda a, b: rounded(a) + jax.nn.relu(b),
        lambda a, b: lax.reshape(a, (a.size,), (1, 0)),
        lambda a, b: jnp.flip(a, axis).T,
        lambda a, b: jnp.tile(a[:2, ::k], (k, 2)),
        lambda a, b: lax.pad(a, b[0, 0], padding),
        lambda a, b: jnp.concatenate([*jnp.split(a, [1, k], axis)[::-1], b], axis),
        lambda a, b: jnp.stack([jnp.unstack(a, axis=axis)[-1], jnp.unstack(b, axis=axis)[0]], axis),
        lambda a, b: lax.dynamic_slice(a, (index(start[0], b), start[1]), (1, 2)),
        lambda a, b: lax.dynamic_update_slice(a, b[:2, :1], (start[0], index(start[1], b))),
        lambda a, b: read(a, index(i, b)),
        lambda a, b: read(a, (i, index(j, b))),
        lambda a, b: read(a, (slice(1, None), index(table, b))),
        lambda a, b: jax.vmap(read)(a, index(table[: len(a)], b)),
        lambda a, b: jax.vmap(read, (1, 0), 1)(a, index(table[: a.shape[1]], b)),
        lambda a, b: jax.vmap(lambda s: lax.dynamic_slice(a, s, (2, 1)))(index(table, b)),
        lambda a, b: written(a, index(i, b), b[0]),
        lambda a, b: written(a, (index(i, b), j), b.ravel()[:k]),
        lambda a, b: written(a, (slice(1, None), index(start, b)), b[1:, :2]),
        lambda a, b: jax.vmap(written)(a, index(table[: len(a)], b), b[:, :2]),
        lambda a, b: jax.vmap(lambda u, v, s: lax.dynamic_update_slice(u, v[:2], s[:1]))(
            a, b, index(table[: len(a)], b)
        ),
        lambda a, b: jax.ops.segment_sum(a, index(table[: len(a), 0], b), 4),
        lambda a, b: a.sum(axis, keepdims=True) * b,
        lambda a, b: a.max(axis),
        lambda a, b: jnp.cumsum(a, axis),
        lambda a, b: lax.sort((a, b), axis)[1],
        lambda a, b: lax.top_k(a, 2)[0],
        lambda a, b: a[:k] @ b.T,
        lambda a, b: jnp.einsum("ijk,ki->ji", square(a), b.T),
        lambda a, b: jnp.fft.rfft(a, axis=axis).real,
        lambda a, b: jnp.convolve(a[0], b[1]),
        lambda a, b: jnp.linalg.cholesky(square(a)),
        lambda a, b: jax.vmap(jnp.linalg.solve)(square(a), b),
        lambda a, b: jax.vmap(jnp.interp, (0, None, 0))(a, np.arange(a.shape[1]) - 1.0, b),
        lambda a, b: jax.jit(inner())(*lax.optimization_barrier((b, a))),
        lambda a, b: jax.checkpoint(inner())(a, b),
        lambda a, b: lax.map(lambda s: inner()(a * read(b, (s[0], s[1])), b), table[:2]),
        lambda a, b: lax.map(lambda rows: branch(*rows), (a, b)),
        lambda a, b: jax.vmap(inner())(jnp.stack([a, b]), jnp.stack([b, b])),
        lambda a, b: jnp.vstack(lax.scan(step, a[0], b, reverse=bool(axis))),
        lambda a, b: jax.grad(lambda a: (read(a, i) ** 2).sum())(a),
        branch,
        repeated,
    ]
    return operations[rng.integers(len(operations))]


def random_program(rng, length):
    operations = [(random_operation(rng), rng.integers(n + 2)) for n in range(length)]

    def program(a, b):
        arrays = [b, a]
        for operation, other in operations:
            result = operation(arrays[-1], arrays[other]).ravel()
            arrays.append(jnp.tile(result, a.size // result.size + 1)[-a.size :].reshape(a.shape))
        return arrays[-1]

    return program


def check_random_program(seed, derivative=jax.jacfwd):
    rng = np.random.default_rng(seed)
    shape = tuple(int(n) for n in rng.integers(3, 6, 2))
    program, size = random_program(rng, rng.integers(1, 5)), 2 * shape[0] * shape[1]

    def f(x):
        return program(*x.reshape(2, *shape))

    assert not (structure(f, size, derivative=derivative) & ~found(f, size)).any()


@pytest.mark.core
@pytest.mark.parametrize("seed", range(30))
def test_the_pattern_covers_the_jacobian_of_a_random_program(seed):
    check_random_program(seed)


def decays(x, t):
    shared, own = lax.split(x, (2, len(x) - 2))
    height, rate, offset = own.reshape(-1, 3).T[:, :, None]
    return height * jnp.exp(-rate * t[None] ** shared[0]) + offset + shared[1] * t[None]


def bundle(x, camera_of, point_of, n_cameras=3):
    def project(camera, point):
        angle = jnp.linalg.norm(camera[:3])
        axis, cos = camera[:3] / angle, jnp.cos(angle)
        turned = cos * point + jnp.sin(angle) * jnp.cross(axis, point)
        moved = turned + (1 - cos) * (axis @ point) * axis + camera[3:6]
        image = -moved[:2] / moved[2]
        radius = jnp.sum(image**2)
        return camera[6] * (1 + camera[7] * radius + camera[8] * radius**2) * image

    cameras, points = lax.split(x, (9 * n_cameras, len(x) - 9 * n_cameras))
    return jax.vmap(project)(cameras.reshape(-1, 9)[camera_of], points.reshape(-1, 3)[point_of])


def pose_graph(x, edges):
    first, second = x.reshape(-1, 3)[edges[:, 0]], x.reshape(-1, 3)[edges[:, 1]]
    cos, sin = jnp.cos(first[:, 2]), jnp.sin(first[:, 2])
    rotations = jnp.stack([jnp.stack([cos, sin], -1), jnp.stack([-sin, cos], -1)], -2)
    shift = jnp.einsum("eij,ej->ei", rotations, (second - first)[:, :2])
    return shift, second[:, 2] - first[:, 2], x[:3]


def oscillators(x, t):
    def curve(p):
        def step(y, dt):
            y = y + dt * jnp.array([y[1], -p[0] * y[0]])
            return y, y[0]

        return lax.scan(step, p[1:], t)[1][2:]

    return jax.vmap(curve)(x.reshape(-1, 3))


def solves(x):
    parts = x.reshape(2, 3, 2)
    return jax.vmap(jnp.linalg.solve)(parts[:, :2], parts[:, 2])


TIMES = np.linspace(0.1, 2.0, 6)
EXACT = {
    "decays": (decays, 14, TIMES),
    "bundle": (bundle, 39, np.array([0, 2, 1, 1, 0]), np.array([3, 0, 1, 2, 2])),
    "pose graph": (pose_graph, 12, np.array([[0, 1], [1, 2], [2, 3], [3, 0]])),
    "scan": (oscillators, 9, TIMES),
    "solves": (solves, 12),
    "map": (lambda x, i: lax.map(lambda i: x[i] * x[i - 1], i), 6, INDICES),
    "short stencil": (lambda x: lax.fori_loop(0, 2, lambda _, u: u * jnp.roll(u, 1), x), 7),
    "segments": (lambda x, i: jax.ops.segment_sum(x, i, 6), 5, INDICES),
    "set": (lambda x, i: x[:6].at[i[:3]].set(x[6:]), 9, INDICES),
    "table": (lambda x, t: x[jnp.searchsorted(jnp.arange(4.0) * 0.45, t)], 5, TIMES),
    "cast": (lambda x, t: x[(t * 2.2).astype(int)], 5, TIMES),
    "sorted": (lambda x, t: x[jnp.argsort(jnp.cos(3 * t))], 6, TIMES),
    "drawn": (lambda x, key: x[jax.random.permutation(key, 5)], 5, jax.random.key(0)),
    "complex": (lambda x: (jnp.fft.fft(x.reshape(2, 3) ** 3)[:, 1] * (1 + 2j), x[1:3]), 6),
    "where": (lambda x: jnp.where(x.sum() > 0, x[:3], x[3:]) + lax.stop_gradient(x[0]), 6),
    "cond": (lambda x: lax.cond(x[0] > 0, lambda: x[1:3], lambda: x[3:]), 5),
    "straight through": (lambda x: rounded(x[::-1]), 4),
    "constant and empty": (lambda x: (jnp.ones(2), x[:0], jnp.pad(x[:0], 1), x[1], x > 0), 3),
}


@pytest.mark.core
@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_exact(name):
    expected = structure(*EXACT[name])
    for shared in (False, True):
        pattern = pattern_of(*EXACT[name], shared=shared)
        np.testing.assert_array_equal(pattern.matrix().toarray(), expected)
        assert pattern.sets.shape[0] == len(np.unique(expected, axis=0))
        assert pattern.sets.has_canonical_format


@pytest.mark.parametrize("mode", ["clip", "fill", "promise_in_bounds"])
def test_indices_out_of_bounds(mode):
    def read(x, i):
        return x.at[i].get(mode=mode, fill_value=0.0)

    def write(x, i):
        return x[:4].at[i].set(x[4:], mode=mode, unique_indices=True)

    for f in (read, write):
        case = f, 7, np.array([1, 9, -12])
        expected = structure(*case) | structure(*case, derivative=jax.jacrev)
        np.testing.assert_array_equal(found(*case), expected)


@pytest.mark.core
def test_unknown_indices_unite_along_their_axes_only():
    def interpolated(x):
        curves = x.reshape(3, 5)
        return jax.vmap(jnp.interp, (0, None, 0))(curves[:, :2], jnp.arange(5.0), curves)

    np.testing.assert_array_equal(found(interpolated, 15), blocks(3, 2, 5))
    read = found(lambda x, i: x.reshape(2, 6)[:, i], 12, INDICES, known=False)
    np.testing.assert_array_equal(read, blocks(2, 5, 6))
    written = found(lambda x, i: x[:3].at[i].set(x[3]), 4, 1, known=False)
    np.testing.assert_array_equal(written, np.c_[np.eye(3), np.ones(3)])


@pytest.mark.core
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_indices_are_evaluated_under_a_transformation(transform, x64):
    def f(x, t):
        return lax.map(lambda i: x[i + 1], jnp.searchsorted(jnp.arange(4.0), t))

    patterns = []

    def outer(t):
        patterns.extend([found(f, 5, np.array([2.5, 0.5])), found(f, 5, t * jnp.ones(2))])
        return t

    with jax.enable_x64(x64):
        transform(outer)(jnp.ones(1))
    np.testing.assert_array_equal(patterns[0], np.eye(5)[[4, 2]])
    assert patterns[1].all()


def test_zeros_in_the_start_and_the_data_drop_nothing():
    jaxpr = Traced.of(lambda x, a: (a @ x, 0.0 * x * x[0]), np.zeros(3), np.eye(3)).jaxpr
    matrix = find_pattern(jaxpr, [np.zeros(3), np.eye(3)], 0, 2, 100).matrix().toarray()
    np.testing.assert_array_equal(matrix, [[1, 1, 1]] * 3 + [[1, 0, 0], [1, 1, 0], [1, 0, 1]])


def test_no_callback_runs():
    calls = []

    def f(x, i):
        def called(i):
            return jax.pure_callback(lambda i: calls.append(i) or i, jax.typeof(i), i)

        return x[called(i)], x[lax.map(called, i)], lax.map(lambda i: x[called(i)], i)

    assert found(f, 5, INDICES).all()
    assert not calls


def test_what_the_operations_do_not_show_is_dense():
    def through_memory(x):
        ref = jax.new_ref(jnp.zeros(3))
        ref[...] = x
        return ref[...]

    only_slope = jax.custom_jvp(jnp.zeros_like)
    only_slope.defjvp(lambda primals, tangents: (only_slope(*primals), tangents[0]))
    assert found(through_memory, 3).all()
    assert found(lambda x: only_slope(x), 3).all()


def test_an_unknown_parameter_makes_an_operation_dense():
    jaxpr = Traced.of(lax.sin, np.zeros(3)).jaxpr
    (equation,) = jaxpr.eqns
    changed = jaxpr.replace(eqns=[equation.replace(params={"shift": 1})])
    assert find_pattern(changed, [None], 0, 1, 100).matrix().toarray().all()


@pytest.mark.core
def test_a_batch_of_while_loops_stays_block_diagonal():
    def root(a):
        return lax.while_loop(lambda u: abs(u * u - a) > 1e-9, lambda u: (u + a / u) / 2, a + 1)

    implicit = jax.custom_jvp(root)
    implicit.defjvp(lambda a, da: (root(*a), da[0] / (2 * root(*a))))
    for f in (root, implicit):
        np.testing.assert_array_equal(found(jax.vmap(f), 4), np.eye(4))


def test_a_carry_that_spreads_slowly_is_covered():
    assert found(lambda x: lax.fori_loop(0, 99, lambda _, u: u + jnp.roll(u, 1), x), 100).all()


@pytest.mark.core
def test_index_inputs_are_those_that_feed_an_index():
    def f(measured, x, table, t, scale, mapped, counts):
        moving = x[(x[0] * scale).astype(int)]
        inner = lax.map(lambda pair: x[pair[0]] * pair[1], (mapped, measured))
        read = jax.jit(lambda x, i, y: x[i] - y)(x, table[:, 0], measured)
        return read, x[t.astype(int)], moving, inner, x * counts.astype(float)

    vector = np.ones(5)
    jaxpr = Traced.of(f, vector, vector, np.ones((5, 2), int), vector, 1.0, INDICES, INDICES).jaxpr
    assert index_inputs(jaxpr, 1) == (2, 3, 5)
    assert index_inputs(jaxpr, 1, n_outputs=1) == (2,)


@pytest.mark.core
def test_a_dense_block_is_one_set():
    def f(x):
        image = x.reshape(192, 192)
        return jnp.abs(jnp.fft.fft2(image)) * image / jnp.linalg.norm(x)

    pattern = pattern_of(f, 192**2, most_entries=2 * 192**2)
    assert pattern.sets.shape[0] == 1
    assert pattern.sets.nnz == len(pattern.kinds) == 192**2


@pytest.mark.core
@pytest.mark.parametrize(
    "f", [lambda x: x[:, None] - x[None], lambda x: x[::2] + x[1::2].sum()], ids=["pairs", "sets"]
)
def test_too_many_entries_give_none_without_large_allocations(f):
    tracemalloc.start()
    try:
        assert pattern_of(f, 20_000, most_entries=10**5) is None
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    # An auxiliary output costs nothing.
    pattern = pattern_of(lambda x: (x, f(x)), 20_000, most_entries=10**5, n_outputs=1)
    assert pattern.sets.nnz == 20_000


def test_the_limit_counts_stored_entries():
    assert pattern_of(decays, 32, TIMES, most_entries=50).sets.nnz == 50
    assert pattern_of(decays, 32, TIMES, most_entries=49) is None


def test_equal_hashes_do_not_merge_different_sets(monkeypatch):
    expected = found(*EXACT["pose graph"])
    monkeypatch.setattr(dependence, "_HASH_FACTOR", np.uint64(0))
    np.testing.assert_array_equal(found(*EXACT["pose graph"]), expected)
