"""Print a table and put it, or a figure, where the docs show it."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"
_PAGE = DOCS / "benchmarks.md"


def markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def listed(ratios: Any) -> str:
    return ", ".join(f"{ratio:.2f}" for ratio in ratios)


def _place(name: str) -> re.Match:
    """What stands between `<!-- name -->` and `<!-- end -->` in the benchmarks page."""
    found = re.search(
        f"<!-- {re.escape(name)} -->\n(.*?)<!-- end -->", _PAGE.read_text(), re.DOTALL
    )
    if not found:
        raise ValueError(f"{_PAGE} has no place marked for the table {name!r}.")
    return found


def recorded(name: str) -> list[list[str]]:
    return [line[2:-2].split(" | ") for line in _place(name)[1].splitlines()[2:]]


def record(name: str, text: str) -> None:
    place = _place(name)
    _PAGE.write_text(f"{place.string[: place.start(1)]}{text}\n{place.string[place.end(1) :]}")


def table(name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    text = markdown(header, rows)
    print(f"\n{name}\n{text}", flush=True)
    record(name, text)


def for_this_jax(name: str) -> str:
    """Some tables are kept both for the JAX that Python 3.11 installs and for the newest."""
    return name if sys.version_info < (3, 12) else f"{name}-newest"


def figure(name: str, drawn: Any) -> None:
    (DOCS / "images").mkdir(exist_ok=True)
    drawn.savefig(DOCS / "images" / f"{name}.png", dpi=110)
