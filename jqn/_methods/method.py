"""A method is a choice of parts, and four pure moves. A driver evaluates `f` between two of them.

while not state.done:
    while not search.ended:
        x = ask(state, search)                  # x + t·d
        search = tell(state, search, evaluate(x))
    state, search = conclude(state, search)     # move, and update H
    state, search = aim(state, search)          # d = −Hg, unless that is negligible

`conclude` and `aim` change nothing while a search is under way, so a driver may also make all four
moves for every evaluation. The first evaluation is a search too, of one trial with no step.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.status import Status, first_that_holds
from jqn._base.tree import pytree, static
from jqn._feasible.feasible_set import FeasibleSet
from jqn._methods.line_search import Line
from jqn._methods.quasi_newton.model import Model
from jqn._methods.search import Search
from jqn._objective.problem_type import ProblemType
from jqn._stopping.limits import Limits
from jqn._stopping.monitor import Watch
from jqn._storage.state import State, format_of
from jqn._xla.control import FAST, REVERSIBLE, ControlFlow
from jqn.linesearch._protocol import DescentSearch


class Contrast(NamedTuple):
    """Two points, as values and slopes of the function that a solution minimises."""

    first: Point
    second: Point
    residual: Array  # the slopes at the first that a step could act on
    astray: Array | None = None  # how far the second is off the constraints, in given lengths


@pytree
class Method:
    model: Model
    line_search: Any
    region: FeasibleSet = dataclasses.field(default_factory=FeasibleSet)
    form: ProblemType = dataclasses.field(default_factory=ProblemType)
    limits: Limits = dataclasses.field(default_factory=Limits)
    name: str = static(default="")  # of the module, for saved files
    epsilon: float = static(default=0.0)  # the rounding unit of the coarsest parameter
    supplied_gradient: bool = static(default=False)
    control: ControlFlow = static(default=FAST)

    allows_kinks = False
    tries_once = False  # whether every search ends with its first trial
    allows_constants = False  # whether a constant `f` poses a problem, as under constraints

    @property
    def reversible(self) -> bool:
        """Whether reverse mode must get through, which a NaN spoils even where it is discarded."""
        return self.control is REVERSIBLE

    @property
    def may_go_uphill(self) -> bool:
        return not isinstance(self.line_search, DescentSearch | None)

    @property
    def coarsest_share(self) -> float:
        """Of the parameters, that its tolerance leaves open even where `f` shows every gain."""
        return 0.0

    def descent_limit(self, n: int) -> int | None:
        """The most steps in `n` parameters before a descent ends, to be restarted."""
        return None

    def first_status(self) -> Array:
        return first_that_holds([(~self.region.is_valid(), Status.INVALID_OPTION)])

    def first_bundle(self, x: Array, value: Array) -> Any:
        return None

    def first_state(self, layout: Any, x0: Array, blank: Point, curvature: Any) -> State:
        """The state before any evaluation. `blank` is a point of zeros."""
        x, none = self.region.enter(x0), jnp.int32(0)
        point = dataclasses.replace(blank, x=x, value=blank.value + jnp.inf, grad=jnp.zeros_like(x))
        curvature = self.model.init(x) if curvature is None else curvature
        return State(
            point=point,
            curvature=curvature,
            watch=Watch.starting(x, blank.value, jnp.zeros((), x.dtype)),
            bundle=self.first_bundle(x, blank.value),
            best=point if self.may_go_uphill else None,
            status=self.first_status(),
            n_iter=none,
            n_evals=none,
            format=format_of(curvature),
            layout=layout,
            method=self.name,
        )

    def first_search(self, state: State) -> Search:
        zero = jnp.zeros((), state.point.x.dtype)
        return Search.blank(state.point, Line(self.line_search).blank(zero))

    def returns_best(self, state: State) -> Array:
        """Whether the result is the best point, where one is kept, in place of the last."""
        return ~state.success

    def contrast(self, watch: Watch, first: Point, second: Point, lengths: Array) -> Contrast:
        first, second = map(self.region.usable, (first, second))
        return Contrast(first, second, self.region.residual(first.x, first.grad))

    def failure(self, state: State) -> Array | Status:
        """The status at a point that is no smooth minimiser, and that no search can leave."""
        return Status.SEARCH_FAILED

    def way_back(self, state: State, point: Point, attempt: Array) -> Array | None:
        """For a method that can tell: how to return the parameters that have lost their effect."""
        return None

    def ask(self, state: State, search: Search) -> Array:
        """The point of the next trial."""
        x = self.region.move(state.point.x, search.step * search.direction)
        return state.layout.representable(where(search.is_start | state.done, state.point.x, x))

    def tell(self, state: State, search: Search, trial: Point) -> Search:
        """Take note of what `f` gave there."""
        raise NotImplementedError

    def conclude(self, state: State, search: Search) -> tuple[State, Search]:
        """Move to the best trial and update the model. A status ends the descent."""
        raise NotImplementedError

    def aim(self, state: State, search: Search) -> tuple[State, Search]:
        """Open the next search. A status ends the descent."""
        raise NotImplementedError
