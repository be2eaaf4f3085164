"""pandas in the native interface: pandas' own result, or an error that names the operation."""

import copy
import itertools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqn
from jqn._objective.tables import arguments, labelled
from jqn._objective.tables.patching import patched_pandas
from jqn._objective.tables.table import TableError
from tests.helpers import assert_close

pd = pytest.importorskip("pandas")
pytestmark = [
    pytest.mark.usefixtures("lenient"),
    pytest.mark.filterwarnings("ignore:.*deprecated"),  # What pandas still accepts is compared.
]
P, DIRECTION = np.array([0.7, -1.3]), np.array([1, 0.4])


def traced(f, *args):
    """The value and gradient that jqn finds at `P`. Under `jit`, `init` compiles no iteration."""
    state = jax.jit(lambda: jqn.bfgs.solver(f).init(P, args))()
    return state.fun, state.grad


def sample(dtype, gaps, labels):
    """Data with zeros, ones and negative entries, in which `a` and `c` may have gaps."""
    columns = {
        "a": [1.5, 1, 0, -2.25, 3, 0.5],
        "b": [2, 0, 1, 5, -3, 4],
        "c": [1, 2.5, 0.75, 0, 4, 1.25],
        "k": [3, 1, 2, 1, 4, 2],
    }
    frame = pd.DataFrame(columns, index=labels).astype({"a": dtype, "c": dtype})
    if gaps:
        frame.iloc[[1, 5], 0] = frame.iloc[[2, 5], 2] = np.nan
    return frame.astype({"b": "Int64"}) if dtype == "Float64" else frame


SAMPLES = {
    "plain": sample("float64", False, range(6)),
    "gaps": sample("float64", True, [4, 2, 5, 0, 3, 1]),
    "nullable": sample("Float64", True, [4, 2, 5, 0, 3, 1]),
    "repeated labels": sample("float64", True, [0, 1, 1, 2, 3, 3]),
}
DAYS = pd.date_range("2020-01-01", periods=6)
LEVELS = pd.MultiIndex.from_product([["v", "u"], [2, 0, 1]], names=["x", "y"])


def names(p, d):
    """What the expressions below can use. With a NumPy `p`, all of it is plain pandas."""
    xp = np if isinstance(p, np.ndarray) else jnp
    r, full = p[0] * d.a, p[1] * d.k.astype(float) + np.arange(6) / 8
    return {
        **{"np": np, "pd": pd, "copy": copy, "nan": np.nan, "DAYS": DAYS, "p": p, "d": d},
        "r": r,  # a Series, with the sample's gaps
        "f": d[["a", "c"]] * p,  # a DataFrame, with the sample's gaps
        "m": r > 0.5,  # booleans, with gaps if they are nullable
        "full": full,  # a Series without gaps
        "n": (full * 2).astype(int),  # integers
        "one": p[0] * 0 + 1,  # a scalar that only happens to be 1
        "v": p[0] * xp.arange(6.0),  # an array
        "i": (p[0] > 0) * xp.array([3, 0, 3]),  # an array of positions
        "u": p[0] * d.a.reset_index(drop=True),  # a Series labelled by position
        "t": p[0] * d.a.set_axis(DAYS),
        "h": p[0] * d.a.set_axis(LEVELS),
    }


def each(template, *choices):
    return [template.format(*c) for c in itertools.product(*(c.split() for c in choices))]


