"""The protocol of a method. `_solve/advance.py` calls it, in this order:

    state = method.init(point, ...)
    state = method.start(state, ...)                # after the first evaluation
    repeat:
        search = method.open_search(state, ...)     # compute the direction d
        repeat until search.ended:
            trial = evaluate f at x + search.step·d
            search = method.record_trial(state, search, trial, ...)
        state, outcome = method.update(state, ...)  # the point has moved; update the model

A method decides neither when to stop, nor who evaluates `f`, nor how its state is saved.

A batch calls `update` and `open_search` after every trial, so both must change nothing while a
search is under way.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

from jax import Array

from jqn._base.points import Point
from jqn._base.step import Start, Step
from jqn._base.tree import pytree, static
from jqn._feasible.feasible_set import FeasibleSet
from jqn._methods.search import Search
from jqn._stopping.monitor import Monitor
from jqn._xla.control import FAST, REVERSIBLE, ControlFlow

Hessian = Callable[[Array], Array]

# An entry of a dense matrix counts as so many numbers touched, because unoptimised code takes 30
# times as long to update it.
_DENSE_WEIGHT = 12


def dense_work(n: int) -> float:
    return _DENSE_WEIGHT * n * n


@pytree
class MethodState:
    """A method that needs more fields, such as a radius, adds them in a subclass."""

    point: Any  # the iterate, with the value and the derivatives there
    model: Any  # the approximation to the Hessian or its inverse
    best: Any  # the best point seen, if the iterates may get worse; or else `None`

    def apply_inverse_hessian(self, v: Array, preconditioner: Any) -> Array:
        return self.model.apply(v, preconditioner)


@pytree
class Method:
    feasible_set: FeasibleSet = dataclasses.field(default_factory=FeasibleSet, kw_only=True)
    # The interface sets these two. `epsilon` is the rounding unit of the coarsest parameter.
    epsilon: float = static(default=0.0, kw_only=True)
    control: ControlFlow = static(default=FAST, kw_only=True)

    # --- The iteration

    def init(self, point: Point, hessian: Hessian | None, warm: Any) -> Any:
        """The state before any evaluation. A `warm` state, if there is one, supplies the model."""
        raise NotImplementedError

    def first_search(self, point: Point) -> Search:
        """A search that evaluates `f` at `point`."""
        return Search.at(point, line_search=())

    def start(self, state: Any, start: Start) -> Any:
        """Prepare for a descent from `state.point`, where `f` has just been evaluated."""
        raise NotImplementedError

    def open_search(self, state: Any, search: Search, monitor: Monitor) -> Search:
        """The next search, if this one has ended."""
        raise NotImplementedError

    def record_trial(
        self, state: Any, search: Search, trial: Any, monitor: Monitor, is_last: Array
    ) -> Search:
        """Accept the trial, give up, or choose the next. The budget ends if this one `is_last`."""
        raise NotImplementedError

    def update(self, state: Any, step: Step, monitor: Monitor) -> tuple[Any, Any]:
        """Learn from the step. `state.point` is already the new iterate.

        The second output is for the stopping rule. The usual rule takes it as a flag that no
        further step can be found.
        """
        raise NotImplementedError

    # --- What it needs and offers

    def with_line_search(self, line_search: Any) -> Self:
        """With the user's line search in place of its own."""
        raise NotImplementedError

    @property
    def needs_hessian(self) -> bool:
        return False

    @property
    def has_single_trials(self) -> bool:
        """Whether every search ends with its first trial."""
        return False

    def restart_period(self, n: int) -> int | None:
        """The iterations in `n` parameters after which a new model tends to help, if any."""
        return None

    @property
    def has_definite_model(self) -> bool:
        """Whether `apply_inverse_hessian` is positive definite and cheap, as CG needs."""
        return False

    def preconditioner(self) -> Any:
        """The second argument of `apply_inverse_hessian`, where the model needs one."""
        return None

    def for_inverse_hessian(self, hessian: Any, x: Array) -> Any:
        """That second argument for a result at `x`."""
        return self.preconditioner()

    def inverse_model(self, kept: tuple, hessian: Any, x: Array, is_active: Any) -> Callable:
        """What preconditions the Hessian at `x`. `kept` holds the model and the preconditioner."""
        return lambda v: kept[0].apply(v, kept[1])

    def work(self, n: int) -> float:
        """Roughly how many numbers an iteration touches, apart from the evaluations."""
        return dense_work(n)

    @property
    def is_reversible(self) -> bool:
        """Whether reverse mode must pass through. A NaN spoils that even where it is discarded."""
        return self.control is REVERSIBLE
