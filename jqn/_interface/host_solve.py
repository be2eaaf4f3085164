"""A solve that Python drives. Its programs depend on the method and the parameters, not on `f`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn._base.layout import with_static
from jqn._base.numerics import where
from jqn._base.status import Status
from jqn._base.tree import PyTree
from jqn._feasible.feasible_set import FeasibleSet
from jqn._interface import programs
from jqn._interface.ask_and_tell import checked_evaluation, told_point
from jqn._interface.result import Result
from jqn._objective.objective import Objective
from jqn._solve import host
from jqn._solve.advance import Carry
from jqn._solve.algorithm import Algorithm
from jqn._solve.host import Counts, Pending
from jqn._solve.observer import Iterate, Observer, Trace, iterate_of
from jqn._solve.problem import Problem
from jqn._storage.conversion import saved_curvature
from jqn._storage.state import State
from jqn._xla.cache import Cache
from jqn._xla.compiling import eagerly, is_light
from jqn._xla.packing import Contents, Packed, vector_dtype

_stand_ins = Cache(capacity=16)  # Finding the shapes of a point takes longer than a small solve.


class HostSolve:
    def __init__(self, problem: Problem, x0: PyTree, warm: State | None) -> None:
        """The objective of `problem` is `EvaluatedElsewhere`, unless the method needs Hessians."""
        if (algorithm := problem.algorithm).is_fixed is not None:
            with jax.debug_nans(False):  # A start that is NaN gets a status.
                found = eagerly(_feasible_set, algorithm, problem.layout.size)(algorithm, x0)
            anchored = dataclasses.replace(algorithm.with_method(feasible_set=found), is_fixed=None)
            problem = dataclasses.replace(problem, algorithm=anchored)
        self._problem, self._unobserved = problem, dataclasses.replace(problem, observer=Observer())
        self.work = problem.algorithm.method.work(problem.layout.size)
        if isinstance(problem.objective, Objective):
            self.work += problem.objective.work(problem.layout.size)
        self._advance = eagerly(host.advance, self._unobserved, self.work, donated=(1,))
        self._pending, self._trace = self._run(_first, problem, x0, warm)
        if self._trace is not None:
            self._record = eagerly(host.record, problem, self.work, donated=(1,))

    def _run(self, program: Callable, problem: Problem, *arguments: Any) -> Any:
        with jax.debug_nans(False):  # The solver makes NaN on purpose.
            return eagerly(program, problem, self.work)(problem, *arguments)

    @property
    def x(self) -> Array:
        """The point at which to evaluate `f` next."""
        return self._pending.x

    def counts(self) -> Counts:
        """How the solve stands. This waits for all the work that has been dispatched."""
        return Counts(*np.asarray(self._pending.counts).tolist())

    def tell(self, trial: Packed) -> None:
        """Go on from what the evaluation at `x` has given. A finished solve stays as it is."""
        old = self._pending
        self._pending = self._advance(self._unobserved, old.run, trial)
        if self._trace is not None:
            self._trace = self._record(self._problem, self._trace, old.counts, self._pending.run)

    def run_fused(self, objective: Objective, work: float, evaluations: int) -> None:
        """Make up to so many `evaluations` in one call of a program that holds `f` too."""
        parts, last = (self._problem, objective), self.counts().n_evals + evaluations
        program = host.fused_unoptimised if is_light(work) else host.fused
        fused = eagerly(program, parts, work, donated=(1,))
        last_evaluation = np.int32(min(last, np.iinfo(np.int32).max))
        self._pending, self._trace = fused(parts, (self._pending, self._trace), last_evaluation)

    def iterate(self) -> Iterate:
        """The latest iterate."""
        return self._run(_iterate, self._unobserved, self._pending.run)

    def result(self, imposed: Status = Status.RUNNING) -> Result:
        """An `imposed` status other than `RUNNING` replaces that of the solve."""
        problem, run = self._problem, self._pending.run
        result = self._run(_result, problem, run, self._trace, np.int32(imposed))
        curvature = result.state.curvature
        if run.apart:
            curvature = with_static(curvature, saved_curvature(run.leaves_apart().state))
        state = dataclasses.replace(result.state, curvature=curvature)
        return jax.block_until_ready(dataclasses.replace(result, state=state))


class ToldSolve(HostSolve):
    """One whose caller evaluates `f`, and gives the arguments of `Solver.tell`."""

    def __init__(self, algorithm: Algorithm, x0: np.ndarray) -> None:
        x: Any = jax.ShapeDtypeStruct((algorithm.layout.size,), algorithm.layout.dtype)
        stand_in: Any = _stand_ins.get(
            (jax.tree.structure(algorithm.problem_type), x),
            lambda: host.EvaluatedElsewhere(
                Contents.of(jax.eval_shape(algorithm.problem_type.zero_told_point, x))
            ),
        )
        super().__init__(Problem(stand_in, algorithm, Observer()), x0, None)

    def tell_evaluation(self, value: Any, derivative: Any) -> None:
        algorithm = self._problem.algorithm
        told = checked_evaluation(algorithm, value, derivative)
        point = eagerly(_told_point, algorithm, np.size(derivative) * self.x.size)
        with jax.debug_nans(False):  # The caller may tell NaN, which comes from no operation here.
            self.tell(point(algorithm, self.x, *told))


def _told_point(algorithm: Algorithm, x: Array, value: Array, derivative: Array) -> Packed:
    return Packed.of(told_point(algorithm, x, value, derivative))


def _feasible_set(algorithm: Algorithm, x0: PyTree) -> FeasibleSet:
    return algorithm.anchored(algorithm.layout.flatten(x0)).method.feasible_set


def _first(problem: Problem, x0: PyTree, warm: State | None) -> tuple[Pending, Trace | None]:
    run, trace = Carry.first(programs.placed(problem, x0, warm))
    return Pending.of(problem, run), trace


def _iterate(problem: Problem, run: Packed) -> Iterate:
    return iterate_of(run.unpacked().visible, problem.layout)


def _result(problem: Problem, run: Packed, traces: Trace | None, imposed: Array) -> Result:
    """It lacks the large arrays of the model, as returning those would copy them."""
    snapshot = run.unpacked().visible
    status = where(imposed == Status.RUNNING.value, snapshot.progress.status, imposed)
    trace = jax.tree.map(lambda column: column[0], traces)
    snapshot = snapshot.with_progress(status=status)
    result = programs.result_of(problem.algorithm, snapshot, trace, problem.objective.hessian)
    small = jax.tree.map(lambda v: None if vector_dtype(v) is None else v, result.state.curvature)
    return dataclasses.replace(result, state=dataclasses.replace(result.state, curvature=small))
