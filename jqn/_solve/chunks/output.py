"""Where the results go: straight into the output, or through a temporary file.

Whether a narrow dtype holds the results is known only once all are computed, and an `out` that
overlaps an input can be written only once all is read. In both cases the results are staged:
they are collected in a temporary file, and copied to `out` at the end.
"""

import contextlib
import itertools
import math
import pickle
import tempfile
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn._base.tree import PyTree
from jqn._solve.chunks import blocks, overlap
from jqn._solve.chunks.sink import Sink

# Staged results stay in memory up to this size, so a small batch needs no writable directory.
_STAGED_IN_MEMORY_BYTES = 2**20


class Output:
    """The destination of `size` results shaped like `one`: `out` if given, or else new arrays."""

    def __init__(self, out: PyTree, one: PyTree, size: int) -> None:
        shapes = jax.tree.leaves(one)
        if any(jnp.issubdtype(v.dtype, jax.dtypes.extended) for v in shapes):
            raise TypeError(
                "NumPy cannot hold a random key: let `fit` return `jax.random.key_data`."
            )
        if out is None:
            out = jax.tree.map(lambda v: np.empty((size, *v.shape), v.dtype), one)
        wanted: Any = jax.tree.structure(one)
        named, structure = jax.tree.flatten_with_path(out)
        if wanted != structure:
            raise ValueError(
                f"`out` must have the structure of what `fit` returns, {wanted}; got {structure}."
            )
        self.tree = out
        self._sinks = [
            Sink(f"out{jax.tree_util.keystr(path)}", leaf, (size, *own.shape), own.dtype)
            for (path, leaf), own in zip(named, shapes, strict=True)
        ]
        divisions = blocks.divide([sink.array for sink in self._sinks], for_writing=True)
        for sink, division in zip(self._sinks, divisions, strict=True):
            sink.blocks = division
        self._stage: IO[bytes] | None = None
        self._staged_chunks, self._is_all_or_nothing = 0, False
        self._being_written: tuple[int, list[np.ndarray]] | None = None

    def protect(self, mapped: list[Any], others: list[Any]) -> None:
        """Stage the results if `out` may overlap these inputs, or be unable to hold a result."""
        for a, b in itertools.combinations(self._sinks, 2):
            if overlap.collide(a.array, b.array):
                raise ValueError(
                    f"`{a.name}` and `{b.name}` overlap, so one result would overwrite the other. "
                    "Give each an array of its own."
                )
        arrays = [sink.array for sink in self._sinks]
        self._is_all_or_nothing = overlap.may_overwrite_inputs(arrays, mapped, others)
        if self._is_all_or_nothing or not all(sink.holds_any_result for sink in self._sinks):
            self._stage = tempfile.SpooledTemporaryFile(_STAGED_IN_MEMORY_BYTES)  # noqa: SIM115

    @property
    def done(self) -> int:
        """The number of leading rows that every leaf holds."""
        return min((sink.written for sink in self._sinks), default=0)

    def add(self, start: int, leaves: list[np.ndarray]) -> None:
        if self._stage is None:
            self._write(start, leaves)
            return
        try:
            leaves = [s.checked(start, rows) for s, rows in zip(self._sinks, leaves, strict=True)]
        except ValueError:
            self._staged_chunks = 0  # An `out` that is refused stays as it was.
            raise
        pickle.dump((start, leaves), self._stage, pickle.HIGHEST_PROTOCOL)
        self._staged_chunks += 1

    def finish(self) -> None:
        """Write all that was added. If this is interrupted, another call completes it."""
        self._is_all_or_nothing = False  # Once writing has begun, the input cannot be saved.
        if self._being_written is not None:
            self._write(*self._being_written)
        if self._stage is not None:
            self._stage.seek(0)
            for _ in range(self._staged_chunks):
                self._write(*pickle.load(self._stage))
        for sink in self._sinks:
            sink.flush()

    def salvage(self) -> None:
        """After a failure, write the finished results, unless that overwrites unsolved inputs."""
        if not self._is_all_or_nothing:
            # The first failure is the one to report, and `done` tells how far this got.
            with contextlib.suppress(Exception, KeyboardInterrupt):
                self.finish()

    def finished_rows(self) -> PyTree:
        """The first `done` rows. A stored leaf that is too large to read back gives `None`."""

        def leading(leaf: Any) -> Any:
            size = self.done * math.prod(leaf.shape[1:]) * np.dtype(leaf.dtype).itemsize
            if isinstance(leaf, np.ndarray) or size <= blocks.BUDGET_BYTES / len(self._sinks):
                with contextlib.suppress(Exception):  # Its file may be what has failed.
                    return leaf[: self.done]
            return None

        return jax.tree.map(leading, self.tree)

    def close(self) -> None:
        if self._stage is not None:
            with contextlib.suppress(OSError):  # On a full disk, closing repeats the first error.
                self._stage.close()

    def _write(self, start: int, leaves: list[np.ndarray]) -> None:
        # `finish` repeats an interrupted write, so that all leaves end at the same row. Otherwise
        # `done` would not count some rows that were overwritten in an `out` that is also an input.
        self._being_written = start, leaves
        for sink, rows in zip(self._sinks, leaves, strict=True):
            sink.write(start, rows)
        self._being_written = None
