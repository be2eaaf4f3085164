"""The call of `scipy.optimize.minimize` and `jax.scipy.optimize.minimize`."""

from jqn.scipy._minimize import minimize
from jqn.scipy._result import OptimizeResult

__all__ = ["OptimizeResult", "minimize"]
