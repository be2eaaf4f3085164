"""One call that both libraries take, and how its two outcomes compare."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import jqn

# Two values count as equal if they differ by at most the first fraction of SciPy's value, or the
# second fraction of the value at the start.
_OF_THE_VALUE, _OF_THE_START = 1e-6, 1e-14
_MOST_VIOLATION = 1e-6


class Call:
    def __init__(self, entry: str, *args: Any, **options: Any) -> None:
        self.entry, self.args, self.options = entry, args, options

    def value(self, x: Any) -> float:
        """What the call minimises, by plain evaluation; infinite where it breaks a constraint."""
        f, x, args = self.args[0], np.array(x, float), self.options.get("args", ())
        if self.entry == "minimize":
            found = f(x.copy(), *args)
            found = found[0] if self.options.get("jac") is True else found
            return np.asarray(found).item() if self._is_feasible(x) else np.inf
        if self.entry == "least_squares":
            rows = np.asarray(f(x, *args), float)
        else:
            xdata, ydata = self.args[1], np.asarray(self.args[2], float)
            xdata = np.asarray(xdata, float) if isinstance(xdata, list | np.ndarray) else xdata
            rows = (np.asarray(f(xdata, *x)) - ydata) / self.options.get("sigma", 1)
            rows = rows[~np.isnan(ydata)]
        if self.options.get("loss") == "soft_l1":
            return np.sum(np.sqrt(1 + rows**2) - 1)
        return np.sum(rows**2) / 2

    def _is_feasible(self, x: np.ndarray) -> bool:
        rows = [(c["type"], np.asarray(c["fun"](x))) for c in self.options.get("constraints", ())]
        return all(np.max(abs(v) if k == "eq" else -v) <= _MOST_VIOLATION for k, v in rows)

    @property
    def start(self) -> Any:
        return self.options["p0"] if self.entry == "curve_fit" else self.args[1]


Case = Callable[[np.random.Generator], Call]
CASES: dict[str, Case] = {}


def case(make: Case) -> Case:
    CASES[make.__name__] = make
    return make


class Outcome(NamedTuple):
    error: type | None
    value: float = np.nan
    success: bool = False
    calls: int = 0


def _outcome(library: Any, make: Callable[[], Call]) -> Outcome:
    call, calls = make(), []

    def counted(*args: Any) -> Any:
        calls.append(None)
        return call.args[0](*args)

    try:
        found = getattr(library, call.entry)(counted, *call.args[1:], **call.options)
    except Exception as error:
        return Outcome(type(error))
    x, success = (found[0], True) if call.entry == "curve_fit" else (found.x, found.success)
    return Outcome(None, make().value(x), bool(success), len(calls))


@dataclasses.dataclass
class Comparison:
    ours: Outcome
    theirs: Outcome
    margin: float

    @staticmethod
    def of(name: str, seed: int) -> "Comparison":
        """Run a case through both libraries, each on its own objects made from the same seed."""

        def make() -> Call:
            return CASES[name](np.random.default_rng(seed))

        with warnings.catch_warnings(action="ignore"):
            theirs, ours = (_outcome(library, make) for library in (scipy.optimize, jqn.scipy))
            first = 0.0 if theirs.error else make().value(make().start)
        margin = _OF_THE_START * np.nan_to_num(abs(first), posinf=0)
        return Comparison(ours, theirs, _OF_THE_VALUE * abs(theirs.value) + margin)

    @property
    def verdict(self) -> str:
        ours, theirs = self.ours, self.theirs
        if ours.error:
            return "SciPy's error" if ours.error is theirs.error else "another error"
        if theirs.error:
            return "a lower value" if theirs.error is RuntimeError else "no error"
        if ours.value < theirs.value - self.margin:
            return "a lower value"
        return "SciPy's minimum" if ours.value <= theirs.value + self.margin else "a higher value"


ACCEPTABLE = "SciPy's minimum", "a lower value", "SciPy's error"
MISSES = "a higher value", "another error", "no error"
