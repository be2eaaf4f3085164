"""Options that refer to some of the parameters by name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jqn._base.layout import Layout, library_for
from jqn._base.tree import PyTree


class Part(NamedTuple):
    """A subtree of the parameters, and the path to it."""

    tree: PyTree
    path: tuple = ()

    @staticmethod
    def whole(layout: Layout) -> "Part":
        return Part(jax.tree.unflatten(layout.structure, range(len(layout.shapes))))

    @property
    def is_array(self) -> bool:
        return isinstance(self.tree, int)

    def label(self, option: str) -> str:
        return f"`{option}{jax.tree_util.keystr(self.path)}`"

    def _one_level(self) -> tuple[list, Any]:
        return jax.tree.flatten_with_path(self.tree, is_leaf=lambda v: v is not self.tree)

    def children(self) -> dict[Any, "Part"]:
        """By dict key, attribute name or position."""
        pairs = [] if self.is_array or self.tree is None else self._one_level()[0]
        return {_name_of(path[0]): Part(child, self.path + path) for path, child in pairs}

    def rebuilt(self, children: list) -> PyTree:
        return jax.tree.unflatten(self._one_level()[1], children)

    def lines_up_with(self, given: Any) -> bool:
        """Whether both are sequences of one length."""
        are_sequences = all(isinstance(v, list | tuple) for v in (self.tree, given))
        return are_sequences and len(self.tree) == len(given)

    def paired_with(self, option: str, given: Any) -> list[tuple[Any, "Part"]] | None:
        """Each child with what `given` has for it; `None` if `given` does not go into them."""
        if not (isinstance(given, Mapping) or self.lines_up_with(given)):
            return None
        children = self.children()
        if not isinstance(given, Mapping):
            return list(zip(given, children.values(), strict=True))
        for name in (name for name in given if name not in children):
            known = ", ".join(map(repr, children))
            raise ValueError(
                f"{self.label(option)} names {name!r}, which is no parameter. "
                + (f"The names here are: {known}." if known else "An array has no named entries.")
            )
        return [(given.get(name), child) for name, child in children.items()] or None


def _name_of(key: Any) -> Any:
    return next(getattr(key, field) for field in ("key", "name", "idx") if hasattr(key, field))


def completed(option: str, given: Any, part: Part, default: Any) -> PyTree:
    """`given` as a prefix of the parameters, with `None` for the names that it leaves out.

    A list in the place of an array becomes an array, with the `default` for each `None`.
    """
    if (pairs := part.paired_with(option, given)) is not None:
        return part.rebuilt([completed(option, *pair, default) for pair in pairs])
    if part.is_array and isinstance(given, list | tuple):
        entries = jax.tree.map(lambda v: default if v is None else v, given, is_leaf=_is_none)
        return library_for(entries).asarray(entries)
    return None if isinstance(given, Mapping) else given


def _is_none(value: Any) -> bool:
    return value is None
