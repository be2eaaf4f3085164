"""Tune one ridge weight for each feature of the diabetes data, by bilevel optimization."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import jqn

jax.config.update("jax_enable_x64", True)

features, target = load_diabetes(return_X_y=True)
features, target = features / features.std(axis=0), (target - target.mean()) / target.std()
train, validation, test = (
    (features[rows], target[rows]) for rows in np.split(np.arange(442), [40, 300])
)


def error(w: jax.Array, rows: np.ndarray, target: np.ndarray) -> jax.Array:
    return jnp.mean((rows @ w - target) ** 2)


def fit(log_penalties: jax.Array) -> jax.Array:
    return jqn.bfgs.run(lambda w: error(w, *train) + jnp.exp(log_penalties) @ w**2, jnp.zeros(10)).x


def outer_objective(log_penalties: jax.Array) -> jax.Array:
    # Without the second term the weight of a useless feature would grow for ever.
    return error(fit(log_penalties), *validation) + 1e-4 * jnp.sum((log_penalties + 2) ** 2)


def main() -> tuple[jqn.Result, dict[str, float]]:
    start = jnp.full(10, -4.0)
    result = jqn.lbfgs.run(outer_objective, start, gtol=1e-7)
    errors = {
        name: float(error(fit(p), *test)) for name, p in [("before", start), ("after", result.x)]
    }
    print(result, f"test error: {errors}", sep="\n")
    return result, errors


if __name__ == "__main__":
    main()
