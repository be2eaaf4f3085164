"""pandas in the native interface: pandas' own result, or an error that names the operation."""

import operator
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqn
from jqn._base.layout import Layout
from jqn._reading.tracing import Role, trace_function
from tests.helpers import assert_close

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.usefixtures("lenient")
P = np.array([0.7, -1.3])


def traced(f, *args):
    """What jqn takes `f` and its gradient to be at `P`. It compiles no solver."""
    function = trace_function(f, Layout.of(P, "x"), P, P, args, Role("f", False))
    return jax.jit(lambda x: tuple(function.differentiated(x)[:2]))(P)


def random_frame(rng):
    labels = [np.arange(6), rng.permutation(6), rng.permutation(6) + 3, list("fbadce")]
    columns = {"a": rng.uniform(1, 2, 6), "b": rng.integers(1, 9, 6), "c": rng.uniform(1, 2, 6)}
    frame = pd.DataFrame(columns, index=labels[rng.integers(4)])
    if rng.random() < 0.5:
        frame.iloc[rng.integers(6), 2] = np.nan
    return frame


STARTS = [
    lambda p, d: p[0] * d.a + p[1],
    lambda p, d: d["c"] ** p[0] - p[1] * d.b,
    lambda p, d: d[["a", "c"]] @ p,
    lambda p, d: d[["a", "c"]] * p,
    lambda p, d: operator.truediv(p[0], d) + p[1],
    lambda p, d: np.arange(1, 7) * (p[0] - d.c),
    lambda p, d: p[1] * (d.c - d.c.mean()) / d.c.std(),
]
STEPS = """
    r+d.c r*d.a.sort_values() d.c-r r*d.c.values r-d.a.iloc[1:] r**2 -r abs(r) r.abs() r/r.std()
    r-r.mean() r-r.mean(axis=0) r*r.var(ddof=0) r/r.max() r+r.min() r*r.prod() r.cumsum()
    r.cumprod() r.clip(lower=0) r.clip(0,2) r.shift() r.shift(-1,fill_value=1.0) r.fillna(3)
    r.dropna() r.T r.iloc[1:4] r.iloc[::-1] r[1:] r[d.b>3] r.loc[d.index[[4,1]]] r+r[3] r+r[0]
    r+r['a'] r+r.iloc[2] r.sort_index() r.head(3) r.sum(axis=1) r.mean(axis=1) r.std(axis=1)
    r*(r>1) r@d.a r*((r>0)&(d.b>2)) r.median() r.diff() r.rank() r.sort_values()
    r.rolling(2).sum() r.values r.to_numpy() r.pow(2) r.sub(d.a) r+np.sum(r) r/np.std(r)
    r-np.mean(r) r.a r.reset_index(drop=True) r*len(r) r*((3)in(r)) r.take([2,0]) r.where(d.b>2,0)
    r+r.argmax() r.astype(float) r.copy() r.mul(d.a,axis=0) r*d.index.size r*w w*r r*r.count()
    r+r.dropna().sum(skipna=False) r+sum(r.fillna(0))
""".split()


def program(start, steps, takes_logarithm, weight):
    code = [compile(step, step, "eval") for step in steps]

    def f(p, d):
        library = np if isinstance(p, np.ndarray) else jnp
        # Handing a column to a jitted function makes jqn turn all of them into tracers.
        r, total = start(p, d), library.sum(library.log(d["a"])) if takes_logarithm else 0
        for step in code:
            r = eval(step, {"np": np, "r": r, "d": d, "w": weight if library is jnp else 2.0})
        if hasattr(r, "fillna"):
            r = r.fillna(7).to_numpy()
        return total + (library.ravel(r) * np.linspace(1, 2, np.size(r))).sum()

    return f


@pytest.mark.sampled("takes_logarithm")
@pytest.mark.parametrize("takes_logarithm", [False, True])
@pytest.mark.core
def test_random_programs_give_what_pandas_does_or_are_refused_by_name(takes_logarithm):
    rng, agreed, weight = np.random.default_rng(int(takes_logarithm)), 0, jnp.asarray(2.0)
    for first in STEPS:
        steps = [first, *rng.choice(STEPS, rng.integers(2))]
        f, frame = program(rng.choice(STARTS), steps, takes_logarithm, weight), random_frame(rng)
        try:
            wanted = f(P, frame)
        except Exception:
            continue
        try:
            value, grad = traced(f, frame)
        except TypeError as error:
            assert "to_numpy()" in str(error) or "cannot trace" in str(error), steps
            continue
        np.testing.assert_allclose(value, wanted, 1e-10, err_msg=str(steps))
        if np.isfinite([wanted, *grad]).all():
            slopes = [(f(P + h, frame) - f(P - h, frame)) / 2e-6 for h in 1e-6 * np.eye(2)]
            np.testing.assert_allclose(grad, slopes, 1e-4, 1e-5, err_msg=str(steps))
            agreed += 1
    assert agreed > len(STEPS) / 2.5


X = pd.Series([1.0, 2, 3, 4], index=list("abcd"))
Y = (2 * X + 1).sort_values(ascending=False)


