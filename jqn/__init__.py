"""Quasi-Newton optimization for JAX.

Every method is a module with `run(f, x0, args=(), **options)` and `solver(f, **options)`.

>>> result = jqn.bfgs.run(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2))
>>> result.x.round(3).tolist()
[2.0, 2.0]
"""

from jqn import (
    bfgs,
    broyden,
    dfp,
    lbfgs,
    lbfgsb,
    linesearch,
    newton,
    nonsmooth,
    owlqn,
    sr1,
    ssbroyden,
)
from jqn._loops.observer import Iterate, Trace
from jqn._options import Options
from jqn._result import InverseHessian, Result
from jqn._solver import Solver
from jqn._state import State
from jqn._status import Status
