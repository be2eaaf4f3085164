"""A few hundred problems in four variables, which between them reach every status.

They are one function of the data, so that each method and driver compiles once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SIZE = 4
_ROWS = 12
_DRAWS = 20
_TIMES = np.linspace(0, 5, _ROWS)


class Data(NamedTuple):
    family: Any
    constraint: Any
    units: Any
    matrix: Any
    noise: Any
    level: Any


def _padded(*rows: Array) -> Array:
    return jnp.pad(jnp.stack(rows), (0, _ROWS - len(rows)))


def _decays(z: Array, data: Data, noise: float) -> Array:
    t = _TIMES.astype(z.dtype)
    model = z[0] * jnp.exp(-z[1] * t) + z[2] * jnp.exp(-3 * z[3] * t)
    return model - 2 * jnp.exp(-0.7 * t) - noise * data.noise


_FAMILIES: dict[str, Callable[[Array, Data], Array]] = {
    "curved valley": lambda z, d: _padded(*(10 * (z[1:] - z[:-1] ** 2)), *(1 - z[:-1])),
    "linear fit": lambda z, d: d.matrix @ z - d.noise,
    "exact linear fit": lambda z, d: d.matrix @ (z - np.array([0, 1, 0, 2], z.dtype)),
    "saddle": lambda z, d: _padded(z[0] - 1, z[1] - z[0], z[2] ** 2 - 1, z[3] ** 2 - 1),
    "exact decay": lambda z, d: _decays(z, d, 0.0),
    "noisy decay": lambda z, d: _decays(z, d, 0.05),
    "singular": lambda z, d: _padded(
        z[0] + 10 * z[1], z[2] - z[3], (z[1] - 2 * z[2]) ** 2, (z[0] - z[3]) ** 2
    ),
    "no minimiser": lambda z, d: _padded(jnp.exp(-z[0]), *(z[1:] - 1)),
    "plateau": lambda z, d: _padded(*(jnp.exp(3 * z - 1) - 1)),
    "kinks": lambda z, d: jnp.sqrt(jnp.abs(d.matrix @ z - d.noise) + 1),
    "edge of the domain": lambda z, d: _padded(*jnp.log(5 * z)),
    "unbounded": lambda z, d: _padded(*z[1:]),
}
_SADDLE, _UNBOUNDED = (list(_FAMILIES).index(name) for name in ("saddle", "unbounded"))

# Each gives one equality and two inequalities: slack, curved, degenerate, contradictory, kinked.
_CONSTRAINTS: list[Callable[[Array], list[Array]]] = [
    lambda z: [z[0] - z[1], 100 - z @ z, z[3] + 50],
    lambda z: [z @ z - 2, z[0] - z[1] ** 2, z[2] - 0.2],
    lambda z: [z[0] * z[1], z[0], (1 - z[2]) ** 3 - z[3]],
    lambda z: [z[0] + z[1] - 3, 1 - z @ z, z[2]],
    lambda z: [z.sum() - 1, 1 - jnp.abs(z).max(), z[1] ** 2 - 0.01],
]


def residuals(x: Array, data: Data) -> Array:
    return lax.switch(data.family, list(_FAMILIES.values()), x / data.units, data)


def objective(x: Array, data: Data) -> Array:
    tilt = jnp.where(data.family == _UNBOUNDED, x[0] / data.units[0], 0)
    return jnp.sum(residuals(x, data) ** 2) + tilt + data.level


def constraints(x: Array, data: Data) -> Array:
    return jnp.stack(lax.switch(data.constraint, _CONSTRAINTS, x / data.units))


def drawn(dtype: Any) -> tuple[np.ndarray, Data]:
    """The starts and the data, with a leading axis."""
    rng, count = np.random.default_rng(0), _DRAWS * len(_FAMILIES)
    family = np.arange(count, dtype=np.int32) % len(_FAMILIES)
    units = 10 ** (rng.uniform(-2, 2, (count, SIZE)) * (rng.random((count, 1)) < 0.5))
    starts = rng.uniform(-0.2, 2, (count, SIZE))
    starts[family == _SADDLE, 2:] = 0
    columns = np.geomspace(1, 10 ** rng.uniform(0, 3, count), SIZE, axis=1)
    arrays = (
        units,
        rng.normal(size=(count, _ROWS, SIZE)) * columns[:, None, :] + columns[:, None, :],
        rng.normal(size=(count, _ROWS)),
        rng.choice([0, 0, 1, 1e4], count),
    )
    constraint = rng.integers(len(_CONSTRAINTS), size=count, dtype=np.int32)
    data = Data(family, constraint, *(v.astype(dtype) for v in arrays))
    return (starts * units).astype(dtype), data
