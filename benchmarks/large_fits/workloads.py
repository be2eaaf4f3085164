"""Large fits, written as a user would write them. A `size` is a multiple of the usual one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial
from jax import Array


class Fit(NamedTuple):
    residuals: Callable  # of the parameters and the `args`
    x0: Any
    args: tuple
    # For SciPy: the columns of each residual, in the order of `ravel_pytree`.
    columns: list[np.ndarray] | None
    bounds: Any = None

    def pattern(self) -> scipy.sparse.csr_array | None:
        if self.columns is None:
            return None
        lengths = np.concatenate([np.full(len(table), table.shape[1]) for table in self.columns])
        indices = np.concatenate([table.ravel() for table in self.columns])
        return scipy.sparse.csr_array(
            (np.ones(len(indices)), indices, np.append(0, lengths.cumsum()))
        )


def _decays(p: dict, t: Array, y: Array) -> Array:
    own, rates = p["own"], p["rates"]
    fast, slow = jnp.exp(-rates[0] * t), jnp.exp(-rates[1] * t)
    return own[:, :1] * fast[None] + own[:, 1:2] * slow[None] + own[:, 2:] - y


def decays(size: float = 1, seed: int = 0) -> Fit:
    """Sums of two exponentials, with shared rates and their own amplitudes and baselines."""
    rng, count, t = np.random.default_rng(seed), int(5_000 * size), np.linspace(0, 5, 40)
    truth = {"own": rng.uniform([1, 0.5, 0], [3, 2, 0.5], (count, 3)), "rates": np.array([3, 0.6])}
    y = np.asarray(_decays(truth, t, np.zeros((count, 40)))) + 0.02 * rng.normal(size=(count, 40))
    columns = np.hstack(
        [np.arange(3 * count).reshape(-1, 3), np.tile(3 * count + np.arange(2), (count, 1))]
    )
    x0 = {"own": np.ones((count, 3)) * [1, 1, 0], "rates": np.array([2, 0.3])}
    return Fit(_decays, x0, (t, y), [np.repeat(columns, 40, axis=0)])


def _projected(camera: Array, point: Array) -> Array:
    """A rotation vector, a translation, a focal length, and two terms of radial distortion."""
    angle = jnp.linalg.norm(camera[:3])
    axis, cosine = camera[:3] / angle, jnp.cos(angle)
    turned = cosine * point + jnp.sin(angle) * jnp.cross(axis, point)
    seen = turned + (1 - cosine) * (axis @ point) * axis + camera[3:6]
    plane = -seen[:2] / seen[2]
    square = plane @ plane
    return camera[6] * (1 + camera[7] * square + camera[8] * square**2) * plane


def _reprojection(p: dict, cameras: Array, points: Array, pixels: Array) -> Array:
    return jax.vmap(_projected)(p["cameras"][cameras], p["points"][points]) - pixels


def bundle(size: float = 1, seed: int = 0, is_rough: bool = False) -> Fit:
    """Each point is seen by five cameras. A rough scene is like one from photographs: a point is
    seen by two to dozens, a tenth are up to a hundred times as far, and the start is poor."""
    rng = np.random.default_rng(seed)
    n_cameras, n_points = max(int(30 * size), 6), int(4_000 * size)
    spread = np.array([0.2] * 3 + [1.5, 1.5, 1, 50, 0.02, 0.005])
    cameras = [0, 0, 0, 0, 0, -10, 800, 0, 0] + spread * rng.normal(size=(n_cameras, 9))
    points, views = rng.uniform(-3, 3, (n_points, 3)), np.full(n_points, 5)
    if is_rough:
        views = np.minimum(1 + rng.zipf(2.0, n_points), n_cameras)
        is_far = rng.random(n_points) < 0.1
        far = (points - [0, 0, 10]) * 10 ** rng.uniform(0, 2, (n_points, 1)) + [0, 0, 10]
        points = np.where(is_far[:, None], far, points)
    camera_of = np.concatenate([rng.choice(n_cameras, k, replace=False) for k in views])
    point_of, truth = np.repeat(np.arange(n_points), views), {"cameras": cameras, "points": points}
    pixels = np.asarray(_reprojection(truth, camera_of, point_of, np.zeros((len(point_of), 2))))
    pixels = pixels + 0.5 * rng.normal(size=pixels.shape)
    error, depths = 0.25 if is_rough else 0.05, (10 - points[:, 2:]) / 10
    x0 = {
        "cameras": cameras + error * spread * rng.normal(size=cameras.shape),
        "points": points + error * depths * rng.normal(size=points.shape),
    }
    own = 9 * n_cameras + 3 * point_of[:, None] + np.arange(3)
    columns = np.hstack([9 * camera_of[:, None] + np.arange(9), own])
    return Fit(_reprojection, x0, (camera_of, point_of, pixels), [np.repeat(columns, 2, axis=0)])


def _relative(poses: Array, first: Array, second: Array) -> Array:
    a, change = poses[first], poses[second] - poses[first]
    cosine, sine, (dx, dy, turn) = jnp.cos(a[:, 2]), jnp.sin(a[:, 2]), change.T
    return jnp.stack([cosine * dx + sine * dy, cosine * dy - sine * dx, turn], axis=1)


def _pose_errors(poses: Array, first: Array, second: Array, measured: Array) -> list[Array]:
    errors = _relative(poses, first, second) - measured
    return [
        errors.at[:, 2].set(jnp.arctan2(jnp.sin(errors[:, 2]), jnp.cos(errors[:, 2]))),
        poses[0],
    ]


def pose_graph(size: float = 1, seed: int = 0, is_rough: bool = False) -> Fit:
    """A random walk, with loops that close between any two poses, and a start near the truth. In a
    rough one they close only between nearby poses, and the start is dead reckoning."""
    rng, count = np.random.default_rng(seed), int(3_000 * size)
    headings = np.append(0, np.cumsum(0.3 * rng.normal(size=count - 1)))
    moves = np.stack([np.cos(headings), np.sin(headings)], axis=1)
    poses = np.column_stack([np.cumsum(moves, axis=0) - moves, headings])
    pairs = np.sort(rng.integers(count, size=(count, 2)), axis=1)
    if is_rough:
        pairs = scipy.spatial.KDTree(poses[:, :2]).query_pairs(5, output_type="ndarray")
    closures = rng.permutation(pairs[pairs[:, 1] - pairs[:, 0] > 10])[: count // 2]
    first, second = np.vstack([np.arange(count - 1)[:, None] + [0, 1], closures]).T
    measured = np.asarray(_relative(poses, first, second)) + 0.01 * rng.normal(size=(len(first), 3))
    x0 = poses + 0.05 * rng.normal(size=poses.shape)
    if is_rough:
        angles = np.append(0, np.cumsum(measured[: count - 1, 2]))
        steps = (measured[: count - 1, :2] @ [1, 1j]) * np.exp(1j * angles[:-1])
        places = np.append(0, np.cumsum(steps))
        x0 = np.column_stack([places.real, places.imag, angles])
    columns = np.hstack([3 * ends[:, None] + np.arange(3) for ends in (first, second)])
    tables = [np.repeat(columns, 3, axis=0), np.arange(3)[:, None]]
    return Fit(_pose_errors, x0, (first, second, measured), tables)


def _blurred(image: Array, transfer: Array) -> Array:
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * transfer, image.shape)


def _deblurring(image: Array, transfer: Array, seen: Array) -> list[Array]:
    return [_blurred(image, transfer) - seen, *(0.05 * jnp.diff(image, axis=k) for k in (0, 1))]


def deblurring(size: float = 1, seed: int = 0) -> Fit:
    """Bright discs on a black ground, behind a Gaussian blur of two pixels."""
    rng, side = np.random.default_rng(seed), 16 * round(12 * size**0.5)
    grid, image = np.mgrid[:side, :side], np.zeros((side, side))
    for centre in rng.uniform(0, side, (side**2 // 1_000, 2)):
        image += rng.uniform(0.3, 1) * (
            np.hypot(*(grid - centre[:, None, None])) < rng.uniform(3, 15)
        )
    squares = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    transfer = np.exp(-2 * (2 * np.pi) ** 2 * squares).astype(complex)
    seen = np.asarray(_blurred(image, transfer)) + 0.01 * rng.normal(size=image.shape)
    return Fit(_deblurring, np.maximum(seen, 0.01), (transfer, seen), None, (0, np.inf))


FITS: dict[str, Callable[..., Fit]] = {
    "5,000 decays": decays,
    "bundle adjustment": bundle,
    "pose graph": pose_graph,
    "deblurring": deblurring,
}
