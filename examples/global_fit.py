"""A global fit of 5,000 fluorescence decays, with the errors of all its 15,002 parameters.

Each pixel of a simulated image mixes two dyes. Their lifetimes are the same everywhere, and no
single pixel has enough photons to determine them. The residuals are written as for a small fit.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jqn

jax.config.update("jax_enable_x64", True)

TIMES = np.linspace(0, 12, 48)  # ns
LIFETIMES = np.array([0.8, 3.5])  # ns


def counts(p: dict) -> jax.Array:
    decays = jnp.exp(-TIMES / p["lifetimes"][:, None])
    return p["amplitudes"] @ decays + p["background"][:, None]


def residuals(p: dict, seen: jax.Array) -> jax.Array:
    """Anscombe's transformation gives Poisson counts a variance of 1. The quarter of a count that
    it loses on average is allowed for in the model."""
    return 2 * (jnp.sqrt(counts(p) + 1 / 8) - jnp.sqrt(seen + 3 / 8))


def simulate(n_pixels: int) -> tuple[dict, np.ndarray]:
    rng = np.random.default_rng(0)
    truth = {
        "lifetimes": LIFETIMES,
        "amplitudes": rng.uniform(100, 400, (n_pixels, 2)),
        "background": rng.uniform(10, 20, n_pixels),
    }
    return truth, rng.poisson(counts(truth)).astype(float)


def main(n_pixels: int = 5_000) -> tuple[jqn.uncertainty.Uncertainty, jqn.uncertainty.Uncertainty]:
    truth, seen = simulate(n_pixels)
    start = {
        "lifetimes": np.array([0.5, 5.0]),
        "amplitudes": np.full((n_pixels, 2), 200.0),
        "background": np.full(n_pixels, 10.0),
    }
    bounds = 0, None
    result = jqn.least_squares.run(residuals, start, (seen,), bounds)
    print(result.message)

    def errors(of: Callable) -> jqn.uncertainty.Uncertainty:
        return jqn.uncertainty.from_residuals(residuals, result.x, (seen,), bounds, of=of)

    def first_dye(p: dict) -> jax.Array:
        return p["amplitudes"][:, 0] / p["amplitudes"].sum(axis=1)

    shared = errors(lambda p: {"lifetimes": p["lifetimes"]})
    print(shared)
    local = errors(lambda p: {"parameters": p, "share": first_dye(p)})
    misses = abs(local.x["share"] - first_dye(truth)) / local.stderr["share"]
    print(f"The first dye's share has a median error of {np.median(local.stderr['share']):.3f}.")
    print(f"It is within two errors of the truth in {np.mean(misses < 2):.1%} of the pixels.")
    return shared, local


if __name__ == "__main__":
    main()
