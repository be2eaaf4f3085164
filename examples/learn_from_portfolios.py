"""Differentiate through a batch of constrained solves: infer an investor's rules."""

import jax
import jax.numpy as jnp
import numpy as np

import jqn

rng = np.random.default_rng(0)
factors = rng.normal(size=(6, 12))
covariance = factors @ factors.T / 12
forecasts = 0.3 * rng.normal(size=(256, 6))


def portfolio(rules: dict, forecast: jax.Array) -> jax.Array:
    return jqn.sqp.run(
        lambda w: rules["aversion"] * (w @ covariance @ w) / 2 - forecast @ w,
        jnp.full(6, 1 / 6),
        eq=lambda w: w.sum() - 1,
        ineq=lambda w: rules["concentration"] - w @ w,
        bounds=(0.0, rules["cap"]),
    ).x


portfolios = jax.jit(jax.vmap(portfolio, (None, 0)))


def main() -> jqn.Result:
    observed = portfolios({"aversion": 2.0, "concentration": 0.25, "cap": 0.35}, forecasts)
    result = jqn.least_squares.run(
        lambda rules: portfolios(rules, forecasts) - observed,
        {"aversion": 1.0, "concentration": 0.3, "cap": 0.4},
        bounds=(0.2, None),  # Much less would leave no feasible portfolio.
        ftol=1e-4,
        xtol=1e-4,
    )
    print(result)
    return result


if __name__ == "__main__":
    main()
