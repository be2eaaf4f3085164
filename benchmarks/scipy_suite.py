"""The installed SciPy's own tests of BFGS and L-BFGS-B, with jqn's `minimize` in place of its own.

This module is also the pytest plugin that makes the swap. Only tests that reach it count.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
import scipy.optimize

from benchmarks import report

# The tests that check what no other implementation could match, by the start of their names.
SET_ASIDE: dict[str, tuple[str, ...]] = {}

_reached: list[bool] = []
_passed: dict[str, bool] = {}


def pytest_configure() -> None:
    import jqn.scipy

    theirs = scipy.optimize.minimize

    def minimize(
        fun: Any, x0: Any, args: Any = (), method: Any = None, *rest: Any, **named: Any
    ) -> Any:
        ours = str(method).lower() in ("none", "bfgs", "l-bfgs-b") and not named.get("constraints")
        _reached.append(ours)
        return (jqn.scipy.minimize if ours else theirs)(fun, x0, args, method, *rest, **named)

    scipy.optimize.minimize = minimize


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: Any) -> Iterator[Any]:
    outcome = yield
    if outcome.when == "setup":
        _reached.clear()
    elif outcome.when == "call" and any(_reached) and not outcome.skipped:
        _passed[item.nodeid.split("::", 1)[1]] = outcome.passed
    return outcome


def pytest_sessionfinish() -> None:
    Path(os.environ["JQN_SUITE_REPORT"]).write_text(json.dumps(_passed))


def run() -> None:
    modules = [f"scipy.optimize.tests.{name}" for name in ("test_optimize", "test_lbfgsb_hessinv")]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.json"
        command = [sys.executable, "-m", "pytest", "-q", "--tb=line", "-p", __name__, "--pyargs"]
        subprocess.run([*command, *modules], env=os.environ | {"JQN_SUITE_REPORT": str(path)})
        passed = json.loads(path.read_text())

    def names(tests: list[str]) -> str:
        return ", ".join(sorted({f"`{t.split('::')[-1].split('[')[0]}`" for t in tests}))

    rows = []
    for reason, starts in SET_ASIDE.items():
        aside = [test for test in passed if test.split("::")[-1].startswith(starts)]
        rows.append([f"set aside: {reason}", len(aside), names(aside)])
        passed = {test: ok for test, ok in passed.items() if test not in aside}
    failed = [test for test, ok in passed.items() if not ok]
    share = f"**{100 * (1 - len(failed) / len(passed)):.0f}%**"
    rows = [["pass", len(passed) - len(failed), share], ["fail", len(failed), names(failed)], *rows]
    report.table("scipy-suite", ["outcome", "tests", ""], rows)
