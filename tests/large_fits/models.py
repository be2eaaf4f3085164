"""Small fits with the structures of large ones. A `sparsity` makes them take the large way."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

T = np.linspace(0, 4, 12)
CURVES = 8


def decays(p, y, t=T):
    own = p["own"]
    return own[:, :1] * jnp.exp(-p["rate"] * t)[None] + own[:, 1:] + p["slope"] * t[None] - y


def decay_data(curves=CURVES, noise=0.02, seed=0):
    """The start, the data, and the truth."""
    rng = np.random.default_rng(seed)
    truth = {"own": rng.uniform([1, -0.3], [3, 0.5], (curves, 2)), "rate": 1.3, "slope": 0.1}
    y = np.asarray(decays(truth, 0.0)) + noise * rng.normal(size=(curves, T.size))
    return {"own": np.ones((curves, 2)), "rate": 0.7, "slope": 0.0}, y, truth


def flattened(residuals, x, *args):
    flat, unravel = ravel_pytree(jax.tree.map(lambda v: np.asarray(v, float), x))
    return jax.jit(lambda v: ravel_pytree(residuals(unravel(v), *args))[0]), np.array(flat), unravel


def pattern_of(residuals, x, *args):
    function, flat, _ = flattened(residuals, x, *args)
    return (
        np.asarray(jax.jit(jax.jacfwd(function))(flat + 0.1 + np.cos(np.arange(flat.size)) / 20))
        != 0
    )


def by_scipy(residuals, x0, *args, **options):
    function, flat, unravel = flattened(residuals, x0, *args)
    jacobian, tight = jax.jit(jax.jacfwd(function)), dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    found = scipy.optimize.least_squares(
        lambda v: np.array(function(v)), flat, lambda v: np.array(jacobian(v)), **tight, **options
    )
    return unravel(found.x), found.cost
