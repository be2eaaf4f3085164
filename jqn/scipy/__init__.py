"""SciPy's `minimize`, `least_squares`, `curve_fit`, `root`, `fsolve` and `fixed_point`."""

from jqn.scipy._curve_fit import curve_fit
from jqn.scipy._least_squares import least_squares
from jqn.scipy._minimize import minimize
from jqn.scipy._result import OptimizeResult
from jqn.scipy._root import fixed_point, fsolve, root

__all__ = [
    "OptimizeResult",
    "curve_fit",
    "fixed_point",
    "fsolve",
    "least_squares",
    "minimize",
    "root",
]
