"""A quasi-Newton iteration, in four pure moves. A driver evaluates `f` between `ask` and `tell`.

    while not state.done:
        search = aim(method, state, search)                 # d = −Hg
        while not search.ended:
            x = ask(method, state, search)                  # x + t·d
            search = tell(method, state, search, evaluate(x))
        state, search = conclude(method, state, search)     # move, update H, stop or go on

`aim` and `conclude` change nothing while a search is under way, so a driver may also make all four
moves for every evaluation. The first evaluation is a search too, of one trial with no step.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.point import Point
from jqn._base.status import Status
from jqn._base.tree import select
from jqn._curvature.model import SecantPair
from jqn._iteration.method import Method
from jqn._iteration.search import Search
from jqn._iteration.state import State
from jqn._verdict.protocol import STEP, Ending, Memory


def aim(method: Method, state: State, search: Search) -> Search:
    """Open a search along the model's direction, or along the one that the verdict asks for."""
    point, region, idle = state.point, method.region, state.done | search.is_start
    if method.reversible:
        point = dataclasses.replace(point, grad=where(idle, 0, point.grad))
    direction = region.direction(method.model, state.curvature, region.usable(point), method.flow)
    memory = _memory(state, search)
    course = method.verdict.review(memory, region, point, direction, ~idle, method.flow)
    return search.along(method, state, course)


def ask(method: Method, state: State, search: Search) -> Array:
    """The point of the next trial."""
    x = method.region.move(state.point.x, search.step * search.course.direction)
    return state.layout.representable(where(search.is_start | state.done, state.point.x, x))


def tell(method: Method, state: State, search: Search, trial: Point) -> Search:
    """Hand the line search what `f` gave there."""
    trial = dataclasses.replace(trial, value=method.region.penalised(trial.value, trial.x))
    return search.after(method, state, _memory(state, search), trial)


def conclude(method: Method, state: State, search: Search) -> tuple[State, Search]:
    """Move to the best trial, update the model with the secant pair, and ask the verdict."""
    model, region, verdict, origin = method.model, method.region, method.verdict, state.point
    ended, purpose = search.ended & ~state.done, search.course.purpose
    moved = ended & search.went_down
    arrived = moved | (ended & search.was_start)
    n_iter = state.n_iter + moved.astype(jnp.int32)
    n_evals = state.n_evals + where(ended, search.count, 0)

    memory = _memory(state, search)
    groping = verdict.is_groping(memory, origin, search.best_change)
    teaches = ended & (purpose == STEP) & (moved | model.is_trust_region | groping)
    teaches |= moved & search.course.is_probe
    pair = search.secant_pair(method, origin, teaches, groping)
    curvature = model.update(state.curvature, pair, method.flow)

    def ending(arrived: Array, pair: SecantPair = pair) -> Ending:
        point, course = select(arrived, search.best, origin), search.course
        return Ending(ended, moved, search.outcome, course, origin, point, pair, n_iter, n_evals)

    def recover(parts: tuple) -> tuple:
        # The pair is formed again, so that an ordinary step need not store it for this branch.
        curvature, memory = parts[:2]
        end = ending(arrived, search.secant_pair(method, origin, teaches, groping))
        memory, status, restart = verdict.recover(
            memory, region, end, model.inverse(curvature), method.flow
        )
        return model.resume(curvature, region.usable(end.point), restart), memory, status, arrived

    memory, measures = verdict.note(memory, region, ending(arrived))
    usual = (purpose == STEP) & (moved | model.is_trust_region)
    parts = curvature, memory, jnp.int32(Status.RUNNING.value), moved
    curvature, memory, status, arrived = method.flow.when(ended & ~usual, recover, parts)

    end = ending(arrived)  # Chosen after all that reads the origin, the point can overwrite it.
    orders = verdict.orders(measures)
    curvature, point = region.settle(model, curvature, origin, end.point, orders, method.flow)
    end = end._replace(point=point)
    memory, status = verdict.decide(memory, measures, end, status)
    best = state.best
    if best is not None:
        best = select(end.is_afresh | point.is_no_worse_than(best), end.point, best)
    state = dataclasses.replace(
        state,
        point=end.point,
        curvature=curvature,
        watch=memory.watch,
        bundle=memory.bundle,
        best=best,
        status=where(ended, status, state.status),
        n_iter=n_iter,
        n_evals=n_evals,
    )
    count = where(search.ended, 0, search.count)
    return state, dataclasses.replace(search, audit=memory.audit, count=count)


def _memory(state: State, search: Search) -> Memory:
    return Memory(state.watch, state.bundle, search.audit, state.n_iter)
