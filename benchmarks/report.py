"""Print a table and put it, or a figure, where the docs show it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"


def table(name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- end -->` in the benchmarks page."""
    lines = [header, ["---"] * len(header), *rows]
    text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{text}", flush=True)
    page = DOCS / "benchmarks.md"
    pattern = re.compile(f"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    new, found = pattern.subn(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text())
    if not found:
        raise ValueError(f"{page} has no place marked for the table {name!r}.")
    page.write_text(new)


def figure(name: str, drawn: Any) -> None:
    (DOCS / "images").mkdir(exist_ok=True)
    drawn.savefig(DOCS / "images" / f"{name}.png", dpi=110)
