"""A tqdm bar, driven from the host or from inside compiled code."""

from typing import Any


def progress_bar_class() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm: run `pip install tqdm`.") from error
    return tqdm


class Bar:
    """A bar of iterations or, given a `total`, of finished problems. It opens when first shown."""

    def __init__(self, total: int | None) -> None:
        self._total = total
        self._bar: Any = None

    def show(self, first: Any, count: Any, last: Any, value: Any = None) -> None:
        if first:  # The last run of this program may have been interrupted.
            self.__exit__()
        if self._bar is None:
            unit = "it" if self._total is None else "problem"
            self._bar = progress_bar_class()(desc="jqn", total=self._total, unit=unit)
        if value is not None:
            self._bar.set_postfix(f=f"{float(value):.6g}", refresh=False)
        self._bar.update(int(count) - self._bar.n)
        if last:
            self.__exit__()

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
