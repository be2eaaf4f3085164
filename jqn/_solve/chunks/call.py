"""The arguments of a batched call: which are mapped, and whether their sizes and labels agree."""

import itertools
from typing import Any, NamedTuple

import jax

from jqn._base.tree import PyTree
from jqn._objective.tables import order
from jqn._objective.tables.table import is_table
from jqn._solve.chunks import blocks
from jqn._solve.chunks.source import Source


class Call(NamedTuple):
    """The arguments of a call, with a `Source` for each leaf that is mapped."""

    structure: Any
    leaves: list[Any]
    shared: dict[str, Any]  # the leaves that are not mapped, by name

    @staticmethod
    def of(args: tuple, kwargs: dict[str, Any], in_axes: Any) -> "Call":
        named, structure = jax.tree.flatten_with_path((args, kwargs))
        leaves, shared = [], {}
        for (path, leaf), axis in zip(named, _axes(in_axes, args, kwargs), strict=True):
            name = ("args", "kwargs")[path[0].idx] + jax.tree_util.keystr(path[1:])
            leaves.append(leaf if axis is None else Source(name, leaf))
            if axis is None:
                shared[name] = leaf
        call = Call(structure, leaves, shared)
        if not call.sources:
            raise ValueError("Nothing is mapped: `in_axes` must be 0 for some array.")
        if len({source.size for source in call.sources}) > 1:
            sizes = ", ".join(f"`{source.name}` has {source.size:,}" for source in call.sources)
            raise ValueError(f"The mapped arrays must have the same length, but {sizes}.")
        divisions = blocks.divide([source.array for source in call.sources])
        for source, division in zip(call.sources, divisions, strict=True):
            source.blocks = division
        return call

    @property
    def sources(self) -> list[Source]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Source)]

    def check_labels(self, out: PyTree) -> None:
        """Refuse tables whose labels are in different orders, since rows are paired by position."""
        mapped = [_labels(source.given) for source in self.sources]
        rows = [axes[:1] for axes in (*mapped, *map(_labels, jax.tree.leaves(out)))]
        pairs = list(itertools.combinations(filter(None, rows), 2))
        # Within a problem, the columns of a mapped table meet the last axis of any other table.
        columns = [axes[1:] for axes in mapped if axes[1:]]
        pairs += itertools.combinations(columns, 2)
        pairs += itertools.product(columns, [_labels(v)[-1:] for v in self.shared.values()])
        for pair in pairs:
            order.common_labels(list(pair))

    def arguments(self, rows: list[Any]) -> tuple[tuple, dict[str, Any]]:
        """The arguments for one problem, given one row of each source."""
        own = iter(rows)
        leaves = [v.as_given(next(own)) if isinstance(v, Source) else v for v in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def _labels(leaf: Any) -> list[Any]:
    return leaf.axes if is_table(leaf) else []


def _axes(in_axes: Any, args: tuple, kwargs: dict[str, Any]) -> list[int | None]:
    def spread(axis: int | None, subtree: PyTree) -> list[int | None]:
        axes.extend([axis] * len(jax.tree.leaves(subtree)))
        return axes

    axes: list[int | None] = []
    try:
        jax.tree.map(spread, (in_axes, 0), (args, kwargs), is_leaf=lambda axis: axis is None)
    except ValueError:
        raise ValueError(
            f"`in_axes` must be 0, or a tuple that follows the {len(args)} positional "
            f"argument(s), {jax.tree.structure(args)}; got {in_axes!r}."
        ) from None
    return axes
