"""Set a context variable for the duration of a block, in the current thread."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from jqn._base.tree import T


@contextlib.contextmanager
def set_to(variable: ContextVar[T], value: T) -> Iterator[T]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)
