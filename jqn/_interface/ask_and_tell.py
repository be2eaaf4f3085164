"""A solve whose caller evaluates `f`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import PyTree, select
from jqn._interface.programs import result_of, warm_state
from jqn._interface.result import Result
from jqn._methods.equations.problem_type import Equations
from jqn._objective.function import VectorFunction, as_vector
from jqn._solve.advance import advance, trial_point
from jqn._solve.algorithm import Algorithm
from jqn._solve.run import Run, Snapshot
from jqn._storage.conversion import to_pending, to_run, to_snapshot, to_state
from jqn._storage.migration import adopted
from jqn._storage.state import Solve, State
from jqn._storage.state_check import check_state


def _first_snapshot(algorithm: Algorithm, x: Array, warm: Any = None) -> Snapshot:
    return Snapshot.first(algorithm, x, algorithm.problem_type.zero_told_point(x), None, warm)


def _state_shapes(algorithm: Algorithm) -> State:
    x = jax.ShapeDtypeStruct((algorithm.layout.size,), algorithm.layout.dtype)
    return jax.eval_shape(lambda x: to_state(_first_snapshot(algorithm, x), algorithm), x)


def start(algorithm: Algorithm, x0: PyTree, warm: State | None) -> Solve:
    algorithm.problem_type.check_size(algorithm.layout.size, [])
    if warm is not None:
        warm = warm_state(adopted(warm, algorithm), _state_shapes(algorithm))
    algorithm = algorithm.anchored(x := algorithm.layout.flatten(x0))
    snapshot = _first_snapshot(algorithm, x, warm)
    state, pending = to_pending(Run.at(algorithm, snapshot), algorithm)
    return Solve(state, pending, state.x)


def told_point(algorithm: Algorithm, x: Array, value: Array, grad: PyTree) -> Point:
    layout, problem_type = algorithm.layout, algorithm.problem_type
    value = jnp.asarray(value, layout.dtype)
    grad = problem_type.told_type.flat_derivative(grad, value, layout, "In `tell`")
    return problem_type.point(x, *problem_type.told_evaluations(value, grad))


def tell(algorithm: Algorithm, solve: Solve, value: Array, grad: PyTree) -> Solve:
    check_state("solve", solve.state, _state_shapes(algorithm))
    layout, algorithm = algorithm.layout, algorithm.anchored(solve.state.point.x)
    trial = told_point(algorithm, layout.flatten(solve._asked), value, grad)
    run = advance(algorithm, to_run(solve.state, solve._search), trial)
    state, pending = to_pending(run, algorithm)
    state = dataclasses.replace(state, method=solve.state.method)
    asked = select(state.done, state.point.x, trial_point(algorithm, run))
    told = dataclasses.replace(solve, state=state, _search=pending, _asked=layout.unflatten(asked))
    return select(solve.done, solve, told)


def checked_evaluation(algorithm: Algorithm, value: Any, grad: Any) -> tuple[Any, PyTree]:
    """What another library may return, such as lists and tensors, as arrays."""

    def as_array(v: Any) -> Any:
        return v if isinstance(v, Array) else np.asarray(v)

    layout, told_type = algorithm.layout, algorithm.problem_type.told_type
    is_real_vector = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind == "f"
    if isinstance(algorithm.problem_type, Equations) and not is_real_vector:  # Any pytree will do.
        value = as_vector(jax.tree.map(as_array, value), layout.dtype)
    value = as_array(value)
    if issubclass(told_type, VectorFunction):
        if value.ndim != 1 or not value.size or value.dtype.kind not in "fiu":
            raise TypeError(
                f"In `tell`, the values must be a vector; got {value.dtype}{list(value.shape)}."
            )
        algorithm.problem_type.check_size(layout.size, [value.size])
        if grad is None and told_type.has_derivative:
            raise TypeError("This method needs the Jacobian: call `tell(solve, values, jacobian)`.")
        return value, as_array(grad) if told_type.has_derivative else None
    if value.shape != () or value.dtype.kind not in "fiu":
        raise TypeError(
            f"In `tell`, the value must be a real scalar; got {value.dtype}{list(value.shape)}."
        )
    try:
        leaves = list(map(as_array, layout.structure.flatten_up_to(grad)))
    except ValueError:
        return value, grad
    for leaf, dtype in zip(leaves, layout.dtypes, strict=True):
        if leaf.dtype.kind not in "fiu" + dtype.kind:
            raise TypeError(f"In `tell`, the gradient must hold {dtype} values; got {leaf.dtype}.")
    return value, jax.tree.unflatten(layout.structure, leaves)


def result(algorithm: Algorithm, solve: Solve) -> Result:
    snapshot = to_snapshot(solve.state).with_progress(n_evals=solve.n_evals)
    return result_of(algorithm.anchored(snapshot.point.x), snapshot, None)


def checked_solve(solve: Any) -> Solve:
    if not isinstance(solve, Solve):
        raise TypeError(f"`solve` must come from `start`, got a {type(solve).__name__}.")
    return solve
