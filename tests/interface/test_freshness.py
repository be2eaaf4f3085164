"""`run` solves the problem as it stands at the call, and compiles only for a new trace."""

import gc
import threading
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqn
from jqn._interface.plain_run import FUSED_AFTER
from tests.helpers import START, assert_close, count_compiles, rosenbrock

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.usefixtures("lenient")


def notebook(source):
    """Run `source` as a notebook cell, and return the globals in which later cells run."""
    cells = {"jax": jax, "jnp": jnp, "np": np, "pd": pd, "lax": lax, "types": types, "c": 0.0}
    exec(source, cells)
    return cells


# Each entry is a cell that defines `f` once, and a cell that moves its minimiser to `c`.
CHANGES = {
    "helper": ("f = lambda x: ((x - g()) ** 2).sum()", "g = eval(f'lambda: {c}')"),
    "in place": ("a = np.zeros(2); f = lambda x: ((x - a) ** 2).sum()", "a[:] = c"),
    "in place, narrower": ("a = np.zeros(2, 'f'); f = lambda x: ((x - a) ** 2).sum()", "a[:] = c"),
    "tuple": ("f = lambda x: ((x - t[1]) ** 2).sum()", "t = (0, c)"),
    "list": ("t = [0]; f = lambda x: ((x - t[-1]) ** 2).sum()", "t.append(c)"),
    "attribute": (
        "o = types.SimpleNamespace(d={}); f = lambda x: ((x - o.d['c']) ** 2).sum()",
        "o.d['c'] = jnp.full(2, c)",
    ),
    "integer": ("f = lambda x: ((4 * x - k) ** 2).sum()", "k = int(4 * c)"),
    "index": (
        "a = np.arange(99) / 4; f = lambda x: ((x - jnp.asarray(a)[k]) ** 2).sum()",
        "k = int(4 * c)",
    ),
    "frame": (
        "d = pd.DataFrame({'c': [0.0] * 2}); f = lambda x: ((d.c - x) ** 2).sum()",
        "d.c = c",
    ),
    "new jit": (
        "f = lambda x: g(x)",
        "g = jax.jit(lambda x, a=np.full(2, c / 2): ((x - a - c / 2) ** 2).sum())",
    ),
    "loops": (
        """def f(x):
    third = lax.scan(lambda s, _: (s + c / 6, s), 0.0, length=2)[0]
    third += lax.cond(x[0] > 1e9, lambda: 0.0, lambda: c / 3)
    third += lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + c / 6), (0, 0.0))[1]
    return jax.checkpoint(lambda x: ((x - third) ** 2).sum())(x)""",
        "",
    ),
    "forward rule": (
        "f = lambda x: g(x)",
        """g = jax.custom_jvp(lambda x: ((x - c) ** 2).sum())
g.defjvp(lambda p, t, a=np.full(2, c): (g(*p), 2 * (p[0] - a) @ t[0]))""",
    ),
    "reverse rule": (
        "f = lambda x: g(x)",
        """g = jax.custom_vjp(lambda x: ((x - c) ** 2).sum())
g.defvjp(lambda x: (g(x), x), lambda x, t, a=c: (2 * (x - a) * t,))""",
    ),
    "callback": (
        """def f(x):
    centre = jax.pure_callback(g, x, lax.stop_gradient(x), vmap_method='sequential')
    return ((x - centre) ** 2).sum()""",
        "g = lambda x, a=c: np.full_like(x, a)",
    ),
}


def by_steps(f):
    solver, x = jqn.bfgs.solver(f), np.zeros(2)
    state = solver.init(x)
    while not state.done:
        state, x = solver.step(state, x)
    return x


