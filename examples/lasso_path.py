"""The whole regularisation path of the lasso on the diabetes data, in one `vmap`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import jqn

jax.config.update("jax_enable_x64", True)

data = load_diabetes()
features = data.data / data.data.std(axis=0)


def error(params: dict[str, jax.Array]) -> jax.Array:
    return jnp.mean((features @ params["w"] + params["intercept"] - data.target) ** 2) / 2


def fit(l1: jax.Array) -> jqn.Result:
    start = {"w": jnp.zeros(10), "intercept": 0.0}
    return jqn.owlqn.run(error, start, l1={"w": l1, "intercept": 0.0})


def main(picture: str = "lasso_path.png") -> jqn.Result:
    weights = np.geomspace(0.01, 60, 100)
    path = jax.jit(jax.vmap(fit))(weights)
    figure, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    ax.semilogx(weights, path.x["w"], label=data.feature_names)
    ax.set(xlabel="l1", ylabel="coefficient")
    figure.legend(loc="outside right center")
    figure.savefig(picture)
    print(path, f"wrote {picture}", sep="\n")
    return path


if __name__ == "__main__":
    main()
