"""Train a small Flax network on handwritten digits: first with Adam, then with L-BFGS."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import jqn

images, digits = load_digits(return_X_y=True)
images = (images / 16).astype("float32")
train, test = (images[:1_400], digits[:1_400]), (images[1_400:], digits[1_400:])
model = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(10)])


def loss(params: optax.Params, images: jax.Array, digits: jax.Array) -> jax.Array:
    entropy = optax.softmax_cross_entropy_with_integer_labels(model.apply(params, images), digits)
    return entropy.mean() + 1e-4 * optax.tree.norm(params, squared=True)


def main() -> dict[str, tuple[float, float]]:
    adam, params = optax.adam(1e-2), model.init(jax.random.key(0), images[:1])

    def adam_step(carry: tuple, key: jax.Array) -> tuple:
        params, state = carry
        batch = (jax.random.choice(key, jnp.asarray(part), (64,)) for part in train)
        updates, state = adam.update(jax.grad(loss)(params, *batch), state)
        return (optax.apply_updates(params, updates), state), None

    keys = jax.random.split(jax.random.key(1), 300)
    (params, _), _ = jax.lax.scan(adam_step, (params, adam.init(params)), keys)
    result = jqn.lbfgs.run(loss, params, train, gtol=1e-4, progress=True)

    scores = {}
    for name, fitted in {"Adam": params, "then L-BFGS": result.x}.items():
        accuracy = jnp.mean(model.apply(fitted, test[0]).argmax(axis=1) == test[1])
        scores[name] = float(loss(fitted, *train)), float(accuracy)
        print(f"{name}: loss {scores[name][0]:.4f}, test accuracy {accuracy:.1%}")
    return scores


if __name__ == "__main__":
    main()
