"""Engel's law with error bars: spending on food grows more slowly than income.

The data are Ernst Engel's 235 Belgian households of 1857, as statsmodels distributes them.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.flatten_util import ravel_pytree
from statsmodels.datasets import engel

import jqn

households = engel.load_pandas().data
income, food = households["income"].to_numpy(), households["foodexp"].to_numpy()


def model(p: dict, income: jax.Array) -> jax.Array:
    return p["at 1,000"] * (income / 1000) ** p["elasticity"]


def residuals(p: dict) -> jax.Array:
    return (food - model(p, income)) / income  # The scatter grows with income.


def main(path: Path | str = "fit_with_errors.png") -> jqn.uncertainty.Uncertainty:
    fit = jqn.least_squares.run(residuals, {"at 1,000": 500.0, "elasticity": 1.0})
    found = jqn.uncertainty.from_residuals(residuals, fit.x)
    print(fit.message, found, sep="\n")

    grid, (flat, unravel) = np.linspace(income.min(), income.max(), 200), ravel_pytree(fit.x)
    curve, jacobian = model(fit.x, grid), jax.jacfwd(lambda v: model(unravel(v), grid))(flat)
    band = 1.96 * jnp.sqrt(jnp.sum(jacobian @ found.covariance * jacobian, axis=1))

    figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[2, 1], layout="constrained")
    top.plot(income, food, ".", color="grey", label="households")
    top.plot(grid, curve, label="fit")
    top.fill_between(grid, curve - band, curve + band, alpha=0.3, label="95% band of the curve")
    top.set_ylabel("spending on food")
    top.legend()
    bottom.plot(income, residuals(fit.x), ".", color="grey")
    bottom.axhline(0)
    bottom.set(xlabel="income", ylabel="residual / income")
    figure.savefig(path, dpi=110)
    return found


if __name__ == "__main__":
    main()
