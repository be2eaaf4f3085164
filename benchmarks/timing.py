"""Time compiled functions side by side."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

_WORTH_REPEATING = 8.0  # seconds


@dataclasses.dataclass
class Timed:
    compile_seconds: float  # tracing included
    seconds: float  # the fastest run
    output: Any
    compiled: Any

    @property
    def working_bytes(self) -> int:
        return self.compiled.memory_analysis().temp_size_in_bytes


class Plain(NamedTuple):
    """A function to call as it is. Its first call counts as its compile time."""

    function: Callable


def race(
    functions: dict[Any, Callable | Plain], *arguments: Any, rounds: int = 5
) -> dict[Any, Timed]:
    """Time the functions in turns, so that a slow period of the machine affects all equally."""
    timings = {}
    for name, function in functions.items():
        start = time.perf_counter()
        if isinstance(function, Plain):
            (compiled := function.function)(*arguments)
        else:
            compiled = jax.jit(function).lower(*arguments).compile()
        timings[name] = Timed(time.perf_counter() - start, float("inf"), None, compiled)
    for _ in range(rounds):
        for timed in timings.values():
            if timed.output is not None and timed.seconds > _WORTH_REPEATING:
                continue
            start = time.perf_counter()
            timed.output = jax.block_until_ready(timed.compiled(*arguments))
            timed.seconds = min(timed.seconds, time.perf_counter() - start)
    return timings


def measure(function: Callable, *arguments: Any, rounds: int = 3) -> Timed:
    return race({None: function}, *arguments, rounds=rounds)[None]


def duration(seconds: float) -> str:
    factor, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * factor:.3g} {unit}"
