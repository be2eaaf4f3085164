"""Named arrays in an `.npz` file."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def write(path: str | os.PathLike, arrays: dict[str, Any]) -> None:
    """Replace the file whole or not at all, keeping its mode and any link to it."""
    target = Path(path).resolve()
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder) / "state.npz"
        with open(draft, "wb") as file:
            np.savez(file, allow_pickle=False, **{name: _plain(v) for name, v in arrays.items()})
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def read(path: str | os.PathLike) -> dict[str, np.ndarray] | None:
    """`None` if the file is damaged."""
    with open(path, "rb") as file:
        try:
            return {name: np.asarray(array) for name, array in np.load(file).items()}
        except Exception:  # `zipfile`, `zlib` and NumPy's parser each have errors of their own.
            return None


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def restored(array: np.ndarray, like: Any) -> Any:
    """`array` in the dtype of `like`, where that is one that NumPy's files cannot name."""
    if _is_key(like):
        fits = (
            array.dtype == np.uint32
            and array.shape == jax.eval_shape(jax.random.key_data, like).shape
        )
        impl = jax.random.key_impl(jnp.zeros((), like.dtype))
        return jax.random.wrap_key_data(jnp.asarray(array), impl=impl) if fits else array
    unnamed = array.dtype.kind == like.dtype.kind == "V"
    return array.view(like.dtype) if unnamed and array.itemsize == like.dtype.itemsize else array
