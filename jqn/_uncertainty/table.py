"""Printed tables with a row for each parameter."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jqn._base.layout import entry_name
from jqn._base.tree import PyTree, is_traced

_MOST_ROWS = 50  # A longer table shortens its arrays.
_ROWS_OF_AN_ARRAY = 3  # in a shortened table


def has_values(tree: PyTree) -> bool:
    leaves = jax.tree.leaves(tree)
    are_arrays = all(isinstance(v, jax.Array | np.ndarray | np.generic) for v in leaves)
    return bool(leaves) and are_arrays and not is_traced(leaves)


def names_of(tree: PyTree, batch_axes: int = 0) -> tuple[str, ...]:
    """A name for each entry, in the order of `ravel_pytree`."""
    return tuple(
        entry_name("x", path, index)
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf)[batch_axes:])
    )


def significant(value: Any, error: Any) -> str:
    """`value` with every digit that its error leaves significant, and two more."""
    digits = 6
    if 0 < error < abs(value) < np.inf:
        digits = int(np.clip(np.log10(abs(value)) - np.log10(error) + 4, digits, 17))
    return f"{value:.{digits}g}"


def table(
    header: Sequence[str], trees: Sequence[PyTree], cells: Callable[..., Sequence[str]]
) -> list[str]:
    """The lines. `cells` gets an entry of each tree, and gives the numbers and then a note.

    In a long table an array shows only its first entries, and the first of those with a note.
    """
    paths = [path for path, _ in jax.tree.leaves_with_path(trees[0])]
    leaves = list(zip(*(map(np.asarray, jax.tree.leaves(tree)) for tree in trees), strict=True))
    is_long = sum(arrays[0].size for arrays in leaves) > _MOST_ROWS
    rows: list[Any] = [("name", *header, "")]
    for path, arrays in zip(paths, leaves, strict=True):
        own = {i: cells(*(v[i] for v in arrays)) for i in np.ndindex(arrays[0].shape)}
        shown = list(own)
        if is_long and len(own) > _ROWS_OF_AN_ARRAY + 1:
            noted = [i for i in shown[_ROWS_OF_AN_ARRAY:] if own[i][-1]]
            shown = shown[:_ROWS_OF_AN_ARRAY] + noted[:_ROWS_OF_AN_ARRAY]
        rows += [(entry_name("x", path, i), *own[i]) for i in shown]
        if hidden := own.keys() - shown:
            notes = [own[i][-1] for i in hidden if own[i][-1]]
            counts = "".join(f", {notes.count(note):,} {note}" for note in sorted(set(notes)))
            rows.append(f"... and {len(hidden):,} more of {entry_name('x', path, ())}{counts}")
    full = [row for row in rows if not isinstance(row, str)]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]

    def line(row: Sequence[str]) -> str:
        numbers = map(str.rjust, row[1:-1], widths[1:])
        return "  ".join([row[0].ljust(widths[0]), *numbers, row[-1]]).rstrip()

    return [row if isinstance(row, str) else line(row) for row in rows]
