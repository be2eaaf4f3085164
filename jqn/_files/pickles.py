"""A pickle names each class by its module, so the modules of 0.2.0 answer to their old names."""

import sys

from jqn import _calls
from jqn._calls import error_bars, result
from jqn._iteration import hull, watch
from jqn._sqp import record

_MOVED = {
    "jqn._boundary": _calls,
    "jqn._boundary.error_bars": error_bars,
    "jqn._boundary.result": result,
    "jqn._verdict.hull": hull,
    "jqn._verdict.record": record,
    "jqn._verdict.watch": watch,
}


def register() -> None:
    sys.modules.update(_MOVED)
