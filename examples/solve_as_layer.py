"""A solve as a layer: learn how strongly to smooth each point of a signal, with optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jqn


def smooth(log_strength: jax.Array, noisy: jax.Array) -> jax.Array:
    def energy(x: jax.Array) -> jax.Array:
        return jnp.sum((x - noisy) ** 2) + jnp.exp(log_strength) @ jnp.sqrt(0.1 + jnp.diff(x) ** 2)

    return jqn.bfgs.run(energy, noisy).x


def loss(log_strength: jax.Array, noisy: jax.Array, clean: jax.Array) -> jax.Array:
    return jnp.mean((jax.vmap(smooth, (None, 0))(log_strength, noisy) - clean) ** 2)


def main() -> tuple[jax.Array, list[float]]:
    optimizer, log_strength = optax.adam(0.15), jnp.full(15, -2.0)

    @jax.jit
    def step(params: jax.Array, state: optax.OptState, *batch: jax.Array) -> tuple:
        value, grad = jax.value_and_grad(loss)(params, *batch)
        updates, state = optimizer.update(grad, state)
        return optax.apply_updates(params, updates), state, value

    rng, state, losses = np.random.default_rng(0), optimizer.init(log_strength), []
    for _ in range(40):
        clean = np.repeat(rng.normal(size=(32, 2)), 8, axis=1)  # Each signal jumps in the middle.
        noisy = clean + 0.3 * rng.normal(size=clean.shape)
        log_strength, state, value = step(log_strength, state, noisy, clean)
        losses.append(float(value))
    print(
        f"loss from {losses[0]:.4f} to {losses[-1]:.4f}; strengths {np.exp(log_strength).round(1)}"
    )
    return log_strength, losses


if __name__ == "__main__":
    main()
