"""A tqdm bar, driven from inside compiled code."""

from typing import Any

import jax
from jax import Array


def progress_bar_class() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm: run `pip install tqdm`.") from error
    return tqdm


def report_progress(
    first: Array, count: Array, last: Array, total: int | None, value: Array | None = None
) -> None:
    """Show `count` iterations or, given a `total`, finished problems. Call it on every trip."""
    bars: list[Any] = []

    def show(first: Any, count: Any, last: Any, value: Any) -> None:
        if first and bars:  # The last run of this program was interrupted.
            bars.pop().close()
        if not bars:
            unit = "it" if total is None else "problem"
            bars.append(progress_bar_class()(desc="jqn", total=total, unit=unit))
        if value is not None:
            bars[0].set_postfix(f=f"{float(value):.6g}", refresh=False)
        bars[0].update(int(count) - bars[0].n)
        if last:
            bars.pop().close()

    jax.debug.callback(show, first, count, last, value)
