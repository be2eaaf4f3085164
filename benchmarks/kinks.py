"""Nonsmooth problems with known minima, each as `(f, x0, minimum)`."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.optimize

Problem = tuple[Callable, np.ndarray, float]


def rosenbrock() -> Problem:
    return lambda x: 8 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, np.array([-0.7, -0.5]), 0.0


def largest_square(n: int = 20) -> Problem:
    return lambda x: jnp.max(x**2), np.arange(1.0, n + 1) * (-1) ** np.arange(n), 0.0


def regression(worst_case: bool, rows: int = 60, n: int = 8) -> Problem:
    """The minimum comes from a linear program over the weights and bounds on the residuals."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(rows, n))
    b = a @ rng.normal(size=n) + rng.laplace(size=rows)
    slack = np.ones((rows, 1)) if worst_case else np.eye(rows)
    cost = np.concatenate([np.zeros(n), np.ones(slack.shape[1])])
    limits = np.block([[a, -slack], [-a, -slack]]), np.concatenate([b, -b])
    minimum = scipy.optimize.linprog(cost, *limits, bounds=(None, None)).fun
    reduce = jnp.max if worst_case else jnp.sum
    return lambda x: reduce(jnp.abs(a @ x - b)), np.zeros(n), minimum


def largest_eigenvalue(size: int = 6, n: int = 5) -> Problem:
    """At 0 the top eigenvalue, 1, is triple, and each term is traceless there: so 0 is optimal."""
    terms = np.random.default_rng(0).normal(size=(n, size, size))
    terms += terms.transpose(0, 2, 1)
    terms[:, :3, :3] -= np.trace(terms[:, :3, :3], axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
    base = np.diag(np.minimum(1, 3.0 - np.arange(size)))
    return lambda x: jnp.linalg.eigvalsh(base + jnp.tensordot(x, terms, 1))[-1], np.ones(n), 1.0


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "nonsmooth Rosenbrock": rosenbrock,
    "largest square": largest_square,
    "L1 regression": lambda: regression(worst_case=False),
    "L∞ regression": lambda: regression(worst_case=True),
    "largest eigenvalue": largest_eigenvalue,
}
