"""Let `jax.export` serialise a function that takes or returns a result or a state."""

import pickle

import jax

from jqn._base.point import Linearised, Point
from jqn._calls.error_bars import Uncertainty
from jqn._calls.result import ConstrainedResult, InverseHessian, Result
from jqn._curvature.cholesky import Factors
from jqn._curvature.compact import RingWithProducts
from jqn._curvature.dense import DeferredInverse, DenseInverse, FactoredInverse
from jqn._curvature.gauss_newton import Retry, Structured
from jqn._curvature.ring import Ring
from jqn._curvature.sr1 import TrustedHessian
from jqn._drivers.observer import Trace
from jqn._forms.constrained import Constrained, Multipliers, Plan
from jqn._iteration.hull import Bundle
from jqn._iteration.state import State
from jqn._iteration.watch import Watch
from jqn._sqp.record import Record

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