OPERANDS = "d.c list(d.c.fillna(0)) tuple(d.k) 0 1.5 nan True False one v full"
SIGNS = "+ - * / // % ** < <= > >= == !="
REDUCTIONS = "sum prod mean min max std var"
AXES = "axis=0 axis='columns' axis=None skipna=True axis=1,skipna=False"
# Each of these must give pandas' labels, values and gaps on every sample.
COMPARED = {
    "operators": [
        *each("abs(r){}{}", SIGNS, OPERANDS),
        *each("abs(f){}d[['a','c']]", SIGNS),
        *each("{}{}abs(r)", "d.k 1 d.k.values", SIGNS),
        *each("r{}1j", "+ - * /"),
        *each("m{}{}", "& | ^", "(d.c>1) (full<-2) True False (one>0) (v>1) (d.k>1).values"),
        *each("n{}{}", "& | ^", "3 d.k"),
        *each("(f>0){}(d[['a','c']]>1)", "& | ^"),
        *each("n{}{}", "+ * // % **", "2 d.k"),
        *each("m{}{}", "+ *", "m 2 r"),
        *each("{}.mean()", "m (r!=0) (~m) (m&(d.k>1)) (m|(d.k>1)) (r**0) (1**r) (one**d.a)"),
        *"""(d.a**(one-1)).sum() (d.c**p[0]-d.k).dropna() f*p f-f.mean() f.mean()-f f*v[:,None]
        f>[0,1] r*d.index r>d.b.array r%0 m&(d.k>1)*1 divmod(r,2)[1] divmod(2,full)[0]
        (p[0]*d)>1 r>d.c.astype(float) (one**d.a+1).sum() (p[0]*d).T.sum()""".split(),
        *each("full{}", "@d.k @v @full @list(d.k) @tuple(d.k) @d[['k']] .dot(d.k) .dot(v)"),
        *each("full.dot({})", "full list(d.k) tuple(d.k) d[['k']]"),
        "f.astype(float)@p",
        *each("abs(r).{}({})", "add sub mul div truediv pow", "d.c [2]*6 (2,)*6 2 1.5 True False"),
        *each("abs(r).{}({})", "add sub mul div truediv pow", "one v full"),
        *each("abs(f).{}(d[['a','c']])", "add sub mul div truediv pow"),
        "r.div(1j)",
    ],
    "reductions": [
        *each("f.{}({})", f"{REDUCTIONS} cumsum cumprod", AXES),
        *each("f.{}(numeric_only={},keepdims=False)", REDUCTIONS, "True False"),
        *each("{}.{}()", "r m n", f"{REDUCTIONS} any all cumsum cumprod"),
        *each("r.{}(skipna=False)", f"{REDUCTIONS} cumsum cumprod"),
        *each("np.{}(r)", f"{REDUCTIONS} any all cumsum cumprod"),
        *each("r.{}(dtype=None,out=None)", REDUCTIONS),
        *each("f.{}(numeric_only={})", "cumsum cumprod", "True False"),
        *each("m.{}()", "argmax argmin"),
        *each("f.{}(axis=1,ddof={})", "std var", "0 1.0 2"),
        *each("(f.astype(float)*[1,0]).{}({},keepdims=False)", "any all", AXES),
        *each("(f>0).{}(axis=1)", "any all sum mean max"),
        *each("r.iloc[:0].{}()", "sum mean min"),
        *each("full.{}({})", "argmax argmin", "0 None,out=None"),
        *each("(v.sum()*d.k.cumsum()).searchsorted({})", "40 40.5 [1,70] 40*one 30*v -20*full"),
        *"""np.argsort(full) full.argsort(stable=True) np.argmax(full)
        np.searchsorted(n*0+d.k.cumsum(),6,'right')""".split(),
    ],
    "entrywise": [
        *each("r.clip({})", "0 0,1 5,0 nan 1.5,nan nan,0.5 None,1 2*one,one one*nan,1 0,None"),
        *each("r.astype(float).clip({}={})", "lower upper", "True False"),
        *each("r.astype(float,copy={})", "True False"),
        *each("m.iloc[:0].reindex([9],fill_value={})", "True False"),
        *each("full.clip({}={})", "lower upper", "d.a.astype(float)-3 -v full/2 [-2]*6 (-2,)*6"),
        *each("f.clip({}=d[['a','c']].fillna(0)/2)", "lower upper"),
        *each("full.astype({})", "float int bool 'float32' np.int8"),
        *each("copy.{}(r)", "copy deepcopy"),
        *each("r.fillna({}).sum()", "3 0.5 nan one"),
        *each("m.fillna({})", "True False"),
        *"""full.clip(-v,-2) full.clip(-2,-v) n.clip(-5.5,-3) np.clip(r,0,1)
        r.astype(float).astype(bool)
        (r.astype(float)>0).astype(int) m.astype(float) -r +r abs(f) r.abs() ~m ~n r.copy()
        r.copy(deep=False) r.copy(True) r.round(1) round(f) np.round(r,1) n.round() f.fillna(0)
        r.astype(float).to_numpy() full.values sum(full) list(f)==['a','c']""".split(),
    ],
    "selection": [
        *each("u{}", "[3] [3.0] [1:4] [[4,0]] [...] [d.k.values>1] [i] [i[0]] [i].std() [n*0+3]"),
        *each("u.loc[{}]", "3 3.0 1:4 [4,0] ... (slice(1,3),) u.index[:2]"),
        *each("r{}[d.k>1]", ".copy() .loc"),
        *each("r.iloc[{}]", "1 -2 ::-1 [4,0] ... d.k d.k.values>1"),
        *each("f{}", "['a'] .c [['c']] [1:] [d[['a','c']].fillna(0)>1] .T .iloc[1] .iloc[1:,0]"),
        *each("f.loc[{}]", "d.k>1,'c' :,['a']"),
        *each("t{}", "[DAYS[2]] ['2020-01-04'] .loc[DAYS[2]] .loc['2020-01-04']"),
        *each("h{}", "['u'] ['u',0] .loc['v',1]"),
        *each("(p[0]*pd.Series([1,2],[True,False])){}[{}]", ".copy() .loc", "True False"),
        *each("({})in({})", "3 3.5 'u' ('u',0) DAYS[0]", "r h t"),
        *each("f.dropna({})", "axis=1 axis='index' how='all' thresh=1 subset='a' subset=['c']"),
        *each("r.dropna(inplace=False,ignore_index={})", "True False"),
        *each("f.reindex({})", "['c','z'],axis=1 pd.Series(['c']),axis='columns' columns=['c']"),
        *each("u.reindex({})", "d.k [0,9],fill_value=2 [0,9],fill_value=np.inf [0,9],method=None"),
        *each("u.reindex([0,6,7,9],method='ffill',{})", "limit=1 tolerance=1 tolerance=2.5"),
        *each("h.reindex(['u'],level={})", "0 'x'"),
        *each("r.repeat({})", "2 d.k list(d.k) 2,None"),
        *each("h.reset_index({},drop=True,inplace=False)", "1 'x' ['y']"),
        *each("(f*1).reset_index(names={},drop=False)", "'z' ['z']"),
        *each("r.shift({})", "1 -2,fill_value=1 fill_value=0.5 fill_value=None freq=None [0,1]"),
        *each("m.shift(fill_value={})", "True False"),
        *each("t.shift(freq={})", "'D' pd.Timedelta('1h')"),
        *each("f.{}(axis={})", "shift sort_index squeeze", "1 'index'"),
        *each("h.sort_index(level={},sort_remaining={})", "1 'x' ['y']", "True False"),
        *each("h.sort_index(ascending={})", "True False [True,False]"),
        *each("r.sort_index(ignore_index={},inplace=False,kind='stable')", "True False"),
        *each("u.take({})", "[2,0] d.k i n*0+3 [-1],axis=0 [1],axis='index'"),
        *each("r.to_frame({})", "'z' 0"),
        *"""r.head(2) f.tail(-2) r.iloc[:1].squeeze(None) f.transpose() np.transpose(f).iloc[0]
        f.reindex(columns=pd.Series(['c'])) u.reset_index(name='z') u.to_frame(0).dropna(subset=0)
        r.sort_index(key=np.negative,na_position='first') u[full.argsort()][:3].sum()
        next(reversed(u)) m.shift().sum() r.shift().dropna() r.index.size r.empty""".split(),
    ],
}
# Each of these must be refused on the nullable sample, with these words in the error.
REFUSED = {
    "r[lambda r: r < 20]": "`[...]` with the argument `key` (function)",
    "r.loc[lambda r: r < 20]": "`.loc[...]` with the argument `key` (function)",
    "r.iloc[lambda r: [0]]": "`.iloc[...]` with the argument `key` (function)",
    "f.loc[lambda f: f.a < 1, 'c']": "`.loc[...]` with the argument `key` (tuple with a function)",
    "f.iloc[:, lambda f: [0]]": "`.iloc[...]` with the argument `key` (tuple with a function)",
    "f[pd.col('a') < 1]": "`[...]` with the argument `key` (Expression)",
    "f.loc[pd.col('a') < 1]": "`.loc[...]` with the argument `key` (Expression)",
    "f.loc[pd.col('a') < 1, 'c']": "`key` (tuple with a Expression)",
    "r[full < 0]": "`[...]` with a traced key that is not of integers",
    "r.loc[m]": "`.loc[...]` with the argument `key` (traced table)",
    "r.iloc[i]": "`.iloc[...]` with the argument `key` (traced array)",
    "r[i]": "looks for labels",
    "u[9]": "looks for labels",
    "u.to_frame(0)[i[0]]": "looks for labels",
    "u[i][0]": "`[...]` by labels that a traced key has selected",
    "u[i].index": "`.index` by labels",
    "u[i].sort_index()": "`.sort_index()` by labels",
    "u[i] + u[:3]": "labels differ",
    "one in r": "`in` with the argument `key` (traced scalar)",
    "r - d.a.iloc[1:]": "labels differ",
    "r * d.a.sort_values()": "labels differ",
    "r + pd.NA": "`+` with the argument `other` (NAType)",
    "r == None": "`==` with the argument `other=None`",
    "r * np.ma.masked_less(np.arange(6), 2)": "`other` (masked array)",
    "r * list('abcdef')": "`*` with an operand of dtype",
    "r & m": "`&` with these arguments",
    "n & m": "`&` with operands that are not both booleans or both integers",
    "n // d.b": "`//` of integers with a divisor that may be zero",
    "d.k % n": "`%` of integers with a divisor that may be zero",
    "n ** -1": "`**` with these arguments",
    "f > f.iloc[1]": "`>` of nullable columns with a row that has gaps",
    "~r": "`~` of other entries than booleans",
    "-m": "`-` of booleans",
    "r.mul(d.a, axis=0)": "`.mul()` with the argument `axis` (integer)",
    "r.add(d.c, fill_value=0)": "`.add()` with the argument `fill_value` (integer)",
    "r.sum(min_count=5)": "`.sum()` with the argument `min_count` (integer)",
    "r.any(bool_only=True)": "`.any()` with the argument `bool_only=True`",
    "m.all(skipna=False)": "`.all()` with `skipna=False`",
    "f.std(ddof=0.5)": "`.std()` with the argument `ddof=0.5`",
    "r.argmax()": "`.argmax()` of entries with gaps",
    "r.astype(bool)": "`.astype()` with these arguments",
    "r.astype('Float64')": "`.astype()` with the argument `dtype='Float64'`",
    "r.astype(str)": "`.astype()` with the argument `dtype=<class 'str'>`",
    "f.astype({'a': float})": "`.astype()` with the argument `dtype` (dict)",
    "r.clip(0, inplace=True)": "`.clip()` with the argument `inplace=True`",
    "f.clip(d.a, axis=0)": "`.clip()` with the argument `axis` (integer)",
    "f.clip(d.a)": "labels differ",
    "m.clip(0.5)": "`.clip()` of booleans",
    "n.round(-1)": "`.round()` of integers with a negative `decimals`",
    "f.round({'a': 1})": "`.round()` with the argument `decimals` (dict)",
    "r.fillna(d.c)": "`.fillna()` with the argument `value` (Series)",
    "r.fillna(0, limit=1)": "`.fillna()` with the argument `limit` (integer)",
    "r.shift(fill_value=one)": "`.shift()` with the argument `fill_value` (traced scalar)",
    "r.dropna(inplace=True)": "`.dropna()` with the argument `inplace=True`",
    "(m & (full < -2)).dropna()": "`.dropna()` of gaps that the parameters can move",
    "m.to_numpy()": "`.to_numpy()` of nullable booleans with gaps",
    "r.to_numpy(na_value=0)": "`.to_numpy()` with the argument `na_value` (integer)",
    "h.reset_index()": "`.reset_index()` with these arguments",
    **{
        f"r.{name}()": f"`.{name}()`"
        for name in "median diff rank sort_values rolling where count isna mod eq item".split()
    },
    "r.name": "`.name`",
}
# pandas rejects these, so they mean what they do for an array.
AS_ARRAYS = """r[:,None] r[None] r[-1] r[[-1,-2]] f[:,0] f[0] f[...,1] f[i,0] f[i] r*v[:,None]
    f.std(axis=-1) f.sum(axis=(0,1)) r.sum(keepdims=True) r.mean(where=v>1) r.max(initial=9)
    r.cumsum(-1) f.transpose(1,0) r.take(np.array([7]),mode='wrap') r.repeat(2,axis=0)
    r.clip(min=0,max=1)""".split()


