"""Let `jax.export` serialise a function that takes or returns a result or a state."""

import pickle

import jax

from jqn._base.points import Linearised, Point
from jqn._interface.result import ConstrainedResult, InverseHessian, Result
from jqn._methods.least_squares.model import Retry, Structured
from jqn._methods.quasi_newton.cholesky import Factors
from jqn._methods.quasi_newton.compact import RingWithProducts
from jqn._methods.quasi_newton.deferred import DeferredInverse, DenseInverse, FactoredInverse
from jqn._methods.quasi_newton.limited_memory import Ring
from jqn._methods.sqp.problem import Constrained, Multipliers, Plan
from jqn._methods.sqp.record import Record
from jqn._methods.sr1 import TrustedHessian
from jqn._solve.observer import Trace
from jqn._stopping.hull import Bundle
from jqn._stopping.monitor import Watch
from jqn._storage.state import State
from jqn._uncertainty.error_bars import Uncertainty

_CURVATURES = DenseInverse, DeferredInverse, FactoredInverse, Factors, TrustedHessian, Ring


def register_node(kind: type) -> None:
    # The structure of the parameters may hold any class, and only `pickle` can name those. An
    # exported program is code too, so it must come from a trusted source either way.
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"jqn.{kind.__name__}",
        serialize_auxdata=pickle.dumps,
        deserialize_auxdata=pickle.loads,
    )


def register() -> None:
    for kind in (
        Result,
        InverseHessian,
        State,
        Point,
        Linearised,
        Structured,
        Retry,
        Constrained,
        ConstrainedResult,
        Plan,
        Uncertainty,
        Record,
        Watch,
        Bundle,
        RingWithProducts,
        *_CURVATURES,
    ):
        register_node(kind)
    for record in (Trace, Multipliers):
        jax.export.register_namedtuple_serialization(
            record, serialized_name=f"jqn.{record.__name__}"
        )
