"""Refuse at once what the devices could never hold."""

import math
import os

import jax

from jqn._base.checks import TooLarge

_ALWAYS_FITS = 2**27  # bytes


def _capacity() -> float:
    """The bytes of all the devices together; infinite where they do not tell."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"] * jax.device_count()
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()
    except (AttributeError, ValueError, OSError):
        return math.inf


def check_memory(needed: float, what: str, advice: str) -> None:
    if needed > _ALWAYS_FITS and needed > (capacity := _capacity()):
        raise TooLarge(
            f"{what} would take {needed / 1e9:,.0f} GB of memory, and there are "
            f"{capacity / 1e9:,.0f} GB.",
            advice,
        )
