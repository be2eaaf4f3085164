"""Counts of breast cancer against the size of a county: intervals, a profile and contours.

The counts scatter more than Poisson counts would, so the model is negative binomial. The data are
301 counties from Rice's "Mathematical Statistics and Data Analysis", as statsmodels distributes
them.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax.scipy.special import gammaln
from statsmodels.datasets import cancer

import jqn

jax.config.update("jax_enable_x64", True)

counties = cancer.load_pandas().data
population, counts = counties["population"].to_numpy(), counties["cancer"].to_numpy()
START = {"per 10,000": 30.0, "power": 1.0, "dispersion": 0.1}
BOUNDS = {"per 10,000": (1e-3, None), "dispersion": (1e-6, None)}


def expected(p: dict, population: jax.Array) -> jax.Array:
    return p["per 10,000"] * (population / 10_000) ** p["power"]


def nll(p: dict) -> jax.Array:
    """The variance of a count is `mean + dispersion·mean²`."""
    mean, shape = expected(p, population), 1 / p["dispersion"]
    terms = gammaln(counts + shape) - gammaln(shape) + counts * jnp.log(mean / shape)
    return -jnp.sum(terms - (counts + shape) * jnp.log1p(mean / shape))


def main(path: Path | str = "profile_intervals.png") -> jqn.uncertainty.Interval:
    x = jqn.lbfgsb.run(nll, START, bounds=BOUNDS).x
    found = jqn.uncertainty.from_likelihood(nll, x, bounds=BOUNDS)
    profile = jqn.uncertainty.profile_likelihood(nll, x, bounds=BOUNDS)
    intervals = profile.interval(sigma=1.96)
    print("Standard errors", found, "", "95% intervals", intervals, sep="\n")
    print(profile.interval(lambda p: {"in a county of 80,000": expected(p, 80_000)}, sigma=1.96))

    layout = [["fit", "profile"], ["fit", "contours"], ["residuals", "contours"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(10, 6), layout="constrained")
    mean = expected(x, population)
    scatter = jnp.sqrt(mean + x["dispersion"] * mean**2)
    left = axes["fit"], axes["residuals"]
    jqn.plot.fit(expected, found, population, counts, scatter, sigma=2, axes=left)
    axes["fit"].set_ylabel("counts")
    axes["residuals"].set_xlabel("population")
    jqn.plot.profile(profile, "dispersion", ax=axes["profile"])
    jqn.plot.contours(profile, ("power", "dispersion"), points=32, ax=axes["contours"])
    figure.savefig(path, dpi=100)
    return intervals


if __name__ == "__main__":
    main()
