"""Each script in `examples/` runs and gives the result that it describes."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from jax.flatten_util import ravel_pytree
from sklearn.linear_model import LogisticRegression

from examples import (
    adam_then_lbfgs,
    decay_maps,
    equilibria,
    fit_with_errors,
    global_fit,
    lasso_path,
    learn_from_portfolios,
    logistic_regression,
    outside_program,
    physics_informed,
    profile_intervals,
    solve_as_layer,
    tune_regularisation,
)
from tests.helpers import assert_close, central_difference, lane

pytestmark = pytest.mark.usefixtures("lenient")


def test_logistic_regression_agrees_with_scikit_learn(capsys):
    example = logistic_regression
    example.main()
    printed = capsys.readouterr().out
    assert "1000 problems" in printed
    assert not any(failure in printed for failure in ("MAX_", "FAILED"))

    counts = example.bootstrap_counts(3)
    fits = jax.vmap(example.fit, (0, None))(counts, 2.0)
    for i, weights in enumerate(counts):
        model = LogisticRegression(C=1 / 2.0, solver="newton-cholesky", tol=1e-12)
        model.fit(*example.train, sample_weight=weights)
        assert_close(lane(fits.x, i), {"w": model.coef_[0], "b": model.intercept_[0]}, 1e-8)
    derivative = central_difference(lambda p: example.validation_loss(float(p)), 1.0, 1e-4)
    assert_close(float(printed.split()[-1]), derivative, 1e-6)


def test_tune_regularisation_lowers_the_error():
    result, errors = tune_regularisation.main()
    assert result.success
    assert errors["after"] < errors["before"]


def test_solve_as_layer_learns_where_the_signals_jump():
    strengths, losses = solve_as_layer.main()
    assert losses[-1] < losses[0] / 2
    assert np.argmin(strengths) == 7  # where the signals jump


def test_lasso_path_runs_from_all_features_to_none(tmp_path):
    path = lasso_path.main(tmp_path / "path.png")
    assert path.success.all()
    assert np.count_nonzero(path.x["w"], axis=1)[[0, -1]].tolist() == [10, 0]


def test_physics_informed_ends_with_a_fifth_of_the_baselines_error(tmp_path, optimised):
    ours, theirs = physics_informed.main(tmp_path / "error.png", rounds=3).values()
    assert ours[-1, 1] < theirs[-1, 1] / 5


def test_adam_then_lbfgs_improves_on_adam():
    (adam_loss, _), (loss, accuracy) = adam_then_lbfgs.main().values()
    assert loss < 0.8 * adam_loss
    assert accuracy > 0.9


def test_outside_program_finds_scipys_fit_and_resumes_from_its_file(tmp_path):
    result = outside_program.main(tmp_path / "tea.npz")
    ticks, readings = np.array([500, 1000, 2000, 4000]), [72.4, 58.9, 41.7, 26.9]
    expected = scipy.optimize.curve_fit(
        lambda k, rate, room: room + (90 - room) * (1 - rate / 100) ** k, ticks, readings, [0.1, 10]
    )[0]
    assert result.success
    assert_close(result.x, expected, 0, 1e-5)
    assert outside_program.main(tmp_path / "tea.npz").n_evals == result.n_evals


def test_fit_with_errors_agrees_with_curve_fit(tmp_path):
    example, found = fit_with_errors, fit_with_errors.main(tmp_path / "fit.png")
    popt, pcov = scipy.optimize.curve_fit(
        lambda t, a, b: a * (t / 1000) ** b, example.income, example.food, [500, 1], example.income
    )
    assert_close((list(found.x.values()), found.covariance), (list(popt), pcov), 0, 1e-4)


def test_global_fit_has_the_errors_of_the_dense_covariance():
    shared, local = global_fit.main(n_pixels=170)
    flat, unravel = ravel_pytree(local.x["parameters"])
    seen = global_fit.simulate(170)[1]
    residuals = jax.jit(lambda v: global_fit.residuals(unravel(v), seen).ravel())
    r, jacobian = np.asarray(residuals(flat)), np.asarray(jax.jit(jax.jacfwd(residuals))(flat))
    variances = np.diag(np.linalg.inv(jacobian.T @ jacobian)) * (r @ r) / (r.size - flat.size)
    assert shared.valid and local.valid
    assert_close(local.stderr["parameters"], unravel(variances**0.5), 0, 1e-6)
    assert_close(shared.stderr["lifetimes"], variances[-2:] ** 0.5, 0, 1e-6)
    assert (abs(shared.x["lifetimes"] - global_fit.LIFETIMES) < 3 * variances[-2:] ** 0.5).all()


def test_profile_intervals_finds_the_fit_of_statsmodels(tmp_path):
    example, found = profile_intervals, profile_intervals.main(tmp_path / "profiles.png")
    design = sm.add_constant(np.log(example.population / 10_000))
    level, power, dispersion = sm.NegativeBinomial(example.counts, design).fit(disp=0).params
    expected = {"per 10,000": np.exp(level), "power": power, "dispersion": dispersion}
    assert found.valid
    assert_close(found.x, expected, 0, 1e-3)


def test_equilibria_agree_with_a_search_in_the_free_ligand():
    def free_metal(log_constants, total):
        def shares(log_ligand):
            return 10 ** np.cumsum([0, *(log_constants + log_ligand)])

        def excess(log_ligand):
            bound = np.arange(4) @ shares(log_ligand) / shares(log_ligand).sum()
            return 10**log_ligand + equilibria.TOTAL_METAL * bound - total

        found = scipy.optimize.brentq(excess, -20, 0, xtol=1e-14)
        return np.log10(equilibria.TOTAL_METAL / shares(found).sum())

    constants = np.asarray(equilibria.LOG_CONSTANTS)
    for total, level, slopes in zip(*(v[::100] for v in equilibria.main()), strict=True):
        own = functools.partial(free_metal, total=float(total))
        assert_close((level, slopes), (own(constants), central_difference(own, constants)), 1e-7)


def test_learn_from_portfolios_recovers_the_true_parameters():
    result = learn_from_portfolios.main()
    assert result.success
    assert_close(result.x, {"aversion": 2.0, "concentration": 0.25, "cap": 0.35}, 1e-4)


def test_decay_maps_agree_with_curve_fit_and_cover_the_truth(tmp_path):
    example = decay_maps
    with jax.enable_x64(False):
        maps = example.main(tmp_path, side=24)
    stack, truth = np.load(tmp_path / "stack.npy"), example.phantom(24)
    assert maps["valid"].sum() == 24 * 24 - 1 and not maps["valid"][example.DEAD_PIXEL]
    misses = np.abs(maps["value"]["T2"] - truth["T2"]) / maps["error"]["T2"]
    assert 0.88 < np.mean(misses < 2) < 0.98
    popt, pcov = scipy.optimize.curve_fit(
        lambda t, a, b: a * np.exp(-t / b), example.ECHO_TIMES, stack[12, 9], [500, 50]
    )
    found = [maps["value"]["T2"][12, 9], maps["error"]["T2"][12, 9]]
    assert_close(np.array(found, float), np.array([popt[1], pcov[1, 1] ** 0.5]), 0, 1e-3)
