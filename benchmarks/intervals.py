"""Fits with profile intervals for all their parameters, beside iminuit's."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jqn
from benchmarks import editing, report
from benchmarks.timing import Plain, duration, race

_EXPERIMENTS, _BY_IMINUIT = 2_000, 200
_T = np.linspace(0, 5, 50)


class Experiment(NamedTuple):
    curve: Callable  # of the array module and the parameters
    truth: np.ndarray
    lower: np.ndarray
    is_counted: bool  # The data are Poisson counts. Otherwise they have normal errors of 1.

    def nll(self, xp: Any, p: Any, y: Any) -> Any:
        mean = self.curve(xp, *p)
        return xp.sum(mean - y * xp.log(mean)) if self.is_counted else xp.sum((mean - y) ** 2) / 2

    def data(self) -> np.ndarray:
        mean, rng = self.curve(np, *self.truth), np.random.default_rng(0)
        draw = rng.poisson if self.is_counted else rng.normal
        return draw(mean, size=(_EXPERIMENTS, _T.size)).astype(float)


def _peak(xp: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * xp.exp(-(((_T - centre) / width) ** 2) / 2)


EXPERIMENTS = {
    "a decay, chi-square, 3 parameters": Experiment(
        lambda xp, a, k, c: a * xp.exp(-k * _T) + c,
        np.array([12, 1.2, 2]),
        np.array([-np.inf, 0, -np.inf]),
        is_counted=False,
    ),
    "a peak in counts, 4 parameters": Experiment(
        lambda xp, a, m, w, b: _peak(xp, a, m, w) + b,
        np.array([30, 2.5, 0.4, 5]),
        np.array([0, -np.inf, 0.01, 0.01]),
        is_counted=True,
    ),
    "a peak on a decay in counts, 5 parameters": Experiment(
        lambda xp, a, m, w, b, k: _peak(xp, a, m, w) + b * xp.exp(-k * _T),
        np.array([30, 2.5, 0.4, 40, 0.5]),
        np.array([0, -np.inf, 0.01, 0.01, -np.inf]),
        is_counted=True,
    ),
}


def _by_jqn(experiment: Experiment, y: Any) -> tuple:
    nll, bounds = functools.partial(experiment.nll, jnp), (experiment.lower, None)
    fit = jqn.lbfgsb.run(nll, 1.1 * experiment.truth, (y,), bounds=bounds)
    found = jqn.uncertainty.profile_likelihood(nll, fit.x, (y,), bounds).interval()
    return found.lower, found.upper, found.valid & fit.success


def _by_iminuit(experiment: Experiment, data: np.ndarray) -> list[np.ndarray]:
    from iminuit import Minuit

    rows = []
    for y in data[:_BY_IMINUIT]:
        fit = Minuit(functools.partial(experiment.nll, np, y=y), 1.1 * experiment.truth)
        fit.errordef, fit.limits = Minuit.LIKELIHOOD, [(low, None) for low in experiment.lower]
        errors = list(fit.migrad().minos().merrors.values())
        lower, upper = np.array(fit.values) + [[e.lower for e in errors], [e.upper for e in errors]]
        rows.append((lower, upper, all(e.is_valid for e in errors)))
    return list(map(np.array, zip(*rows, strict=True)))


def _batch_row(experiment: Experiment) -> list[str]:
    solvers = {
        "jqn": Plain(jqn.batched(functools.partial(_by_jqn, experiment))),
        "iminuit": Plain(functools.partial(_by_iminuit, experiment)),
    }
    ours, theirs = race(solvers, experiment.data(), rounds=3).values()
    (lower, upper, valid), peer_seconds = ours.output, theirs.seconds * _EXPERIMENTS / _BY_IMINUIT
    ends, both = np.array([lower, upper])[:, :_BY_IMINUIT], valid[:_BY_IMINUIT] & theirs.output[2]
    difference = (np.abs(ends - theirs.output[:2]) / (ends[1] - ends[0]))[:, both].max()
    return [
        f"**{peer_seconds / ours.seconds:.0f}×**",
        f"{duration(ours.seconds)}, {valid.mean():.1%}, {ours.compile_seconds:.1f} s",
        f"{duration(peer_seconds)}, {theirs.output[2].mean():.1%}",
        f"{difference:.2%}",
        f"{np.mean((lower < experiment.truth) & (experiment.truth < upper)):.1%}",
    ]


def _seconds_for(model: editing.Model) -> tuple[float, bool]:
    y = model.curve(np, editing.TIMES, *model.truth)
    y = y + editing.NOISE * np.random.default_rng(0).normal(size=y.size)

    def residuals(p: Any) -> Any:
        return model.curve(jnp, editing.TIMES, *p) - y

    x, start = jqn.least_squares.run(residuals, np.array(model.truth, float)).x, time.perf_counter()
    is_valid = bool(jqn.uncertainty.profile_residuals(residuals, x).interval().valid)
    return time.perf_counter() - start, is_valid


def run() -> None:
    seconds, valid = np.transpose(list(map(_seconds_for, editing.MODELS)))
    is_edit = np.diff([len(model.truth) for model in editing.MODELS], prepend=0) == 0
    header = ["first model of its size", "an edited model: median", "slowest", "valid of 8"]
    figures = seconds[~is_edit].mean(), np.median(seconds[is_edit]), seconds[is_edit].max()
    report.table("intervals-editing", header, [[*map(duration, figures), int(valid.sum())]])

    header = ["experiment", "speed-up", "jqn: time, valid, compile", "iminuit: time, valid"]
    rows = [[name, *_batch_row(experiment)] for name, experiment in EXPERIMENTS.items()]
    report.table("intervals", [*header, "difference", "coverage"], rows)