ENTRIES = [
    lambda f: jqn.bfgs.run(f, np.zeros(2)).x,
    lambda f: jqn.scipy.minimize(f, np.zeros(2)).x,
    lambda f: jax.vmap(lambda x: jqn.bfgs.run(f, x).x)(np.zeros((2, 2)))[1],
    by_steps,
]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.sampled("change")
def test_the_answer_follows_whatever_f_reads(change):
    rng = np.random.default_rng(list(CHANGES).index(change))
    cells = notebook(CHANGES[change][0])
    for entry in (0, rng.integers(1, len(ENTRIES))):
        for c in rng.choice(np.arange(1, 40) / 4, 2, replace=False):
            cells["c"] = float(c)
            exec(CHANGES[change][1], cells)
            assert_close(ENTRIES[entry](cells["f"]), np.full(2, c), 1e-6)


@pytest.mark.sampled("change")
@pytest.mark.parametrize("change", [c for c in CHANGES if c != "index"])
@pytest.mark.core
def test_new_data_compiles_nothing(change):
    def solve(c):
        cells = notebook(CHANGES[change][0])
        cells["c"] = c
        exec(CHANGES[change][1], cells)
        return np.asarray(
            jqn.bfgs.run(cells["f"], np.zeros(2), gtol=c * 1e-9, max_iter=int(9 * c)).x
        )

    solve(1.0)
    with count_compiles() as compiles:
        x = solve(2.5)
    assert compiles == []
    assert_close(x, np.full(2, 2.5), 1e-6)


@pytest.mark.core
def test_rules_that_differ_only_in_a_higher_derivative_are_told_apart():
    def with_curvature(k):
        gradient = jax.custom_jvp(lambda x: 2 * x)
        gradient.defjvp(lambda p, t: (gradient(*p), k * t[0]))
        square = jax.custom_jvp(lambda x: x * x)
        square.defjvp(lambda p, t: (square(*p), gradient(*p) * t[0]))
        return jax.grad(lambda t: jqn.bfgs.run(lambda x: square(x) - t * x, 0.0).x)(1.0)

    assert_close([with_curvature(2.0), with_curvature(8.0)], [1 / 2, 1 / 8], 1e-9)
    with count_compiles() as compiles:
        assert_close(with_curvature(2.0), 1 / 2, 1e-9)
    assert compiles == []


def test_a_search_and_a_preconditioner_are_read_afresh_too():
    class Fixed:
        def start(self, value, slope, step, max_step):
            return jqn.linesearch.Proposal(self.step + 0 * step, ())

        def advance(self, state, step, value, slope):
            return jqn.linesearch.Proposal(step, state, accept=True)

    search, scale = Fixed(), np.ones(2)
    for search.step, scale[0] in [(0.1, 1), (0.2, 2)]:
        options = {"line_search": search, "hess_inv0": lambda v: scale * v, "max_iter": 1}
        x = jqn.lbfgs.run(lambda x: x @ x / 2, START, **options).x
        assert_close(x, START * (1 - search.step * scale), 1e-15)


def test_no_data_is_kept_alive():
    def solve(c):
        data, kept = np.full(2, c), np.full(2, c)
        square = jax.custom_jvp(lambda x: ((x - data) ** 2).sum())
        square.defjvp(lambda p, t: (square(*p), 2 * (p[0] - data) @ t[0]))

        def f(x):
            jax.debug.callback(lambda _: kept, x)
            return square(x)

        for g in (f, jax.jit(lambda x: ((x - data) ** 2).sum())):
            assert_close(jqn.bfgs.run(g, START, callback=lambda _: kept).x, data, 1e-9)
        return weakref.ref(data), weakref.ref(kept), weakref.ref(f)

    references = [*solve(1.0), *solve(2.0)]
    gc.collect()
    assert [reference() for reference in references] == [None] * 6


