"""The one program that solves every chunk, and the length of a chunk."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jqn._backend.cache import Cache
from jqn._backend.compiling import keeping_programs
from jqn._backend.fingerprint import CALLBACKS, holds
from jqn._backend.kernel import is_available
from jqn._backend.numpy_copies import fresh_copies
from jqn._backend.traced import Traced, work
from jqn._base.tree import total_bytes
from jqn._batched.arrays import Call

# A chunk should take tenths of a second at most, in numbers touched, so that little is lost to
# Ctrl-C. Each loop of unknown length counts as a few trips: a solve nests three.
_CHUNK_WORK, _TRIPS = 2e9, 4
_ACCELERATOR_SPEEDUP = 100
# What a callback costs is unknown.
_LONGEST_WITH_CALLBACKS = 16
_CHUNK_BYTES = 2**24
# More chunks even out the workers' loads, and fewer cost less to start and to end.
_CHUNKS_PER_WORKER = 2
# Lengths are rounded to so many binary digits, so that batches of like size share a program.
_DIGITS = 4

_PROGRAMS = 16

_compiled = Cache(capacity=_PROGRAMS)


def devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def usual_workers() -> int:
    if devices()[0].platform != "cpu":
        return len(devices())
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def traced_fit(fit: Callable, call: Call) -> Traced:
    """`fit` as it stands now, for one problem. The solves in it are traced only once."""

    def one(*rows: Any) -> Any:
        args, kwargs = call.arguments(list(rows))
        return fit(*args, **kwargs)

    with fresh_copies(), keeping_programs():
        return Traced.of(one, *(source.row for source in call.sources))


@functools.lru_cache(_PROGRAMS)
def _cost(jaxpr: Any) -> float:
    """In numbers touched. A walk through a solver takes longer than a small batch."""
    least = _CHUNK_WORK / _LONGEST_WITH_CALLBACKS if holds(jaxpr, *CALLBACKS) else 1
    return max(work(jaxpr, _TRIPS), least)


def chunk_length(fit: Traced, call: Call, most: int | None, workers: int) -> int:
    size = call.sources[0].size
    if most is not None:
        return min(most, -(-size // workers))
    speed = 1 if devices()[0].platform == "cpu" else _ACCELERATOR_SPEEDUP
    held = total_bytes(([source.row for source in call.sources], fit.output_shapes()))
    longest = min(
        speed * _CHUNK_WORK / _cost(fit.jaxpr),
        speed * _CHUNK_BYTES / max(held, 1),
    )
    even = math.ceil(size / (_CHUNKS_PER_WORKER * workers))
    unit = 2 ** max(even.bit_length() - _DIGITS, 0)
    return min(math.ceil(even / unit) * unit, 2 ** int(math.log2(max(longest, 1))))


def _solve_chunk(fit: Traced, rows: list[Any]) -> list[Any]:
    return jax.vmap(lambda *rows: jax.tree.leaves(fit(*rows)))(*rows)


def programs(fit: Traced, call: Call, length: int, workers: int) -> list[Callable]:
    """For each device in use, a function from rows to output leaves that any thread may call.

    They are compiled here, under this thread's settings.
    """
    settings = tuple(map(repr, jax.config.values.values()))
    key = jax.tree.structure(fit), length, settings, is_available(local=True)
    x64, checks_nans = jax.enable_x64.value, jax.debug_nans.value

    def on(device: Any) -> Callable:
        placed, place = jax.device_put(fit, device), jax.device_put(0, device).sharding
        jitted = jax.jit(lambda *arguments: _solve_chunk(*arguments))

        def compile_it() -> Any:
            rows = [source.row for source in call.sources]
            rows = [jax.ShapeDtypeStruct((length, *v.shape), v.dtype, sharding=place) for v in rows]
            return jitted.lower(placed, rows).compile()

        # JAX reports a NaN properly only from a jitted function.
        compiled = jitted if checks_nans else _compiled.get((key, device), compile_it)

        def solve(rows: list[np.ndarray]) -> list[np.ndarray]:
            with jax.enable_x64(x64), jax.debug_nans(checks_nans):
                return [np.asarray(leaf) for leaf in compiled(placed, rows)]

        return solve

    return [on(device) for device in devices()[:workers]]
