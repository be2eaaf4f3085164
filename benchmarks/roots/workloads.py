"""Problems of the kinds for which the methods are meant."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def equilibrium(c: Array, constants: Array, totals: Array) -> Array:
    """A metal `M` and a ligand `L` that form `ML`, `ML₂` and `M₂L`, in raw concentrations."""
    m, ligand, ml, ml2, m2l = c
    formed = constants * jnp.stack([m * ligand, ml * ligand, ml * m]) - c[2:]
    balances = jnp.stack([m + ml + ml2 + 2 * m2l, ligand + ml + 2 * ml2 + m2l]) - totals
    return jnp.concatenate([formed, balances])


def equilibria(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts, in which nothing has reacted, the constants, and the totals."""
    rng = np.random.default_rng(seed)
    constants, totals = 10 ** rng.uniform(0, 8, (count, 3)), 10 ** rng.uniform(-6, -1, (count, 2))
    return np.pad(totals, ((0, 0), (0, 3))), constants, totals


def is_equilibrium(c: Any, constants: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Whether each law of mass action and each balance holds to a relative 1e-6."""
    c = np.asarray(c)
    residuals = np.abs(jax.vmap(equilibrium)(c, constants, totals))
    return ((c > 0) & (residuals <= 1e-6 * np.hstack([c[:, 2:], totals]))).all(axis=1)


def bratu(u: Any, strength: float = 6.0, xp: Any = jnp) -> Any:
    """`Δu + λ·exp(u)` on the unit square, with zero on its edge. The fold is near `λ = 6.81`."""
    wide = xp.pad(u, 1)
    around = wide[:-2, 1:-1] + wide[2:, 1:-1] + wide[1:-1, :-2] + wide[1:-1, 2:]
    return (around - 4 * u) * (len(u) + 1) ** 2 + strength * xp.exp(u)


def bellman(seed: int, states: int = 300, discount: float = 0.995, successors: int = 5) -> Callable:
    """The operator of a random decision process with four actions."""
    rng = np.random.default_rng(seed)
    following = rng.integers(states, size=(4, states, successors))
    chances, rewards = rng.dirichlet(np.ones(successors), (4, states)), rng.random((4, states))
    return lambda v: jnp.max(rewards + discount * jnp.sum(chances * v[following], axis=2), axis=0)


def layer(batch: int = 64, width: int = 256) -> tuple[np.ndarray, np.ndarray]:
    """The weights, whose norm is 0.9, and the inputs of `z = tanh(z·W + x)`."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(width, width))
    return 0.9 * weights / np.linalg.norm(weights, 2), rng.normal(size=(batch, width))