def test_memory_stays_flat_over_many_closures():
    def objects_after(count):
        for c in np.linspace(1, 2, count):
            jqn.bfgs.run(lambda x, a=np.full(2, c), c=float(c): c * ((x - a) ** 2).sum(), START)  # noqa: B008
        gc.collect()
        return len(gc.get_objects()) + len(jax.live_arrays())

    # Each solve takes two evaluations at least, so the first ones also compile the fused program.
    assert -objects_after(FUSED_AFTER // 2) + objects_after(500) < 200


def test_threads_each_get_their_own_answer():
    found = {}

    def work(first):
        for c in first + np.arange(10) / 16:
            found[c] = jqn.lbfgs.run(lambda x, c=float(c): jnp.cosh(x - c).sum(), np.zeros(7)).x[0]

    threads = [threading.Thread(target=work, args=(first,)) for first in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(found) == 40
    assert_close(np.array(list(found.values())), np.array(list(found)), 1e-9)


@pytest.mark.core
def test_init_and_steps_compile_the_iteration_once():
    solver = jqn.lbfgs.solver(lambda p: rosenbrock(p["w"], p["a"]) + (p["a"] - 2) ** 2)
    params = {"w": START, "a": jnp.array(3.0)}
    state = solver.init(params)
    with count_compiles() as compiles:
        for _ in range(5):
            state, params = solver.step(state, params)
    assert (compiles, state.n_iter) == ([], 5)


def test_inputs_outlive_the_solve():
    x0 = jnp.asarray(START)
    first = jqn.lbfgs.run(rosenbrock, x0, max_iter=3)
    kept = jax.tree.map(np.array, first)
    jqn.lbfgs.run(rosenbrock, first.x, warm_start=first.state)
    assert_close((x0, first), (START, kept), 0)


TABLE = {"t": [0.0, 1, 2, 4], "y": [1.0, 3, 4, 9.5]}
ON_TABLES = {
    "columns": lambda p, d: jnp.sum((d["y"] - p[0] * d["t"] - p[1]) ** 2),
    "NumPy values": lambda p, d: jnp.sum((d.y.values - p[0] * d.t.to_numpy() - p[1]) ** 2),
    "product": lambda p, d: jnp.sum(jnp.square(d[["t"]] @ p[:1] + p[1] - d.y)),
    "functions": lambda p, d: jnp.sum((jnp.log(jnp.exp(d.y)) - d.t * p[0] - p[1]) ** 2),
}


@pytest.mark.parametrize("use", ON_TABLES)
def test_frames_in_args_and_closures_are_read_at_each_call(use):
    frame, f = pd.DataFrame(TABLE, index=[7, 5, 3, 1]), ON_TABLES[use]
    for _ in range(2):
        line = np.polyfit(frame.t, frame.y, 1)
        assert_close(jqn.bfgs.run(f, START, (frame,)).x, line, 1e-8)
        assert_close(jqn.bfgs.run(lambda p: f(p, frame), START).x, line, 1e-8)
        frame["y"] *= 2
    assert not hasattr(frame.y, "__jax_array__")


def test_a_series_is_an_array_and_keeps_its_own_methods():
    y = pd.Series(TABLE["y"])
    as_array = jqn.bfgs.run(lambda m, y: jax.vmap(lambda v: (v - m) ** 2)(y).sum(), 0.0, (y,))
    assert_close(as_array.x, y.mean(), 1e-9)
    closed_over = jqn.bfgs.run(lambda m: jnp.sum((m - jnp.log(y)) ** 2), 0.0)
    assert_close(closed_over.x, np.log(y).mean(), 1e-9)
    assert_close(jqn.bfgs.run(lambda m, y: (m - y.std()) ** 2, 0.0, (y,)).x, y.std(), 1e-9)


def test_python_control_flow_may_depend_on_args():
    def f(x, data, weight):
        return jnp.sum((x - np.log(data[data > 0])) ** 2) + (x**2 if weight > 0 else 0)

    solver, data = jqn.bfgs.solver(f), np.array([-1.0, np.e, np.e**3])
    state, x = solver.init(0.0, (data, 1.0)), 0.0
    for weight, answer in [(1.0, 4 / 3), (0.0, 2.0)]:
        assert_close(jqn.bfgs.run(f, 0.0, (data, weight)).x, answer, 1e-9)
        for _ in range(6):
            state, x = solver.step(state, x, (data, weight))
        assert_close(x, answer, 1e-9)
