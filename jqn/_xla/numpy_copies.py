"""Make JAX read the current contents of NumPy arrays.

JAX converts a NumPy array once, and reuses that copy for as long as any trace holds it, even after
the array has been edited in place or `jax_enable_x64` has changed. It offers no way to clear these
copies. But its table of copies holds weak references, and calling the callback of a reference
removes its entry. A program that already holds a copy keeps it.
"""

import contextlib
import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np


def _lister_of_references() -> Callable[[], list[Any]]:
    """A function that lists the table's weak references, among other things."""
    probe = np.zeros(2)
    holder = jax.make_jaxpr(lambda: probe)()
    references = [r for r in weakref.getweakrefs(probe) if r.__callback__ is not None]
    if not references or not holder.consts:
        return list  # This JAX keeps no such table.
    callback = references[0].__callback__
    tables = [t for t in gc.get_referrers(references[0]) if callable(t)]

    def candidates() -> list[Any]:
        # `gc.freeze` may have hidden the table. A search of the heap is slower, but finds the same.
        found = gc.get_referents(*tables) if tables else gc.get_referrers(callback)
        return [r for r in found if isinstance(r, weakref.ref) and r.__callback__ is callback]

    return candidates


_references = _lister_of_references()


def forget_copies() -> None:
    for reference in _references():
        if (drop := reference.__callback__) is not None:
            drop(reference)


@contextlib.contextmanager
def fresh_copies() -> Iterator[None]:
    """Clear JAX's copies of NumPy arrays on entering this block, and again on leaving it."""
    forget_copies()
    try:
        yield
    finally:
        forget_copies()