def evaluated(sources, frame):
    """For each expression: its labels and gaps if it has any, its values, and their derivative."""
    labels = []

    def f(p):
        scope, outputs = names(p, frame), []
        for source in sources:
            try:
                found = eval(source, scope)
            except Exception as error:
                error.add_note(source)
                raise
            table = labelled._tables.get(id(found))
            labels.append(table and table.gaps.axes)
            outputs.append((table.values, table.missing) if table else (found, False))
        return outputs

    with patched_pandas():
        outputs, derivatives = jax.jit(lambda p: jax.jvp(f, (p,), (DIRECTION,)))(P)
    return [(a, *b, c[0]) for a, b, c in zip(labels, outputs, derivatives, strict=True)]


def numbers(found):
    entries = np.asarray(found, object)
    return np.where(pd.isna(entries), np.nan, entries).astype(complex)


def assert_as_in_pandas(sources, frame):
    scopes = [names(P + step * DIRECTION, frame) for step in (0, -1e-6, 1e-6)]
    for source, found in zip(sources, evaluated(sources, frame), strict=True):
        labels, values, missing, derivatives = found
        with np.errstate(all="ignore"):
            wanted, below, above = (eval(source, scope) for scope in scopes)
            differences = (numbers(above) - numbers(below)) / 2e-6
        assert (labels is not None) == isinstance(wanted, pd.Series | pd.DataFrame), source
        wanted_values = numbers(wanted)
        if labels is not None:
            if "<traced>" not in repr(labels):
                assert all(a.equals(b) for a, b in zip(labels, wanted.axes, strict=True)), source
            # A NaN that the parameters produce, as in 0 / 0, is not counted as a gap.
            assert not np.any(missing & ~np.isnan(wanted_values)), source
            if values.dtype == bool or not any(sign in source for sign in ("/", "%", "div")):
                np.testing.assert_array_equal(missing, np.isnan(wanted_values), source)
        values = np.where(missing, np.nan, values).astype(complex)
        np.testing.assert_allclose(values, wanted_values, 1e-6, 1e-12, err_msg=source, strict=True)
        if np.asarray(derivatives).dtype.kind in "fc" and "float32" not in source:
            smooth = np.isfinite(derivatives) & (abs(differences) < 1e3)
            assert np.allclose(np.asarray(derivatives)[smooth], differences[smooth], 1e-4, 1e-5), (
                source
            )


