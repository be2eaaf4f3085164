"""Solve Poisson's equation on the unit square with a network, and compare with optax's L-BFGS.

`−Δu = 5π² sin(πx) sin(2πy)`, with `u = 0` on the edge. Each round draws new points, and
`warm_start` keeps the Hessian approximation.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jqn

jax.config.update("jax_enable_x64", True)

Layers = list[tuple[jax.Array, jax.Array]]
ITERATIONS = 200  # in each round


def exact(point: jax.Array) -> jax.Array:
    return jnp.sin(np.pi * point[0]) * jnp.sin(2 * np.pi * point[1])


def u(layers: Layers, point: jax.Array) -> jax.Array:
    h = 2 * point - 1
    for w, b in layers[:-1]:
        h = jnp.tanh(h @ w + b)
    return jnp.prod(point * (1 - point)) * (h @ layers[-1][0] + layers[-1][1])[0]


def loss(layers: Layers, points: jax.Array) -> jax.Array:
    def residual(point: jax.Array) -> jax.Array:
        laplacian = jnp.trace(jax.jacfwd(jax.jacfwd(u, 1), 1)(layers, point))
        return laplacian + 5 * np.pi**2 * exact(point)

    return jnp.mean(jax.vmap(residual)(points) ** 2)


@jax.jit
def relative_error(layers: Layers, points: jax.Array) -> jax.Array:
    truth = jax.vmap(exact)(points)
    return jnp.linalg.norm(jax.vmap(u, (None, 0))(layers, points) - truth) / jnp.linalg.norm(truth)


def jqn_round(layers: Layers, state: jqn.State, points: jax.Array) -> tuple[Layers, jqn.State]:
    result = jqn.ssbroyden.run(loss, layers, (points,), warm_start=state, max_iter=ITERATIONS)
    return result.x, result.state


def optax_round(layers: Layers, state: Any, points: jax.Array) -> tuple[Layers, Any]:
    def value_fn(layers: Layers) -> jax.Array:
        return loss(layers, points)

    def step(_: int, carry: tuple) -> tuple:
        layers, state = carry
        value, grad = optax.value_and_grad_from_state(value_fn)(layers, state=state)
        updates, state = optax.lbfgs().update(
            grad, state, layers, value=value, grad=grad, value_fn=value_fn
        )
        return optax.apply_updates(layers, updates), state

    state = optax.tree.set(state, value=jnp.inf)  # The stored value is for the old points.
    return jax.lax.fori_loop(0, ITERATIONS, step, (layers, state))


def train(one_round: Callable, layers: Layers, state: Any, draws: np.ndarray) -> np.ndarray:
    """The elapsed seconds, without compilation, and the error after each round."""
    compiled = jax.jit(one_round).lower(layers, state, draws[0]).compile()
    grid, seconds, history = np.random.default_rng(1).random((2_000, 2)), 0.0, []
    for points in draws:
        start = time.perf_counter()
        layers, state = jax.block_until_ready(compiled(layers, state, points))
        seconds += time.perf_counter() - start
        history.append((seconds, relative_error(layers, grid)))
    return np.array(history)


def main(picture: str = "physics_informed.png", rounds: int = 12) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    sizes = itertools.pairwise([2, 14, 14, 1])
    layers = [(rng.normal(size=(m, n)) * np.sqrt(2 / (m + n)), np.zeros(n)) for m, n in sizes]
    draws = rng.random((rounds, 400, 2))
    first_state = jqn.ssbroyden.solver(loss).init(layers, (draws[0],))
    histories = {
        "jqn.ssbroyden": train(jqn_round, layers, first_state, draws),
        "optax.lbfgs": train(optax_round, layers, optax.lbfgs().init(layers), draws),
    }
    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for name, history in histories.items():
        ax.semilogy(*history.T, marker=".", label=name)
        print(f"{name}: relative error {history[-1, 1]:.1e} after {history[-1, 0]:.1f} s")
    ax.set(xlabel="seconds", ylabel="relative error")
    ax.legend()
    figure.savefig(picture)
    return histories


if __name__ == "__main__":
    main()
