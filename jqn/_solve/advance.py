"""The iteration of every method, composed in one place.

`advance` takes a solve through one evaluation of `f`, in four stages:

1. `_record_trial`: the search takes note of the trial, and may end.
2. `_accept`: if it has ended, the point moves, the model is updated, and tolerances are tested.
3. `_open_search`: the method computes its next direction, and the stopping rule examines it.
4. `_verify`: if the descent has stopped, or is part of a verification, that decides how to go on.

A batch, ask and tell, and an unrolled derivative call `advance` as it is. `iterate` runs a single
solve, and for speed nests the same stages in loops, so that each runs only when it is due.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.status import Status
from jqn._base.step import Purpose, Start, Step
from jqn._base.tree import select
from jqn._methods.method import Hessian
from jqn._methods.search import Search
from jqn._solve.algorithm import Algorithm
from jqn._solve.observer import Trace
from jqn._solve.problem import Problem
from jqn._solve.run import Run, Snapshot
from jqn._stopping.monitor import Monitor
from jqn._stopping.rule import ProposedStep
from jqn._stopping.verification import verify
from jqn._xla.control import reversible_loop, varying_like


def trial_point(algorithm: Algorithm, run: Run) -> Array:
    """Where `f` is to be evaluated next."""
    x, search = run.state.point.x, run.search
    moved = algorithm.method.feasible_set.move(x, search.step * search.direction)
    return algorithm.layout.representable(where(search.is_start | run.progress.done, x, moved))


def advance(
    algorithm: Algorithm,
    run: Run,
    trial: Point,
    hessian: Hessian | None = None,
    last_iteration: Array | None = None,
) -> Run:
    """Go on from the evaluation of `f` at the `trial_point`. A finished solve stays as it is.

    No search is opened after the `last_iteration`.
    """
    search = _record_trial(algorithm, run, trial)
    if last_iteration is not None:  # `step` may begin with a search that has already ended.
        search = select(run.search.ended, run.search, search)
    after = _accept(algorithm, run._replace(search=search), hessian)
    after = _open_search(algorithm, after, last_iteration)
    return _verify_if_due(algorithm, after, ~run.progress.done)


def evaluate_and_advance(problem: Problem, run: Run, last_iteration: Array | None = None) -> Run:
    trial = problem.evaluate(trial_point(problem.algorithm, run))
    return advance(problem.algorithm, run, trial, problem.objective.hessian, last_iteration)


def _record_trial(algorithm: Algorithm, run: Run, trial: Point) -> Search:
    is_last = algorithm.limits.out_of_evaluations(run.n_evals + 1)
    return algorithm.method.record_trial(
        run.state, run.search, trial, run.progress.monitor, is_last
    )


def _accept(algorithm: Algorithm, run: Run, hessian: Hessian | None) -> Run:
    """Nothing changes while a search is under way, or once the solve has finished."""
    state, progress, search, verification = run
    has_ended, origin = search.ended & (search.n_trials > 0) & ~progress.done, state.point
    was_tried, has_started = has_ended & ~search.is_start, has_ended & search.is_start
    is_taken = was_tried & (search.accepted | (search.best_change < 0))
    state = dataclasses.replace(state, point=select(is_taken | has_started, search.best, origin))
    state, monitor, start = _start_descent(
        algorithm, run._replace(state=state), origin, has_started
    )

    n_evals = progress.n_evals + where(has_ended, search.n_trials, 0)
    step = Step(
        origin=origin,
        trial=search.best,
        s=where(jnp.isfinite(search.best_change), search.best.x - origin.x, 0),
        direction=search.direction,
        slope=search.slope,
        length=search.best_step,
        change=search.best_change,
        noise=where(was_tried, search.noise, 0),
        was_tried=was_tried,
        is_accepted=search.accepted,
        # This changes no value. It orders `update` after `start`, or XLA would copy large models.
        is_taken=is_taken & start.is_finite,
        is_cut_short=algorithm.limits.out_of_evaluations(n_evals),
        start=start,
        trials=search.trials,
        n_iter=progress.n_iter,
        is_provisional=verification.is_active,
        hessian=hessian,
    )
    state, outcome = algorithm.method.update(state, step, monitor)
    n_iter = progress.n_iter + is_taken.astype(jnp.int32)
    progress = dataclasses.replace(progress, n_iter=n_iter, n_evals=n_evals, monitor=monitor)
    state, progress = algorithm.rule.after_step(state, progress, step, outcome)
    return Run(state, progress, search.counted(), verification)


def _start_descent(
    algorithm: Algorithm, run: Run, origin: Point, has_started: Array
) -> tuple[object, Monitor, Start]:
    """The state and the monitor, prepared for a new descent if one `has_started`."""
    method, search, point = algorithm.method, run.search, run.state.point
    start = Start(
        has_occurred=has_started,
        is_finite=jnp.ones_like(has_started),
        is_new_problem=jnp.zeros_like(has_started),
        is_jump=has_started & ~search.is_to(Purpose.BEGIN),
        is_restart=has_started & search.is_to(Purpose.RESTART),
        distances=run.verification.distances,
    )

    def prepare(parts: tuple) -> tuple:
        state, monitor = parts[:2]
        is_finite = method.feasible_set.usable(point).is_finite
        is_new = ~start.is_jump & point.differs_from(origin)
        state = method.start(state, start._replace(is_finite=is_finite, is_new_problem=is_new))
        monitor = select(start.is_jump, monitor.counting_anew(point.value), monitor)
        monitor = select(is_new, Monitor.starting(point.x, point.value), monitor)
        return state, monitor, is_finite, is_new

    parts = run.state, run.progress.monitor, start.is_finite, start.is_new_problem
    state, monitor, is_finite, is_new = method.control.when(has_started, prepare, parts)
    return state, monitor, start._replace(is_finite=is_finite, is_new_problem=is_new)


def _open_search(algorithm: Algorithm, run: Run, last_iteration: Array | None = None) -> Run:
    method = algorithm.method

    def opened(parts: tuple) -> tuple:
        progress, old = parts
        search = method.open_search(run.state, old, progress.monitor)
        proposed = ProposedStep(search.direction, search.slope, is_new=old.ended)
        period = method.restart_period(search.direction.size)
        progress, noise_level = algorithm.rule.before_search(run.state, progress, proposed, period)
        return progress, dataclasses.replace(search, noise_level=noise_level)

    if last_iteration is None:
        progress, search = opened((run.progress, run.search))
    else:
        is_due = _awaits_verification(run) | (run.progress.n_iter < last_iteration)
        progress, search = method.control.when(is_due, opened, (run.progress, run.search))
    return run._replace(progress=progress, search=search)


def _awaits_verification(run: Run) -> Array:
    return run.progress.done | run.verification.is_active


def _verify(algorithm: Algorithm, run: Run) -> Run:
    if not algorithm.rule.needs_verification:
        return run
    search = run.search
    proposed = ProposedStep(search.direction, search.slope, is_new=search.n_trials == 0)
    found = verify(algorithm.rule, run.state, run.progress, run.verification, proposed)
    search = dataclasses.replace(
        search,
        purpose=where(found.starts_descent, found.purpose, search.purpose),
        ended=search.ended & ~found.starts_descent,
    )
    return Run(found.state, found.progress, search, found.verification)


def _verify_if_due(algorithm: Algorithm, run: Run, was_running: Array | bool = True) -> Run:
    if not algorithm.rule.needs_verification:
        return run
    is_due = _awaits_verification(run) & was_running
    return algorithm.method.control.when(is_due, lambda run: _verify(algorithm, run), run)


class Carry(NamedTuple):
    run: Run
    trace: Trace | None

    @staticmethod
    def first(problem: Problem) -> "Carry":
        run = problem.first_run()
        return Carry(run, problem.observer.empty_trace(run.state.point, problems=1))


def iterate(
    problem: Problem,
    carry: Carry,
    until: Callable[[Run], Array] | None = None,
    last_evaluation: Array | None = None,
    last_iteration: Array | None = None,
) -> Carry:
    """Go on to the end, or `until` holds between two searches, or to the `last_evaluation`.

    No search is opened after the `last_iteration`.
    """
    algorithm, observer = problem.algorithm, problem.observer

    def may_evaluate(run: Run) -> Array:
        if last_evaluation is None:
            return ~run.progress.done
        return ~run.progress.done & (run.n_evals < last_evaluation)

    def is_unfinished(carry: Carry) -> Array:
        goes_on = may_evaluate(carry.run)
        return goes_on if until is None else goes_on & ~until(carry.run)

    def observed(carry: Carry, run: Run) -> Carry:
        if not observer.is_on:
            return Carry(run, None)
        status, trace = observer.observe_one(algorithm, carry.trace, carry.run.visible, run.visible)
        return Carry(run.with_status(status), trace)

    def by_evaluation(carry: Carry) -> Carry:
        return observed(carry, evaluate_and_advance(problem, carry.run, last_iteration))

    def by_search(carry: Carry) -> Carry:
        run = carry.run._replace(search=_search(problem, carry.run, may_evaluate))
        run = _accept(algorithm, run, problem.objective.hessian)
        run = _open_search(algorithm, run, last_iteration)
        return observed(carry, _verify_if_due(algorithm, run))

    def by_descent(carry: Carry) -> Carry:
        return Carry(_verify(algorithm, _descend(problem, carry.run)), None)

    carry = varying_like(carry, (problem, carry))
    if algorithm.method.is_reversible:
        return reversible_loop(is_unfinished, by_evaluation, carry, problem.most_evaluations)
    may_be_interrupted = observer.is_on or until is not None or last_evaluation is not None
    body = by_search if may_be_interrupted else by_descent
    return lax.while_loop(is_unfinished, lambda carry: varying_like(body(carry), carry), carry)


def _next_trial(problem: Problem, run: Run) -> Search:
    trial = problem.evaluate(trial_point(problem.algorithm, run))
    return _record_trial(problem.algorithm, run, trial)


def _search(problem: Problem, run: Run, may_evaluate: Callable[[Run], Array] | None) -> Search:
    """The search after all its trials, or after as many as `may_evaluate` allows."""

    def goes_on(search: Search) -> Array:
        if may_evaluate is None:
            return ~search.ended
        return ~search.ended & may_evaluate(run._replace(search=search))

    first = varying_like(run.search, (run.state, run.progress))
    return lax.while_loop(goes_on, lambda s: _next_trial(problem, run._replace(search=s)), first)


def _descend(problem: Problem, run: Run) -> Run:
    """Iterate until a verification is due. That stays out of the loop, as it is seldom needed."""
    algorithm, verification = problem.algorithm, run.verification

    def iteration(carry: tuple) -> tuple:
        # What is known here is stated in constants, so that XLA drops the masks that depend on it.
        state, progress, search, _ = carry
        progress = progress.with_status(jnp.int32(Status.RUNNING.value))
        run = Run(state, progress, search.without_trials(), verification)
        has_single_trials = algorithm.method.has_single_trials
        search = _next_trial(problem, run) if has_single_trials else _search(problem, run, None)
        run = run._replace(search=dataclasses.replace(search, ended=jnp.asarray(True)))
        run = _open_search(algorithm, _accept(algorithm, run, problem.objective.hessian))
        return varying_like((*run[:3], ~_awaits_verification(run)), carry)

    first = varying_like((*run[:3], jnp.asarray(True)), run)
    state, progress, search, _ = lax.while_loop(lambda carry: carry[3], iteration, first)
    return Run(state, progress, search, verification)


def solve_one(problem: Problem) -> tuple[Snapshot, Trace | None]:
    run, trace = iterate(problem, Carry.first(problem))
    return run.visible, jax.tree.map(lambda column: column[0], trace)
