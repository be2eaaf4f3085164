"""A pickle names each class by its module, so the modules of earlier releases answer as aliases."""

import importlib
import sys
import types
from typing import Any

_RECORDS, _RESULT = "jqn._storage.records", "jqn._interface.result"
_ERROR_BARS = "jqn._uncertainty.error_bars"

# For each module of an earlier release, the modules that hold its classes now.
_MOVED = {
    "_base.point": [_RECORDS],
    "_batched.batched": ["jqn._solve.chunks.batched"],
    "_boundary.error_bars": [_ERROR_BARS],
    "_boundary.result": [_RESULT, "jqn.sqp"],
    "_calls.ask_and_tell": ["jqn._storage.state"],
    "_calls.error_bars": [_ERROR_BARS],
    "_calls.result": [_RESULT, "jqn.sqp"],
    "_drivers.observer": ["jqn._solve.observer"],
    "_forms.constrained": [_RECORDS, "jqn.sqp"],
    "_iteration.state": ["jqn._storage.state"],
    **dict.fromkeys(
        """_curvature.cholesky _curvature.compact _curvature.dense _curvature.gauss_newton
        _curvature.ring _curvature.sr1 _iteration.hull _iteration.search _iteration.watch
        _sqp.record _sqp.step _verdict.evidence _verdict.hull _verdict.leg _verdict.record
        _verdict.watch""".split(),
        [_RECORDS],
    ),
}


def _alias(name: str, homes: list[str]) -> types.ModuleType:
    def find(attribute: str) -> Any:
        for home in map(importlib.import_module, homes):
            if not attribute.startswith("__") and hasattr(home, attribute):
                return getattr(home, attribute)
        raise AttributeError(f"module {name!r} has no attribute {attribute!r}")

    module = types.ModuleType(name)
    module.__dict__.update(__getattr__=find, __path__=[])
    return module


def register() -> None:
    for old, homes in _MOVED.items():
        package = f"jqn.{old.partition('.')[0]}"
        sys.modules.setdefault(package, _alias(package, []))
        sys.modules[f"jqn.{old}"] = _alias(f"jqn.{old}", homes)
