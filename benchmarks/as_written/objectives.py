"""Calls of `minimize`."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import integrate, linalg, sparse, special, stats

from benchmarks.as_written.case import Call, case

minimize = functools.partial(Call, "minimize")


def survey(rng: Generator, n: int = 80) -> pd.DataFrame:
    age, dose = rng.integers(20, 70, n), rng.uniform(0, 5, n).astype(np.float32)
    site = rng.choice(list("abc"), n)
    score = 3 + 0.1 * age - 0.8 * dose + (site == "b") + rng.normal(size=n)
    columns = {"age": age, "dose": dose, "site": site, "score": score}
    return pd.DataFrame(columns, index=rng.permutation(n) + 100)


@case
def normal_in_a_try(rng: Generator) -> Call:
    data = rng.normal(3, 2, 100)

    def f(p: Any) -> Any:
        try:
            return -stats.norm.logpdf(data, p[0], np.exp(p[1])).sum()
        except Exception:
            return 1e10

    return minimize(f, [0, 0])


@case
def penalty_in_a_try(rng: Generator) -> Call:
    target = rng.uniform(1, 2, 3)

    def f(x: Any) -> Any:
        try:
            extra = math.sinh(x[2]) * 0.5
        except TypeError:
            extra = 0.0
        return ((x[:2] - target[:2]) ** 2).sum() + x[2] ** 2 + extra

    return minimize(f, np.zeros(3))


@case
def gamma_with_bounds(rng: Generator) -> Call:
    data = rng.gamma(2.5, 3, 200)
    bounds = [(1e-6, None)] * 2
    return minimize(
        lambda p: -stats.gamma.logpdf(data, p[0], scale=p[1]).sum(), [1, 1], bounds=bounds
    )


@case
def weibull_with_censoring(rng: Generator) -> Call:
    life = 1000 * rng.weibull(1.7, 150)
    failed, hours = life < 1200, np.minimum(life, 1200)

    def f(p: Any) -> Any:
        law = stats.weibull_min(np.exp(p[0]), scale=np.exp(p[1]))
        return -law.logpdf(hours[failed]).sum() - law.logsf(hours[~failed]).sum()

    return minimize(f, [0, 6])


@case
def infinite_outside_its_domain(rng: Generator) -> Call:
    data = rng.beta(2, 5, 100)

    def f(p: Any) -> Any:
        if min(p) <= 0:
            return np.inf
        return -np.sum(stats.beta(*p).logpdf(data))

    return minimize(f, [1.5, 3.0])


@case
def student_returns(rng: Generator) -> Call:
    returns = pd.Series(0.01 * rng.standard_t(4, 300), pd.bdate_range("2021-01-04", periods=300))

    def f(p: Any) -> Any:
        return -stats.t.logpdf(returns, np.exp(p[0]), p[1], np.exp(p[2])).sum()

    return minimize(f, [1.5, 0, -4])


@case
def negative_binomial_counts(rng: Generator) -> Call:
    counts = rng.negative_binomial(3, 0.3, 200).astype(np.int16)

    def f(p: Any, k: Any) -> Any:
        return -stats.nbinom.logpmf(k, np.exp(p[0]), special.expit(p[1])).sum()

    return minimize(f, [0, 0], args=(counts,))


@case
def mixture_that_edits_x(rng: Generator) -> Call:
    data = np.append(rng.normal(-2, 1, 120), rng.normal(3, 0.7, 80))

    def f(p: Any) -> Any:
        p[2:4] = np.exp(p[2:4])
        p[4] = special.expit(p[4])
        parts = stats.norm.pdf(data[:, None], p[:2], p[2:4])
        return -np.log(parts @ [p[4], 1 - p[4]]).sum()

    return minimize(f, [-1, 2, 0, 0, 0])


@case
def sorted_in_place(rng: Generator) -> Call:
    targets = np.sort(rng.uniform(0, 9, 3))

    def f(x: Any) -> Any:
        x.sort()
        return ((x - targets) ** 2).sum() + 0.1 * x[0] ** 2

    return minimize(f, [5.0, 3.0, 1.0])


@case
def rescaled_in_place(rng: Generator) -> Call:
    centre = rng.normal(size=3)

    def f(x: Any) -> Any:
        alias = x
        x *= 3
        return ((alias - centre) ** 2).sum()

    return minimize(f, np.zeros(3))


@case
def logistic_on_a_frame(rng: Generator) -> Call:
    table = survey(rng)
    table["well"] = table.score + rng.normal(size=80) > table.score.median()

    def f(b: Any, d: Any) -> Any:
        z = b[0] + b[1] * d.age + b[2] * d.dose
        return np.logaddexp(0, z).sum() - z[d.well].sum()

    return minimize(f, np.zeros(3), args=(table,))


@case
def columns_aligned_by_label(rng: Generator) -> Call:
    table = survey(rng)
    score = table.score.sort_values()
    return minimize(lambda p: ((p[0] + p[1] * table.age - score) ** 2).sum(), [0, 0])


@case
def missing_values_skipped(rng: Generator) -> Call:
    table = survey(rng)
    table.loc[table.index[::7], "score"] = np.nan
    return minimize(lambda p: ((p[0] + p[1] * table.dose - table.score) ** 2).mean(), [1, 1])


@case
def nullable_integers(rng: Generator) -> Call:
    table = survey(rng).astype({"age": "Int64"})
    table.loc[table.index[::9], "age"] = pd.NA
    return minimize(lambda p: ((p[0] + p[1] * table.age - table.score) ** 2).sum(), [0, 0])


@case
def group_effects_by_map(rng: Generator) -> Call:
    table = survey(rng)

    def f(p: Any) -> Any:
        effect = table.site.map(dict(zip("abc", p[:3], strict=True)))
        return (table.score - effect - p[3] * table.dose).pow(2).sum()

    return minimize(f, np.zeros(4))


@case
def writes_a_column(rng: Generator) -> Call:
    table = survey(rng)

    def f(p: Any) -> Any:
        table["error"] = (table.score - p[0] - p[1] * table.age) ** 2
        return table.groupby("site").error.mean().sum()

    return minimize(f, [0, 0])


@case
def smoothing_weight(rng: Generator) -> Call:
    level = pd.Series(rng.normal(size=200).cumsum() + 2 * rng.normal(size=200))

    def f(p: Any) -> Any:
        return ((level - level.ewm(alpha=p[0]).mean().shift()) ** 2).mean()

    return minimize(f, [0.9], bounds=[(0.01, 1)])


@case
def spread_with_pandas_std(rng: Generator) -> Call:
    prices = pd.DataFrame(rng.normal(size=(12, 2)).cumsum(axis=0), columns=["a", "b"])
    return minimize(lambda p: (prices.a - p[0] * prices.b).std() + 0.1 * p[0] ** 2, [0.0])


@case
def integer_steps_and_a_large_offset(rng: Generator) -> Call:
    t = np.arange(50, dtype=np.int32)
    y = 1e6 + 2.123456789 * t / 50 + 1e-3 * rng.normal(size=50)
    return minimize(lambda p, t: ((p[0] + p[1] * (t / 50) - y) ** 2).sum(), [0, 0], args=(t,))


@case
def populations_beyond_int32(rng: Generator) -> Call:
    people = rng.integers(3e9, 8e9, 6)
    use = 0.7 * people / 1e9 + 0.01 * rng.normal(size=6)
    return minimize(lambda p, n: ((p[0] * (n / 1e9) - use) ** 2).sum(), [1], args=(people,))


@case
def bytes_of_an_image(rng: Generator) -> Call:
    dark = rng.integers(0, 120, (8, 8), np.uint8)
    light = (1.8 * dark + 11 + rng.normal(size=(8, 8))).astype(np.uint8)
    return minimize(lambda p, a, b: ((p[0] * a + p[1] - b) ** 2).mean(), [1, 0], args=(dark, light))


@case
def float32_design(rng: Generator) -> Call:
    rows = rng.normal(size=(60, 4)).astype(np.float32)
    y = (rows @ [1, -2, 0.5, 3] + 1e3 + rng.normal(size=60)).astype(np.float32)
    return minimize(lambda w: ((rows @ w[1:] + w[0] - y) ** 2).mean(), np.zeros(5))


@case
def computed_in_float32(rng: Generator) -> Call:
    rows = rng.normal(size=(60, 3)).astype(np.float32)
    y = (rows @ [1, -2, 0.5] + rng.normal(size=60)).astype(np.float32)
    return minimize(lambda w: float(np.mean((rows @ w.astype(np.float32) - y) ** 2)), np.ones(3))


@case
def model_that_keeps_its_weights(rng: Generator) -> Call:
    class Ridge:
        def __init__(self) -> None:
            self.rows, self.y, self.history = rng.normal(size=(30, 3)), rng.normal(size=30), []

        def loss(self, w: Any) -> Any:
            self.w = w
            self.history.append(((self.rows @ self.w - self.y) ** 2).sum() + self.w @ self.w)
            return self.history[-1]

    return minimize(Ridge().loss, np.zeros(3))


@case
def keeps_a_running_total(rng: Generator) -> Call:
    @dataclasses.dataclass(slots=True)
    class Bowl:
        centre: np.ndarray
        total: float = 0.0

        def __call__(self, x: Any) -> Any:
            value = ((x - self.centre) ** 4).sum() + x @ x
            self.total += value
            return value

    return minimize(Bowl(rng.normal(size=3)), np.zeros(3))


@case
def remembers_the_best(rng: Generator) -> Call:
    centre, log = rng.normal(size=2), {"best": np.inf}

    def f(x: Any) -> Any:
        log["last"] = value = (x - centre) @ (x - centre) + x[0] ** 4
        if value < log["best"]:
            log["best"] = value
        return value

    return minimize(f, [2, 2])


@case
def cached_by_tuple(rng: Generator) -> Call:
    centre = rng.normal(size=2)

    @functools.cache
    def energy(a: float, b: float) -> float:
        return (a - centre[0]) ** 2 + 3 * (b - a * centre[1]) ** 2 + 1

    return minimize(lambda x: energy(*x), [0, 0])


@case
def branches_on_type(rng: Generator) -> Call:
    centre = rng.uniform(1, 2, 2)

    def f(x: Any) -> Any:
        weight = 0.5 if isinstance(x, np.ndarray) else 0.0
        return ((x - centre) ** 2).sum() + weight * (x @ x)

    return minimize(f, np.zeros(2))


@case
def lists_and_math(rng: Generator) -> Call:
    towns = rng.uniform(0, 10, (9, 2)).tolist()
    return minimize(lambda x: sum(math.dist(x, town) for town in towns), [0, 0])


@case
def starts_on_a_town(rng: Generator) -> Call:
    towns = np.vstack([[0, 0], rng.uniform(1, 10, (8, 2))])
    return minimize(lambda x: (((towns - x) ** 2).sum(axis=1) ** 0.5).sum(), [0, 0])


@case
def huber_by_masks(rng: Generator) -> Call:
    t = np.linspace(0, 1, 60)
    y = 2 - 3 * t + 0.2 * rng.standard_t(2, 60)

    def f(p: Any) -> Any:
        r = abs(p[0] + p[1] * t - y)
        return (r[r < 0.3] ** 2).sum() / 2 + (0.3 * r[r >= 0.3] - 0.045).sum()

    return minimize(f, [0, 0])


@case
def masked_array(rng: Generator) -> Call:
    y = np.ma.masked_greater(np.append(rng.normal(4, 1, 40), [999, 999]), 100)
    return minimize(lambda p: ((y - p[0]) ** 2).sum(), [0])


@case
def garch_in_a_loop(rng: Generator) -> Call:
    shocks, level = [], 1.0
    for z in rng.normal(size=300):
        shocks.append(z * level**0.5)
        level = 0.2 + 0.25 * shocks[-1] ** 2 + 0.55 * level

    def f(p: Any) -> Any:
        variance = np.ones(300)
        for i in range(1, 300):
            variance[i] = p[0] + p[1] * shocks[i - 1] ** 2 + p[2] * variance[i - 1]
        return np.sum(np.log(variance) + np.square(shocks) / variance)

    return minimize(f, [0.2, 0.2, 0.5], bounds=[(1e-4, 5), (0, 1), (0, 0.99)])


@case
def process_that_catches_a_failed_factor(rng: Generator) -> Call:
    t = np.sort(rng.uniform(0, 10, 30))
    y = np.sin(t) + 0.2 * rng.normal(size=30)

    def f(p: Any) -> Any:
        height, width, noise = np.exp(p)
        kernel = height * np.exp(-(np.subtract.outer(t, t) ** 2) / width) + noise * np.eye(30)
        try:
            factor = linalg.cho_factor(kernel)
        except (linalg.LinAlgError, ValueError):
            return 1e25
        return y @ linalg.cho_solve(factor, y) / 2 + np.log(np.diag(factor[0])).sum()

    return minimize(f, [0, 0, -2], method="L-BFGS-B")


@case
def epidemic_by_odeint(rng: Generator) -> Call:
    days = np.arange(40)

    def infected(p: Any) -> Any:
        def rates(y: Any, _: float) -> list:
            return [-p[0] * y[0] * y[1], p[0] * y[0] * y[1] - p[1] * y[1]]

        return 1000 * integrate.odeint(rates, [0.99, 0.01], days)[:, 1]

    cases = rng.poisson(infected([0.5, 0.15]))
    bounds = [(0.01, 2)] * 2
    return minimize(lambda p: np.mean((infected(p) - cases) ** 2), [0.4, 0.2], bounds=bounds)


@case
def sparse_with_its_gradient(rng: Generator) -> Call:
    y = np.sin(np.linspace(0, 3, 40)) + 0.1 * rng.normal(size=40)
    steps = sparse.diags([-1.0, 1.0], [0, 1], (39, 40)).tocsr()

    def f(x: Any) -> Any:
        rough = steps @ x
        return (x - y) @ (x - y) + 5 * rough @ rough, 2 * (x - y) + 10 * steps.T @ rough

    return minimize(f, np.zeros(40), jac=True, method="L-BFGS-B")


@case
def bond_length_in_metres(rng: Generator) -> Call:
    size = rng.uniform(3e-10, 4e-10)
    return minimize(lambda r: 4 * ((size / r[0]) ** 12 - (size / float(r[0])) ** 6), [1.3 * size])


@case
def onset_as_a_timestamp(rng: Generator) -> Call:
    t = pd.date_range("2024-03-01", periods=90, freq="h").as_unit("s").astype("int64").to_numpy()
    y = special.expit((t - t[50]) / 2e4) + 0.02 * rng.normal(size=90)
    return minimize(lambda p: np.sum((special.expit((t - p[0]) / p[1]) - y) ** 2), [t[40], 3e4])


@case
def portfolio_on_a_frame(rng: Generator) -> Call:
    returns = pd.DataFrame(rng.normal(0.05, [0.1, 0.2, 0.15, 0.3], (60, 4)), columns=list("wxyz"))
    rows = [
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: (returns @ w).mean() - returns.mean().median()},
    ]
    call = {"bounds": [(0, 1)] * 4, "constraints": rows}
    return minimize(lambda w: (returns @ w).var(), np.full(4, 0.25), **call)


@case
def entropy_of_a_die(rng: Generator) -> Call:
    mean = rng.uniform(4, 5)
    rows = [{"type": "eq", "fun": lambda p: [sum(p) - 1, p @ range(1, 7) - mean]}]
    call = {"bounds": [(0, 1)] * 6, "constraints": rows, "tol": 1e-12}
    return minimize(lambda p: -special.entr(p).sum(), np.full(6, 1 / 6), **call)


@case
def ball_from_its_centre(rng: Generator) -> Call:
    far = 3 + rng.uniform(size=3)
    rows = [{"type": "ineq", "fun": lambda x: 1 - (x @ x) ** 0.5}]
    return minimize(lambda x: (x - far) @ (x - far), np.zeros(3), constraints=rows, tol=1e-12)


@case
def one_parameter_too_few(rng: Generator) -> Call:
    c = rng.normal(size=3)
    return minimize(lambda x: sum((x[i] - c[i]) ** 2 for i in range(3)), [0, 0])


@case
def adds_to_integers(rng: Generator) -> Call:
    counts = rng.poisson(5, 10)

    def f(p: Any) -> Any:
        expected = np.zeros_like(counts)
        expected += p[0]
        return ((expected - counts) ** 2).sum()

    return minimize(f, [1.0])


@case
def forgets_to_sum(rng: Generator) -> Call:
    y = rng.normal(size=5)
    return minimize(lambda p: (p[0] - y) ** 2, [0.0])


@case
def misspelt_column(rng: Generator) -> Call:
    table = survey(rng)
    return minimize(lambda p: ((p[0] - table.scores) ** 2).sum(), [0.0])
