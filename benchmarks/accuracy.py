"""How close the specialised methods get: at kinks, and on a physics-informed network."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from benchmarks import kinks, peers, report
from benchmarks.timing import duration, race


def nonsmooth() -> None:
    larger = {
        "L1 regression, large": lambda: kinks.regression(False, 300, 120),
    }
    rows = []
    for name, problem in (kinks.PROBLEMS | larger).items():
        f, x0, minimum = problem()
        results = [jqn.nonsmooth.run(f, x0, history=history) for history in (None, 20)]
        cells = [
            f"{r.fun - minimum:.0e}, {jqn.Status(int(r.status)).name}, {r.n_evals}" for r in results
        ]
        rows.append([name, x0.size, *cells])
    report.table("nonsmooth", ["problem", "n", "dense", "history 20"], rows)


def network() -> None:
    rng, t = np.random.default_rng(0), jnp.linspace(0, 1, 128)
    layers = [
        (rng.normal(size=(m, n)) * np.sqrt(2 / (m + n)), np.zeros(n))
        for m, n in [(1, 16), (16, 16), (16, 1)]
    ]

    def u(layers: list, t: jax.Array) -> jax.Array:
        h = (2 * t - 1)[None]
        for w, b in layers[:-1]:
            h = jnp.tanh(h @ w + b)
        return t * (1 - t) * (h @ layers[-1][0] + layers[-1][1])[0]

    def loss(layers: list) -> jax.Array:
        second = jax.vmap(jax.jacfwd(jax.jacfwd(u, 1), 1), (None, 0))(layers, t)
        return jnp.mean((second + (3 * np.pi) ** 2 * jnp.sin(3 * np.pi * t)) ** 2)

    def ours(name: str) -> Callable:
        return lambda p: getattr(jqn, name).run(loss, p, max_iter=2_000).x

    solvers = {f"`jqn.{name}`": ours(name) for name in ("ssbroyden", "bfgs", "lbfgs")}
    solvers["optax L-BFGS"] = lambda p: peers.optax_lbfgs(loss, p, (), 0.0, 2_000)[0]
    grid, rows = jnp.linspace(0, 1, 1_000), []
    exact = jnp.sin(3 * np.pi * grid)
    for name, timed in race(solvers, layers, rounds=1).items():
        error = jnp.linalg.norm(
            jax.vmap(u, (None, 0))(timed.output, grid) - exact
        ) / jnp.linalg.norm(exact)
        rows.append([name, f"{error:.1e}", duration(timed.seconds)])
    report.table("network", ["solver", "relative error", "time"], rows)
