"""Imports point down the table in `docs/architecture.md`."""

import ast
from pathlib import Path

import jqn

ROOT = Path(jqn.__file__).parent
ADAPTERS = ("optax", "plot", "scipy")
ROOMS = [
    ["_base"],
    ["_backend"],
    ["_tables"],
    ["_curvature", "_forms", "linesearch"],
    ["_regions"],
    ["_iteration"],
    ["_sqp", "_verdict"],
    ["_drivers"],
    ["_derivatives"],
    ["_sharding"],
    ["_options"],
    ["_reading"],
    ["_calls"],
    ["_files"],
]
FLOORS = {room: floor for floor, rooms in enumerate(ROOMS) for room in rooms}


def imported_rooms(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jqn":
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
            yield from ((name + ["__init__"])[1] for name in names if name[0] == "jqn")


def test_no_import_points_upward():
    paths = list(ROOT.rglob("*.py"))
    assert len(paths) > 50
    for path in paths:
        room = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for other in imported_rooms(path):
            if room not in ADAPTERS:
                assert other not in ADAPTERS or room == "__init__", (path, other)
                assert FLOORS.get(other, len(ROOMS)) <= FLOORS.get(room, len(ROOMS)), (path, other)


def test_the_top_level_holds_no_private_file():
    assert [path.name for path in ROOT.glob("_*.py")] == ["__init__.py"]
