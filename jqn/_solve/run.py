"""A solve under way, and the part of it that users see."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import select
from jqn._methods.method import Hessian
from jqn._methods.search import Search
from jqn._solve.algorithm import Algorithm
from jqn._stopping.monitor import Progress
from jqn._stopping.phases import Verification


class Snapshot(NamedTuple):
    """A solve between two searches. `_storage/conversion.py` turns it into a `jqn.State`."""

    state: Any  # the method's own
    progress: Progress

    @staticmethod
    def first(
        algorithm: Algorithm, x0: Array, zero_point: Point, hessian: Hessian | None, warm: Any
    ) -> "Snapshot":
        """Before any evaluation. An infinite value marks the point as not yet evaluated."""
        x, value = algorithm.method.feasible_set.project(x0), zero_point.value + jnp.inf
        point = dataclasses.replace(zero_point, x=x, value=value, grad=jnp.zeros_like(x))
        state = algorithm.method.init(point, hessian, warm)
        return Snapshot(state, algorithm.rule.first_progress(x, value))

    @property
    def point(self) -> Any:
        return self.state.point

    def with_point(self, point: Any) -> "Snapshot":
        return self._replace(state=dataclasses.replace(self.state, point=point))

    def with_progress(self, **changes: Any) -> "Snapshot":
        return self._replace(progress=dataclasses.replace(self.progress, **changes))


class Run(NamedTuple):
    """During a verification, the state's point and `n_iter` are those of its current descent."""

    state: Any
    progress: Progress
    search: Search
    verification: Verification

    @staticmethod
    def at(algorithm: Algorithm, snapshot: Snapshot) -> "Run":
        """It begins by evaluating `f` at the snapshot's point."""
        search = algorithm.method.first_search(snapshot.point)
        return Run(*snapshot, search, Verification.inactive(snapshot.point))

    @property
    def visible(self) -> Snapshot:
        """Users see only the incumbent while it is being verified."""
        return Snapshot(*self.swapped()[:2])

    def swapped(self) -> "Run":
        """With the incumbent and the current point exchanged. A second call undoes the first."""
        verification = self.verification
        current = self.state.point, self.progress.n_iter
        incumbent = verification.incumbent, verification.incumbent_n_iter
        shown, hidden = select(verification.is_active, (incumbent, current), (current, incumbent))
        return self._replace(
            state=dataclasses.replace(self.state, point=shown[0]),
            progress=dataclasses.replace(self.progress, n_iter=shown[1]),
            verification=dataclasses.replace(
                verification, incumbent=hidden[0], incumbent_n_iter=hidden[1]
            ),
        )

    @property
    def n_evals(self) -> Array:
        """Including the trials of the search under way."""
        return self.progress.n_evals + self.search.n_trials

    def with_status(self, status: Array) -> "Run":
        return self._replace(progress=self.progress.with_status(status))
