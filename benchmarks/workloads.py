"""Batches of small problems: an objective, and for each problem its start and its data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.fits import gaussian_process


class Workload(NamedTuple):
    name: str
    f: Callable
    x0: jax.Array
    args: tuple


def _workload(name: str, f: Callable, dtype: Any, x0: np.ndarray, *args: np.ndarray) -> Workload:
    return Workload(name, f, jnp.asarray(x0, dtype), tuple(jnp.asarray(a, dtype) for a in args))


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def diagonal_quadratic(x: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.sum(weights * (x - 1) ** 2) / 2


def rosenbrocks(n: int, batch: int, dtype: Any = np.float64) -> Workload:
    starts = np.random.default_rng(0).uniform(-2, 2, (batch, n))
    return _workload(f"Rosenbrock, n = {n}", rosenbrock, dtype, starts)


def peak_residuals(p: jax.Array, y: jax.Array) -> jax.Array:
    t = np.linspace(-3, 3, 64, dtype=y.dtype)
    return p[0] * jnp.exp(-0.5 * ((t - p[1]) * jnp.exp(-p[2])) ** 2) + p[3] - y


def peak_loss(p: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum(peak_residuals(p, y) ** 2)


def peaks(batch: int = 8_192, dtype: Any = np.float64) -> Workload:
    rng = np.random.default_rng(0)
    low, high = [1, -1, -0.7, -0.5], [3, 1, 0.2, 0.5]
    height, centre, log_width, offset = rng.uniform(low, high, (batch, 4)).T[..., None]
    y = height * np.exp(-0.5 * ((np.linspace(-3, 3, 64) - centre) / np.exp(log_width)) ** 2)
    y += offset + 0.1 * rng.normal(size=y.shape)
    return _workload("Gaussian peak", peak_loss, dtype, np.tile([1.0, 0, 0, 0], (batch, 1)), y)


def logistic_loss(w: jax.Array, rows: jax.Array, signs: jax.Array, weight: Any = 1e-2) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-signs * (rows @ w))) + weight * (w @ w) / 2


def logistics(batch: int = 2_048, dtype: Any = np.float64) -> Workload:
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(batch, 128, 16))
    scores = np.einsum("brn,bn->br", rows, rng.normal(size=(batch, 16)))
    signs = np.sign(scores + rng.logistic(size=scores.shape))
    return _workload("logistic", logistic_loss, dtype, np.zeros((batch, 16)), rows, signs)


def standard(dtype: Any = np.float64) -> list[Workload]:
    return [
        rosenbrocks(2, 16_384, dtype),
        rosenbrocks(10, 4_096, dtype),
        peaks(dtype=dtype),
        logistics(dtype=dtype),
        factorisations(dtype=dtype),
    ]


def factorisation_loss(x: jax.Array, table: jax.Array) -> jax.Array:
    return jnp.sum((x[:12].reshape(6, 2) @ x[12:].reshape(2, 5) - table) ** 2) + 0.1 * (x @ x)


def factorisations(batch: int = 1_024, dtype: Any = np.float64) -> Workload:
    rng = np.random.default_rng(0)
    starts, tables = rng.normal(size=(batch, 22)), rng.normal(size=(batch, 6, 5))
    return _workload("rank-two factorisation", factorisation_loss, dtype, starts, tables)


def processes(batch: int = 64, dtype: Any = np.float64) -> Workload:
    # In large batches, the peers' batched Cholesky factors can deadlock XLA's two threads.
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 10, (batch, 20)))
    y = 2 * np.sin(t + rng.uniform(0, 6, (batch, 1))) + 0.3 * rng.normal(size=t.shape)
    return _workload("Gaussian process", gaussian_process, dtype, np.zeros((batch, 3)), t, y)


def cluster_energy(x: jax.Array) -> jax.Array:
    atoms, (first, second) = x.reshape(13, 3), np.triu_indices(13, 1)
    inverse_sixth = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


def clusters(batch: int = 256, dtype: Any = np.float64) -> Workload:
    grid = 1.1 * np.array(list(np.ndindex(3, 3, 2)))[:13].ravel()
    starts = grid + 0.1 * np.random.default_rng(0).normal(size=(batch, 39))
    return _workload("Lennard-Jones cluster", cluster_energy, dtype, starts)
