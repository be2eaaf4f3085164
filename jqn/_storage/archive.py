"""Named arrays in an `.npz` file."""

import contextlib
import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_LONGEST_HEADER = 4096  # bytes; that of a plain array takes about a hundred
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def write(path: str | os.PathLike, arrays: dict[str, Any]) -> None:
    """Replace the file atomically, keeping its permissions and any symbolic link to it."""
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


class Damaged(Exception):
    """The file is not a complete, readable archive of arrays."""


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Archive:
    """An open archive. Its `headers` can be checked before any array is read."""

    def __init__(self, file: BinaryIO) -> None:
        with _as_damage():
            self._zip = zipfile.ZipFile(file)
            self.headers = {
                name.removesuffix(".npy"): self._header(name) for name in self._zip.namelist()
            }

    def _header(self, name: str) -> Header:
        with self._zip.open(name) as member:
            start = io.BytesIO(member.read(_LONGEST_HEADER))
        shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(start)](start)
        return Header(shape, dtype)

    def read(self, name: str) -> np.ndarray:
        with _as_damage(), self._zip.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member)
            if member.read(1):  # Reading to the end also verifies the checksum.
                raise Damaged
        return array


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # `zipfile`, `zlib` and NumPy each raise errors of their own.
        raise Damaged from error


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def matches(header: Header, like: Any) -> bool:
    """Whether a stored array with this header matches `like` in shape and dtype.

    NumPy's format cannot name some dtypes, such as bfloat16. For those only the size is compared.
    """
    like = jax.eval_shape(jax.random.key_data, like) if _is_key(like) else like
    unnamed = header.dtype.kind == like.dtype.kind == "V"
    fits = header.dtype.itemsize == like.dtype.itemsize if unnamed else header.dtype == like.dtype
    return fits and header.shape == like.shape


def restored(array: np.ndarray, like: Any) -> jax.Array:
    """Convert a stored array back to the dtype of `like`, which may be that of a random key."""
    if not _is_key(like):
        return jnp.asarray(array.view(like.dtype))
    impl = jax.random.key_impl(jnp.zeros((), like.dtype))
    return jax.random.wrap_key_data(jnp.asarray(array), impl=impl)
