"""Regularised logistic regression on the Wisconsin breast cancer data.

One fit, a thousand bootstrap fits in one call, and the derivative of the validation loss with
respect to the regularisation weight.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import jqn

jax.config.update("jax_enable_x64", True)

Params = dict[str, jax.Array]

features, labels = load_breast_cancer(return_X_y=True)
held_out = np.arange(len(labels)) % 4 == 0
features = (features - features[~held_out].mean(axis=0)) / features[~held_out].std(axis=0)
train, validation = ((features[rows], labels[rows]) for rows in (~held_out, held_out))


def losses(params: Params, rows: np.ndarray, labels: np.ndarray) -> jax.Array:
    return jax.nn.softplus((1.0 - 2 * labels) * (rows @ params["w"] + params["b"]))


def objective(params: Params, counts: jax.Array, penalty: jax.Array) -> jax.Array:
    """`counts` says how often each training row was drawn."""
    return counts @ losses(params, *train) + penalty * (params["w"] @ params["w"]) / 2


def fit(counts: jax.Array, penalty: float) -> jqn.Result:
    return jqn.bfgs.run(objective, {"w": jnp.zeros(30), "b": 0.0}, args=(counts, penalty))


def validation_loss(penalty: float) -> jax.Array:
    return losses(fit(jnp.ones(len(train[1])), penalty).x, *validation).mean()


def bootstrap_counts(resamples: int) -> np.ndarray:
    rows = len(train[1])
    return np.random.default_rng(0).multinomial(rows, np.ones(rows) / rows, resamples).astype(float)


def main() -> None:
    print(fit(jnp.ones(len(train[1])), 1.0))

    fits = jax.jit(jax.vmap(fit, in_axes=(0, None)))(bootstrap_counts(1_000), 1.0)
    print(fits)
    low, high = np.quantile(fits.x["w"][:, 0], [0.025, 0.975])
    print(f"95% interval of the weight of the mean radius: {low:.3f} to {high:.3f}")

    loss, derivative = jax.value_and_grad(validation_loss)(1.0)
    print(f"validation loss {loss:.5f}; its derivative by the penalty {derivative:.6f}")


if __name__ == "__main__":
    main()
