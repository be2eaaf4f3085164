"""Quasi-Newton optimization for JAX.

Every method is a module with `run(f, x0, args=(), **options)` and `solver(f, **options)`.

>>> result = jqn.bfgs.run(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2))
>>> result.x.round(3).tolist()
[2.0, 2.0]
"""

import importlib as _importlib
import typing as _typing

from jqn import (
    bfgs,
    broyden,
    dfp,
    fixed_point,
    lbfgs,
    lbfgsb,
    least_squares,
    linesearch,
    newton,
    nonsmooth,
    owlqn,
    root,
    sqp,
    sr1,
    ssbroyden,
    uncertainty,
)
from jqn._base.status import Status
from jqn._interface.options import Options
from jqn._interface.result import InverseHessian, Result
from jqn._interface.solver import Solver
from jqn._solve.chunks.batched import Interrupted, batched
from jqn._solve.observer import Iterate, Trace
from jqn._storage import pickles as _pickles
from jqn._storage.files import load, save
from jqn._storage.state import Solve, State

if _typing.TYPE_CHECKING:
    from jqn import optax, plot, scipy

_pickles.register()

__version__ = "0.2.0"

__all__ = [
    "Interrupted",
    "InverseHessian",
    "Iterate",
    "Options",
    "Result",
    "Solve",
    "Solver",
    "State",
    "Status",
    "Trace",
    "batched",
    "bfgs",
    "broyden",
    "dfp",
    "fixed_point",
    "lbfgs",
    "lbfgsb",
    "least_squares",
    "linesearch",
    "load",
    "newton",
    "nonsmooth",
    "optax",
    "owlqn",
    "plot",
    "root",
    "save",
    "scipy",
    "sqp",
    "sr1",
    "ssbroyden",
    "uncertainty",
]


def __getattr__(name: str) -> _typing.Any:
    # The adapters load on first use: importing optax takes longer than importing jqn.
    if name in ("optax", "plot", "scipy"):
        return _importlib.import_module(f"jqn.{name}")
    raise AttributeError(f"module 'jqn' has no attribute {name!r}")
