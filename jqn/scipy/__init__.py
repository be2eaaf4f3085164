"""The calls of SciPy's `minimize`, `least_squares` and `curve_fit`."""

from jqn.scipy._curve_fit import curve_fit
from jqn.scipy._least_squares import least_squares
from jqn.scipy._minimize import minimize
from jqn.scipy._result import OptimizeResult

__all__ = ["OptimizeResult", "curve_fit", "least_squares", "minimize"]
