"""`nan_policy="omit"` on traced data gives each curve what SciPy gives it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jqn
from tests.helpers import assert_close, central_difference

pytestmark = pytest.mark.usefixtures("lenient")
RNG = np.random.default_rng(0)
T = np.linspace(0.2, 3, 10)
XS = np.where(RNG.random((6, 10)) < 0.15, np.nan, T)
YS = np.where(RNG.random((6, 10)) < 0.2, np.nan, 2 * np.exp(-T) + 0.02 * RNG.normal(size=(6, 10)))
GAPS = np.isnan(XS + YS)
VECTORS = np.where(GAPS, np.nan, 0.1 + T)
CORRELATED = 0.01 * 0.5 ** np.abs(np.subtract.outer(range(10), range(10)))
MATRICES = np.where(GAPS[:, :, None] | GAPS[:, None, :], np.nan, CORRELATED)
ours = functools.partial(jqn.scipy.curve_fit, nan_policy="omit")
theirs = functools.partial(scipy.optimize.curve_fit, nan_policy="omit", ftol=1e-14, xtol=1e-14)


def decay(t, a, k, xp=jnp):
    """A decay from `t[0]`, so that its value depends on which point is the first to be kept."""
    return a * xp.exp(-k * (t - t[0]))


def jacobian(t, a, k):
    return jnp.stack([decay(t, 1, k), (t[0] - t) * decay(t, a, k)], axis=1)


on_host = functools.partial(decay, xp=np)


@pytest.mark.parametrize(
    ("sigmas", "options"),
    [
        (VECTORS, {}),
        (MATRICES, {"jac": jacobian}),
        pytest.param(MATRICES, {"absolute_sigma": True}, marks=pytest.mark.thorough),
        pytest.param(
            None, {"method": "trf", "loss": "soft_l1", "f_scale": 0.02}, marks=pytest.mark.thorough
        ),
    ],
)
def test_each_curve_gets_scipys_result(sigmas, options):
    popt, pcov = jax.vmap(lambda x, y, s: ours(decay, x, y, (1, 1), s, **options))(XS, YS, sigmas)
    for i in range(len(XS)):
        sigma = None if sigmas is None else sigmas[i]
        wanted = theirs(on_host, XS[i], YS[i], (1, 1), sigma, **options)
        assert_close((popt[i], pcov[i]), wanted, 0, 1e-4)


def test_intervals_cover_short_curves_and_too_few_points_give_nan():
    rng = np.random.default_rng(1)
    counts = np.append([0, 1, 2], rng.integers(4, 8, 2_000))[:, None]
    kept = rng.random((len(counts), 10)).argsort() < counts
    curves = np.where(kept, 1 + 2 * T + 0.1 * rng.normal(size=kept.shape), np.nan)
    popt, pcov = jqn.batched(lambda y: ours(lambda t, a, b: a + b * t, T, y))(curves)
    assert np.isnan(popt[:2]).all() and np.isfinite(popt[2]).all() and np.isinf(pcov[2]).all()
    widths = scipy.stats.t.ppf(0.975, counts[3:] - 2) * np.diagonal(pcov[3:], 0, 1, 2) ** 0.5
    assert_close(np.mean(np.abs(np.asarray(popt[3:]) - [1, 2]) <= widths, axis=0), 0.95, 0.015)


def test_no_gap_reaches_a_derivative():
    def rate(fit, model, x, y, sigma):
        return fit(model, x, y, (1, 1), sigma)[0][1]

    data = [XS[0], YS[0], VECTORS[0]]
    assert np.isnan(XS[0]).any() and np.isnan(YS[0]).any()
    found = jax.jit(jax.grad(functools.partial(rate, ours, decay), (0, 1, 2)))(*data)
    for i, gradient in enumerate(found):

        def moved(v, i=i):
            return rate(theirs, on_host, *data[:i], v, *data[i + 1 :])

        assert_close(gradient, central_difference(moved, data[i], 1e-3), 1e-4)


def test_a_model_that_padding_would_change_gives_no_numbers():
    def centred(t, a, b):
        return a + b * (t - t.mean())

    popt, _ = jax.vmap(lambda y: ours(centred, T, y))(np.stack([T, np.where(T < 1, np.nan, T)]))
    assert_close(popt, np.array([[T.mean(), 1], [np.nan, np.nan]]), 1e-8)
    with pytest.raises(ValueError, match="any number of points"):
        jax.eval_shape(lambda y: ours(lambda t, a: a * t * T, T, y), YS[0])


def test_every_datum_counts_as_in_scipy():
    x, y = np.arange(5.0), np.array([0, 1.1, 1.9, 3.2, 7])
    sigma = np.array([1, 1, 1, 1, np.inf])
    wanted = scipy.optimize.curve_fit(lambda x, a: a * x, x, y, sigma=sigma)
    fit = functools.partial(jqn.scipy.curve_fit, lambda x, a: a * x, x, sigma=sigma)
    for found in (fit(y), jax.jit(fit)(y), fit(y, jac=lambda x, a: x)):
        assert_close(found, wanted, 0, 1e-6)
