"""The errors of chosen quantities of large fits, against dense matrices in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jqn.uncertainty import from_residuals
from tests.helpers import assert_close
from tests.large_fits.models import T, decay_data, decays, flattened

_, Y, X = decay_data(260)


def covariance(residuals, x, free=slice(None), is_sandwich=False):
    function, flat, _ = flattened(residuals, x)
    r, jacobian = (
        np.asarray(function(flat)),
        np.asarray(jax.jit(jax.jacfwd(function))(flat))[:, free],
    )
    inverse = np.linalg.pinv(jacobian.T @ jacobian, 1e-11, hermitian=True)
    dof = np.count_nonzero(r) - round(np.trace(inverse @ jacobian.T @ jacobian))
    dof = int(dof)
    if is_sandwich:
        return inverse @ (jacobian.T * r**2) @ jacobian @ inverse * len(r) / dof, dof
    return inverse * (r @ r) / dof, dof


@pytest.mark.core
def test_shared_parameters_get_a_covariance_and_all_the_others_their_errors():
    exact, dof = covariance(lambda p: decays(p, Y), X)
    shared = from_residuals(decays, X, (Y,), of=lambda p: {k: p[k] for k in ("rate", "slope")})
    assert shared.valid and shared.dof == dof and shared.names == ("rate", "slope")
    assert_close(shared.covariance, exact[-2:, -2:], 0, 1e-8)
    assert_close(
        shared.propagate(lambda p: p["rate"] + p["slope"]).stderr,
        exact[-2:, -2:].sum() ** 0.5,
        0,
        1e-8,
    )

    own = from_residuals(decays, X, (Y,), of=lambda p: [p["own"], jnp.diff(p["own"][:, 0])])
    differences = np.diff(np.eye(len(exact))[:-2:2], axis=0)
    assert_close(own.stderr[0].ravel(), np.diag(exact)[:-2] ** 0.5, 0, 1e-8)
    assert_close(own.stderr[1], np.diag(differences @ exact @ differences.T) ** 0.5, 0, 1e-8)
    with pytest.raises(ValueError, match="at most 500"):
        _ = own.covariance


@pytest.mark.parametrize("count", [2, 260])
@pytest.mark.sampled("count", one_in=2)
def test_open_directions_gaps_and_bounds(count):
    """A factor repeats the amplitudes, one curve has no data, and the slope is on a bound."""
    is_seen, x = np.arange(260)[:, None] != 1, X | {"factor": 1.0}

    def residuals(p):
        own = p["own"].at[:, 0].multiply(p["factor"])
        return jnp.where(is_seen, decays(p | {"own": own}, Y), 0)

    def of(p):
        return p | {"own": p["own"][:count], "amplitude": p["factor"] * p["own"][0, 0]}

    found = jax.jit(lambda x: from_residuals(residuals, x, bounds={"slope": (0.1, 1)}, of=of))(x)
    exact, dof = covariance(lambda p: residuals(p | {"factor": 1.0}), X, slice(-1))
    errors = np.diag(exact) ** 0.5
    assert not found.valid and found.dof == dof and found.held["slope"]
    assert np.isnan(found.stderr["slope"]) and np.isinf(found.stderr["factor"])
    assert np.isinf(found.stderr["own"][:, 0]).all() and np.isinf(found.stderr["own"][1]).all()
    kept = found.stderr["amplitude"], found.stderr["own"][0, 1], found.stderr["rate"]
    assert_close(np.array(kept), errors[[0, 1, -1]], 0, 1e-6)


@pytest.mark.parametrize("case", ["sandwich", "robust", "float32", "products"])
@pytest.mark.sampled("case")
def test_other_kinds_of_errors(case):
    def rate(p):
        return p["rate"]

    if case == "products":  # The matrix is circulant, so its inverse has a closed form.
        transfer = 2 + np.cos(2 * np.pi * np.arange(12_000) / 12_000)

        def blurred(x):
            return jnp.fft.ifft(jnp.fft.fft(x) * transfer.astype(complex)).real

        found = from_residuals(blurred, np.ones(12_000), absolute_sigma=True, of=lambda x: x[7])
        expected = np.mean(transfer**-2.0) ** 0.5
    elif case == "robust":
        options = {"args": (Y,), "loss": "soft_l1", "f_scale": 0.02}
        found = from_residuals(decays, X, of=rate, **options)
        expected = from_residuals(decays, X, **options).stderr["rate"]
    else:
        x, *args = jax.tree.map(np.float32 if case == "float32" else np.float64, (X, Y, T))
        found = from_residuals(decays, x, tuple(args), sandwich=case == "sandwich", of=rate)
        expected = (
            covariance(lambda p: decays(p, Y), X, is_sandwich=case == "sandwich")[0][-2, -2] ** 0.5
        )
    assert found.valid
    assert_close(found.stderr, expected, 0, 1e-3 if case == "float32" else 1e-7)


def test_a_small_fit_takes_of_too_and_a_large_one_needs_it():
    y = np.array([1.0, 2.0, 4.0, 5.0])
    assert_close(
        from_residuals(lambda m: y - m, 3.0, of=lambda m: 2 * m).stderr, 2 * (10 / 12) ** 0.5, 1e-12
    )
    with pytest.raises(ValueError, match="20,000 parameters .* of="):
        from_residuals(jnp.sin, np.ones(20_000))
    with pytest.raises(ValueError, match=r"20,000 quantities .* at most [\d,]+ at a time"):
        from_residuals(lambda x: jnp.fft.fft(x).real, np.ones(20_000), of=lambda x: x)
