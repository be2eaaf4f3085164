"""The one program that solves every chunk, and the length of a chunk."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jqn._base.tree import total_bytes
from jqn._solve.chunks.call import Call
from jqn._xla.cache import Cache
from jqn._xla.compiling import keeping_programs
from jqn._xla.fingerprint import CALLBACKS, contains_primitive
from jqn._xla.kernel import is_available
from jqn._xla.numpy_copies import fresh_copies
from jqn._xla.traced import Traced, work

# The most work in a chunk, in array entries touched. It takes tenths of a second at most, so that
# little is lost on Ctrl-C. A loop of unknown length is counted as only a few passes, because a
# solve nests three such loops.
_CHUNK_WORK, _ASSUMED_PASSES = 2e9, 4
# On an accelerator, the limits on a chunk's work and on its bytes are this many times larger.
_ACCELERATOR_SPEEDUP = 100
# The cost of a callback is unknown, so a chunk with callbacks holds at most this many problems.
_LONGEST_WITH_CALLBACKS = 16
# The most memory for the inputs and outputs of one chunk.
_CHUNK_BYTES = 2**24
# A chunk whose intermediate arrays take more is shortened. That costs another compilation, so the
# limit is well above what batches of solves need.
_INTERMEDIATE_BYTES = 2**27
# On an accelerator they may take this share of its memory, which leaves room for the data.
_SHARE_OF_ACCELERATOR = 0.25
# A shorter chunk that still needs this share of the memory is not worth its overhead. The memory
# then belongs to shared data, or to a fixed number of lanes.
_NEARLY_AS_MUCH = 0.75
# More chunks even out the workers' loads, and fewer cost less to start and to end.
_CHUNKS_PER_WORKER = 2
# Lengths are rounded to this many binary digits, so that batches of similar size share a program.
_DIGITS = 4

_PROGRAMS = 16  # the number of compiled programs that are cached

_compiled = Cache(capacity=_PROGRAMS)


def devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def usual_workers() -> int:
    if devices()[0].platform != "cpu":
        return len(devices())
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def traced_fit(fit: Callable, call: Call, rows: list[jax.ShapeDtypeStruct]) -> Traced:
    """Trace `fit` anew for one problem. The traces of the solves inside it are cached."""

    def one(*rows: Any) -> Any:
        args, kwargs = call.arguments(list(rows))
        return fit(*args, **kwargs)

    with fresh_copies(), keeping_programs():
        return Traced.of(one, *rows)


@functools.lru_cache(_PROGRAMS)
def _cost(jaxpr: Any) -> float:
    """The work for one problem. It is cached, since counting takes longer than a small batch."""
    least = _CHUNK_WORK / _LONGEST_WITH_CALLBACKS if contains_primitive(jaxpr, *CALLBACKS) else 1
    return max(work(jaxpr, _ASSUMED_PASSES), least)


def chunk_length(fit: Traced, call: Call, most: int | None, workers: int) -> int:
    size = call.sources[0].size
    if most is not None:
        return min(most, -(-size // workers))
    speed = 1 if devices()[0].platform == "cpu" else _ACCELERATOR_SPEEDUP
    row_bytes = total_bytes(([source.row for source in call.sources], fit.output_shapes()))
    longest = min(
        speed * _CHUNK_WORK / _cost(fit.jaxpr),
        speed * _CHUNK_BYTES / max(row_bytes, 1),
    )
    even = math.ceil(size / (_CHUNKS_PER_WORKER * workers))
    unit = 2 ** max(even.bit_length() - _DIGITS, 0)
    return _within_memory(fit, call, min(math.ceil(even / unit) * unit, _power_of_two(longest)))


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))


def _within_memory(fit: Traced, call: Call, length: int) -> int:
    """Reduce `length` until the intermediate arrays fit, as reported by XLA after compiling."""
    device = devices()[0]
    capacity = (device.memory_stats() or {}).get("bytes_limit", 0)
    limit = max(_INTERMEDIATE_BYTES, _SHARE_OF_ACCELERATOR * capacity)

    def needed(length: int) -> int:
        return _executable(fit, call, length, device).intermediate_bytes

    while length > 1 and (need := needed(length)) > limit:
        shorter = _power_of_two(length * min(limit / need, 0.5))
        if needed(shorter) > _NEARLY_AS_MUCH * need:
            break
        length = shorter
    return length


def _solve_chunk(fit: Traced, rows: list[Any]) -> list[Any]:
    return jax.vmap(lambda *rows: jax.tree.leaves(fit(*rows)))(*rows)


def _jitted() -> Any:
    """Jit a new wrapper, so that JAX frees its caches when the wrapper is dropped."""
    return jax.jit(lambda *arguments: _solve_chunk(*arguments))


class _Executable(NamedTuple):
    compiled: Any
    intermediate_bytes: int  # XLA takes longer to report this than to solve a small batch.


def _executable(fit: Traced, call: Call, length: int, device: Any) -> _Executable:
    def compile_it() -> _Executable:
        place, rows = jax.device_put(0, device).sharding, [source.row for source in call.sources]
        rows = [jax.ShapeDtypeStruct((length, *v.shape), v.dtype, sharding=place) for v in rows]
        compiled = _jitted().lower(jax.device_put(fit, device), rows).compile()
        analysis = compiled.memory_analysis()
        return _Executable(compiled, 0 if analysis is None else analysis.temp_size_in_bytes)

    settings = tuple(map(repr, jax.config.values.values()))
    key = jax.tree.structure(fit), length, settings, is_available(local=True), device
    return _compiled.get(key, compile_it)


def programs(fit: Traced, call: Call, length: int, workers: int) -> list[Callable]:
    """For each device in use, a function from rows to output leaves that any thread may call.

    They are compiled here, under this thread's settings.
    """
    x64, nans, infs = jax.enable_x64.value, jax.debug_nans.value, jax.debug_infs.value

    def on(device: Any) -> Callable:
        placed = jax.device_put(fit, device)
        # JAX reports a NaN or an infinity properly only from a jitted function.
        compiled = _jitted() if nans or infs else _executable(fit, call, length, device).compiled

        def solve(rows: list[np.ndarray]) -> list[np.ndarray]:
            with jax.enable_x64(x64), jax.debug_nans(nans), jax.debug_infs(infs):
                return [np.asarray(leaf) for leaf in compiled(placed, rows)]

        return solve

    return [on(device) for device in devices()[:workers]]
