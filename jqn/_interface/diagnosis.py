"""Name the parameter and the residual whose derivative, or value, is not finite."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.layout import Layout, entry_name
from jqn._base.status import DERIVATIVE_ADVICE, Status
from jqn._base.tree import PyTree
from jqn._objective.function import Function
from jqn._solve.problem import Problem
from jqn._storage.conversion import own_state
from jqn._storage.state import State
from jqn._xla.compiling import jit_is_disabled
from jqn._xla.fingerprint import CALLBACKS, contains_primitive
from jqn._xla.traced import Traced

# A search steps back from such a derivative, so a solve stalls at the edge of where they occur,
# or crawls along it at so many evaluations a step until its budget ends.
_STALLS = Status.SEARCH_FAILED, Status.IMPRECISE
_BUDGETS, _CRAWL = (Status.MAX_ITER, Status.MAX_EVALS), 4
_POWERS_AHEAD = 0.5, 0.25, 0.125  # how far downhill of a stall to look, as powers of the last bit
_MOST_NAMED = 3
_MAY_FOLLOW_NAN = Status.NONFINITE_START, Status.SEARCH_FAILED


def is_due(state: State) -> bool:
    if jit_is_disabled():
        return False
    status = int(state.status)
    crawled = status in _BUDGETS and int(state.n_evals) > _CRAWL * (int(state.n_iter) + _CRAWL)
    return crawled or status in (Status.NONFINITE_START, *_STALLS)


def nonfinite_entries(root: str, tree: PyTree) -> str:
    names, count = [], 0
    for path, leaf in jax.tree.leaves_with_path(tree):
        places = np.argwhere(~np.isfinite(leaf))
        names += [f"`{entry_name(root, path, tuple(i))}`" for i in places[:_MOST_NAMED]]
        count += len(places)
    more = f" and {count - _MOST_NAMED:,} more" if count > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def of_gradient(grad: PyTree, is_a_fit: bool) -> str:
    """What a result can tell by itself. In a Jacobian, one entry can spoil all the columns."""
    if not (names := nonfinite_entries("x", grad)):
        return ""
    which = " A plain call, with no `jit` or `vmap`, names the residual." if is_a_fit else ""
    fact = f"At the start f is finite, but its derivative in {names} is not."
    return f"{fact}{which} {DERIVATIVE_ADVICE}"


def _derivatives(function: Function, x: Array) -> tuple[PyTree, PyTree, Array]:
    """The outputs, a sum of derivatives for each of them, and one for each parameter.

    Forward mode keeps the outputs apart, and reverse mode the parameters.
    """
    outputs, given, _ = function(x)
    by_output, by_parameter = None, jnp.zeros_like(x)
    if given is not None:
        return outputs, given.sum(1) if given.ndim == 2 else None, jnp.atleast_2d(given).sum(0)

    def call(x: Array) -> PyTree:
        return function(x).outputs

    with contextlib.suppress(TypeError):  # A `custom_vjp` has no forward mode.
        if function.shapes(x).derivative.ndim == 2:
            by_output = jax.jvp(call, (x,), (jnp.ones_like(x),))[1]
    with contextlib.suppress(ValueError):
        by_parameter = jax.vjp(call, x)[1](jax.tree.map(jnp.ones_like, outputs))[0]
    return outputs, by_output, by_parameter


def _points(problem: Problem, state: State, looks_ahead: bool) -> list[Any]:
    x, grad = (
        np.asarray(state.point.x),
        np.nan_to_num(np.asarray(own_state(state).point.lagrangian_grad)),
    )
    if not looks_ahead or not grad.any():
        return [x]
    sizes = np.where(x == 0, 1, np.abs(x))
    steps = [state.layout.epsilon**power * sizes * np.sign(grad) for power in _POWERS_AHEAD]
    return [
        x,
        *(
            problem.algorithm.method.feasible_set.project((x - step).astype(x.dtype))
            for step in steps
        ),
    ]


def _sentence(name: str, layout: Layout, is_start: bool, by_output: Any, by_parameter: Any) -> str:
    parameters = nonfinite_entries("x", layout.unflatten(jnp.asarray(by_parameter)))
    outputs = nonfinite_entries(name, by_output)
    if not (parameters or outputs):
        return ""
    place = "At the start" if is_start else "The solve stalled. Just downhill,"
    derivative = "the derivative" + (f" of {outputs}" if outputs else "")
    derivative += f" in {parameters}" if parameters else ""
    return f"{place} `{name}` is finite, but {derivative} is not. {DERIVATIVE_ADVICE}"


def _of_residuals(entries: str) -> str:
    return (
        f"At the start a residual is not finite: {entries}. Check `x0`, and check the data there "
        "for a gap or a `sigma` of zero."
    )


def of_problem(problem: Problem, state: State, names: list[str]) -> str:
    """The message for a solve that has failed on such a derivative or residual, if it has."""
    is_start, found = int(state.status) == Status.NONFINITE_START, ""
    if not np.isfinite(state.point.x).all():
        return found
    for name, function in zip(names, problem.objective.functions, strict=True):
        if contains_primitive(
            function.traced.jaxpr, *CALLBACKS
        ):  # A callback would see these evaluations.
            continue

        def derivatives(x: Array, args: list, function: Function = function) -> tuple:
            return _derivatives(dataclasses.replace(function, args=args), x)

        traced = Traced.of(derivatives, state.point.x, function.args)
        for x in _points(problem, state, looks_ahead=not is_start):
            with jax.debug_nans(False):
                outputs, *sums = jax.device_get(traced.called_once(x, function.args))
            if not (entries := nonfinite_entries(name, outputs)):
                found = found or _sentence(name, state.layout, is_start, *sums)
            elif is_start:
                return _of_residuals(entries) if state.method == "jqn.least_squares" else ""
    return found


def repeat_if_nan_is_wanted(state: State, again: Callable[[], Any]) -> None:
    """Under `jax.debug_nans`, a call that has failed is made `again`, so that `f` itself raises."""
    if jax.debug_nans.value and not jit_is_disabled() and int(state.status) in _MAY_FOLLOW_NAN:
        with jax.disable_jit():
            again()