@pytest.mark.sampled("data")
@pytest.mark.parametrize("data", SAMPLES)
@pytest.mark.parametrize("group", COMPARED)
@pytest.mark.core
def test_accepted_expressions_give_what_pandas_does(group, data):
    assert_as_in_pandas(COMPARED[group], SAMPLES[data])


def test_every_accepted_kind_of_argument_is_compared_with_pandas(monkeypatch):
    seen, check = set(), arguments.check

    def recording(name, given, shown):
        seen.add((name,))
        seen.update((name, key, arguments.kind_of(value)) for key, value in given.items())
        check(name, given, shown)

    def f(p):
        scope = names(p, SAMPLES["plain"])
        for source in itertools.chain(*COMPARED.values()):
            eval(source, scope)

    monkeypatch.setattr(arguments, "check", recording)
    with patched_pandas():
        jax.make_jaxpr(f)(P)
    allowed = {(name,) for name in arguments.ALLOWED}
    for name, parameters in arguments.ALLOWED.items():
        allowed |= {(name, key, kind) for key, kinds in parameters.items() for kind in kinds}
    assert sorted(allowed - seen) == []


@pytest.mark.core
def test_other_expressions_are_refused_by_operation_and_argument():
    def f(p):
        scope = names(p, SAMPLES["nullable"])
        for source, words in REFUSED.items():
            try:
                message = f"It gave {eval(source, scope)}."
            except TableError as error:
                message = str(error)
            assert words in message, source

    with patched_pandas():
        jax.make_jaxpr(f)(P)


