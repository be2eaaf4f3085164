"""The installed SciPy's own tests, with jqn's `minimize` and root finders in place of its own.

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

MODULES = {
    "scipy-suite": ("test_optimize", "test_lbfgsb_hessinv"),
    "scipy-roots": ("test_minpack", "test__root", "test_nonlin", "test__spectral"),
}
# The tests that check what no other implementation could match.
SET_ASIDE = {
    "the wording of a message": (
        "test_bfgs_hess_inv0_neg",
        "test_bfgs_hess_inv0_semipos",
        "test_minimize_invalid_bounds",
        "test_minimize_warnings_gh1953",
    ),
    "an exact count of calls": ("test_all_bounds_equal", "test_bfgs", "test_minimize_l_bfgs_b"),
}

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

    def swapped(name: str) -> Any:
        def call(*arguments: Any, **named: Any) -> Any:
            _reached.append(True)
            return getattr(jqn.scipy, name)(*arguments, **named)

        return call

    if os.environ["JQN_SUITE"] == "scipy-suite":
        scipy.optimize.minimize = minimize
        return
    for name in ("root", "fsolve", "fixed_point"):
        setattr(scipy.optimize, name, swapped(name))
    scipy.optimize._minpack_py.fixed_point = scipy.optimize.fixed_point  # The tests import it here.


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


def run(suite: str) -> None:
    modules = [f"scipy.optimize.tests.{name}" for name in MODULES[suite]]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.json"
        command = [sys.executable, "-m", "pytest", "-q", "--tb=line", "-p", __name__, "--pyargs"]
        subprocess.run(
            [*command, *modules],
            env=os.environ | {"JQN_SUITE": suite, "JQN_SUITE_REPORT": str(path)},
        )
        passed = json.loads(path.read_text())

    def name(test: str) -> str:
        return test.split("::")[-1].split("[")[0]

    def names(tests: list[str]) -> str:
        return ", ".join(sorted({f"`{name(test)}`" for test in tests}))

    rows = []
    for reason, listed in SET_ASIDE.items():
        aside = [test for test in passed if name(test) in listed]
        rows += [[f"set aside: {reason}", len(aside), names(aside)]] if aside else []
        passed = {test: ok for test, ok in passed.items() if test not in aside}
    failed = [test for test, ok in passed.items() if not ok]
    share = f"**{100 * (1 - len(failed) / len(passed)):.0f}%**"
    rows = [["pass", len(passed) - len(failed), share], ["fail", len(failed), names(failed)], *rows]
    report.table(suite, ["outcome", "tests", ""], rows)