@pytest.mark.parametrize(
    "f",
    [
        lambda p: ((p[0] * X + p[1] - Y) ** 2).sum(),
        lambda p: jnp.sum((p[0] * jnp.exp(p[1] * X) - Y) ** 2),
        lambda p: jnp.sum((p[0] * jnp.log(X) + p[1] - jnp.log(Y)) ** 2),
    ],
)
def test_columns_in_another_order_are_refused_by_their_labels(f):
    with pytest.raises(TypeError, match=r"labels differ.*'d', 'c', 'b', 'a'.*align"):
        jqn.bfgs.run(f, P)


def test_the_listed_cases():
    found = jqn.bfgs.run(lambda p: ((p[0] * X).std() - 1) ** 2 + p[1] ** 2, P)
    assert_close(found.x, np.array([1 / X.std(), 0]), 1e-8)
    frame = pd.DataFrame({"z": [1.0, 5, 2, 9]})
    found = jqn.bfgs.run(
        lambda p: (p[0] - frame["z"].std()) ** 2 + (p[1] - jnp.log(frame["z"]).sum()) ** 2, P
    )
    assert_close(found.x, np.array([frame.z.std(), np.log(90)]), 1e-8)


FRAME = pd.DataFrame(
    {"t": [1.0, 2, 4, 8], "g": [0, 1, 1, 0], "s": list("uvuv")}, index=[7, 5, 3, 1]
)
T, G = FRAME.t.to_numpy(), FRAME.g.to_numpy()


@pytest.mark.parametrize(
    ("f", "wanted"),
    [
        (lambda p, d: p[d["g"]].sum(), P[G].sum()),
        (lambda p, d: lax.exp(p[0] * d.t).sum(), np.exp(P[0] * T).sum()),
        (lambda p, d: lax.scan(lambda c, t: (c * t, c), p[0], d.t)[0], P[0] * 64),
        (lambda p, d: jax.nn.softplus(p[0] * d.t).std(), np.logaddexp(0, P[0] * T).std()),
        (lambda p, d: jnp.asarray(p[0] * d.t).std(), (P[0] * T).std()),
        (lambda p, d: jnp.asarray(d.t).std() * jnp.log(d.t).sum(), T.std() * np.log(64)),
        (lambda p, d: (p[:, None] * d.t).sum() + (p[0] * d.t)[-1], P.sum() * 15 + P[0] * 8),
        (lambda p, d: (p[0] * d.t)[:, None].sum(axis=-1).reshape(2, 2)[1, 0], P[0] * 4),
        (lambda p, d: (p[0] * d.t).at[0].set(0).sum(), P[0] * 14),
        (lambda p, d: jnp.where(d.s == "u", p[0], d.t).sum(), 2 * P[0] + 10),
        (lambda p, d: (p[0] * d.index).sum(), P[0] * 16),
        (lambda p, d: jnp.sum(jnp.exp(p[0] * X).T - Y.to_numpy()), np.exp(P[0] * X).sum() - 24),
        (lambda p, d: jnp.sum(p[0] * X) + jnp.sum(p[1] * Y), P @ [10, 24]),
        (lambda p, d: jnp.sum(p[0] * (d.g * 10**12)), P[0] * 2e12),
    ],
)
@pytest.mark.core
def test_a_column_goes_wherever_an_array_does(f, wanted):
    assert_close(traced(f, FRAME)[0], wanted, 0, 1e-12)


@pytest.mark.parametrize(
    "source",
    """d.t.std() d.t[3] d.t.median() np.log(d.t).std() d.t.rolling(2).mean().sum() d.t.corr(d.g)
    d.groupby('s').t.sum().max() d[d.g>0].t.sum() d.loc[d.g>0,'t'].var() d.t.groupby(d.g).mean()[1]
    (d.t-d.t.sort_index()).abs().sum() np.maximum(d.g,d.t.sort_index()-2)[5] d.t.values.std()
    pd.concat([d.t,d.g]).std() d.t.sum(skipna=True) d.t.iloc[0] sum(d.t) (d.t*W).std() d.t.idxmax()
    isinstance(d.t,pd.Series) (W*d.t).std() d[['t','g']].mean().sum() d.t.shift().sum()""".split(),
)
def test_arithmetic_on_data_alone_never_changes(source):
    def of_data(d, weight):
        return eval(source, {"np": np, "pd": pd, "d": d, "W": weight})

    weight = jnp.asarray(2.0)
    found = traced(lambda p, d: p[0] * of_data(d, weight) + jnp.log(d.g + 1).sum() * 0, FRAME)
    assert_close(found[1][0], float(of_data(FRAME, 2.0)), 1e-12)


def test_another_thread_sees_pandas_as_it_is():
    def look():
        methods = pd.Series.__mul__, pd.DataFrame.__getitem__, pd.Index.__radd__
        hooks = (
            hasattr(X, "__jax_array__"),
            "__jax_array__" in dir(X),
            hasattr(X.index, "__getattr__"),
        )
        seen.append((methods, hooks, type(FRAME["t"]), type(X * jnp.ones(4))))

    def f(p):
        thread = threading.Thread(target=look)
        thread.start()
        thread.join()
        return jnp.sum(p[0] * jnp.log(FRAME["t"]))

    seen = []
    look()
    traced(f)
    look()
    assert len(seen) > 4 and all(view == seen[0] for view in seen)