@pytest.mark.core
def test_calls_that_only_arrays_take_give_what_numpy_does():
    scope = names(P, SAMPLES["plain"])
    arrays = scope | {name: scope[name].to_numpy() for name in "rf"}
    for source, found in zip(AS_ARRAYS, evaluated(AS_ARRAYS, SAMPLES["plain"]), strict=True):
        with pytest.raises((TypeError, ValueError, LookupError, pd.errors.InvalidIndexError)):
            eval(source, scope)
        np.testing.assert_allclose(found[1], eval(source, arrays), 1e-12, err_msg=source)


@pytest.mark.sampled("takes_logarithm")
@pytest.mark.parametrize("takes_logarithm", [False, True])
@pytest.mark.core
def test_gaps_leave_the_gradient_of_a_chain_of_operations_finite(takes_logarithm):
    def f(p, d):
        # Handing a column to a jitted function makes jqn turn all of them into tracers.
        xp = np if isinstance(p, np.ndarray) else jnp
        total = xp.sum(xp.log(d["k"])) if takes_logarithm else 0
        r, frame = (d.c + 1) ** p[0] - p[1] * d.a, d[["a", "c"]] * p
        total += (r.clip(0, 5).shift().cumsum() / r.std()).sum() + (r * (r > 2)).mean()
        total += frame.std(axis=1).sum() + frame.mean(axis=1).max() + r.dropna().prod()
        return total + r.sub(d.k).loc[d.b > 0].fillna(p[0]).var(ddof=0)

    for frame in (SAMPLES["gaps"], SAMPLES["nullable"]):
        value, grad = traced(f, frame)
        derivatives = [(f(P + h, frame) - f(P - h, frame)) / 2e-6 for h in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(value, f(P, frame), 1e-12)
        np.testing.assert_allclose(grad, derivatives, 1e-6)


@pytest.mark.parametrize(
    "select", [lambda r: r[lambda r: r < 20], lambda r: r.to_frame("r").loc[pd.col("r") < 20].r]
)
def test_a_selection_by_value_is_refused_by_run_and_solved_on_the_host_by_scipy(select):
    def f(p):
        return (select(pd.Series([1.0, 2, 3, 50, 60, 70]) - p[0]) ** 2).sum()

    with pytest.raises(TypeError, match="with the argument `key`"):
        jqn.bfgs.run(f, np.zeros(1))
    found = jqn.scipy.minimize(f, np.zeros(1))
    assert found.evaluated_by == "host"
    assert_close(found.x, np.array([2.0]), 1e-6)


@pytest.mark.parametrize("data", ["gaps", "nullable"])
def test_without_a_trace_a_result_is_a_pandas_object_with_the_same_gaps(data):
    def f(p, d):
        return ((p[0] * d.a > 0.5) * p[1] + (p[0] * 0 + 1) ** d.c).mean()

    with patched_pandas():
        found = f(jnp.asarray(P), SAMPLES[data])
    np.testing.assert_allclose(found, f(P, SAMPLES[data]), 1e-12)


def test_a_gap_in_an_arrow_column_stays_one_in_a_power():
    pytest.importorskip("pyarrow")
    frame = SAMPLES["gaps"].astype({"a": "float64[pyarrow]"})
    assert_as_in_pandas(["r**0", "one**d.a", "f**0", "m.mean()"], frame)


def test_dropna_goes_by_the_gaps_of_the_data_even_where_a_power_fills_them():
    """The length of a result cannot depend on the parameters, and a fit may start from ones."""
    found = evaluated(["(one**d.a).dropna()"], SAMPLES["gaps"])[0]
    assert found[0][0].equals(SAMPLES["gaps"].a.dropna().index)


def test_a_change_in_place_to_a_column_that_is_a_tracer_is_refused():
    def f(p, d):
        column = d.a * 2
        column.fillna(1, inplace=True)
        return jnp.sum(jnp.log(d.k)) + (p[0] * column).sum()

    with pytest.raises(TypeError, match=r"`.fillna\(\)`, which changes a table in place"):
        traced(f, SAMPLES["gaps"])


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


def test_std_of_a_column_has_pandas_meaning_in_a_solve():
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
@pytest.mark.sampled("f", "wanted")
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
@pytest.mark.sampled("source")
def test_arithmetic_on_data_alone_never_changes(source):
    def of_data(d, weight):
        return eval(source, {"np": np, "pd": pd, "d": d, "W": weight})

    weight = jnp.asarray(2.0)
    found = traced(lambda p, d: p[0] * of_data(d, weight) + jnp.log(d.g + 1).sum() * 0, FRAME)
    assert_close(found[1][0], float(of_data(FRAME, 2.0)), 1e-12)


def test_another_thread_sees_pandas_as_it_is():
    def record_pandas():
        methods = pd.Series.__mul__, pd.DataFrame.__getitem__, pd.Index.__radd__
        hooks = (
            hasattr(X, "__jax_array__"),
            "__jax_array__" in dir(X),
            hasattr(X.index, "__getattr__"),
        )
        seen.append((methods, hooks, type(FRAME["t"]), type(X * jnp.ones(4))))

    def f(p):
        thread = threading.Thread(target=record_pandas)
        thread.start()
        thread.join()
        return jnp.sum(p[0] * jnp.log(FRAME["t"]))

    seen = []
    record_pandas()
    traced(f)
    record_pandas()
    assert len(seen) > 4 and all(view == seen[0] for view in seen)
