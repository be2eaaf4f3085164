"""Engel's law with error bars: spending on food grows more slowly than income.

The data are Ernst Engel's 235 Belgian households of 1857, as statsmodels distributes them.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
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

    # The residuals are divided by the income, so the data's errors are proportional to it.
    scatter = float(jnp.sqrt(2 * fit.fun / found.dof))
    top, bottom = jqn.plot.fit(model, found, income, food, scatter * income, sigma=2)
    top.set_ylabel("spending on food")
    bottom.set_xlabel("income")
    top.figure.savefig(path, dpi=110)
    return found


if __name__ == "__main__":
    main()
