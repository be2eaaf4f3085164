"""A decay fitted to every pixel of an image stack, as in MRI's maps of the relaxation time T2.

The stack is simulated into a file, and read from there in chunks.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jqn

ECHO_TIMES = np.linspace(10, 200, 20, dtype=np.float32)  # ms
DEAD_PIXEL = 3, 5


def phantom(side: int) -> dict[str, np.ndarray]:
    """Simulated tissue with a slowly and a quickly decaying spot, and more signal on one side."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    slow, fast = np.hypot(x - 0.35, y - 0.2) < 0.3, np.hypot(x + 0.4, y + 0.3) < 0.2
    return {"signal": 600 + 350 * x, "T2": np.select([slow, fast], [140.0, 40.0], 80.0)}


def simulate(path: Path, side: int) -> None:
    truth = phantom(side)
    stack = truth["signal"][..., None] * np.exp(-ECHO_TIMES / truth["T2"][..., None])
    stack += 15 * np.random.default_rng(0).normal(size=stack.shape)
    stack[DEAD_PIXEL] = np.nan
    np.save(path, stack.astype(np.float32))


def residuals(p: dict, echoes: jax.Array) -> jax.Array:
    return p["signal"] * jnp.exp(-ECHO_TIMES / p["T2"]) - echoes


def fit_pixel(echoes: jax.Array) -> dict:
    start, bounds = {"signal": echoes[0], "T2": 50.0}, (0.0, None)
    fit = jqn.least_squares.run(residuals, start, (echoes,), bounds=bounds)
    found = jqn.uncertainty.from_residuals(residuals, fit.x, (echoes,), bounds=bounds)
    return {"value": fit.x, "error": found.stderr, "valid": fit.success & found.valid}


def main(folder: Path = Path(), side: int = 256) -> dict:
    simulate(folder / "stack.npy", side)
    stack = np.load(folder / "stack.npy", mmap_mode="r")

    pixels = jqn.batched(fit_pixel, progress=True)(stack.reshape(-1, len(ECHO_TIMES)))
    maps = jax.tree.map(lambda leaf: leaf.reshape(stack.shape[:2]), pixels)
    print(f"{maps['valid'].sum():,} of {maps['valid'].size:,} pixels have a valid fit.")

    figure, axes = plt.subplots(2, 2, figsize=(7, 5.6), layout="constrained")
    for row, kind in zip(axes, ("value", "error"), strict=True):
        for ax, name in zip(row, maps[kind], strict=True):
            figure.colorbar(ax.imshow(np.where(maps["valid"], maps[kind][name], np.nan)))
            ax.set(title=f"{name}: {kind}", xticks=[], yticks=[])
    figure.savefig(folder / "decay_maps.png", dpi=90)
    return maps


if __name__ == "__main__":
    main()
