"""The derivative of a solution by the implicit function theorem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jqn._backend.control import any_lane
from jqn._backend.perturbed import perturbed
from jqn._base.tree import is_inexact
from jqn._derivatives.failure import unless_failed, with_stand_ins
from jqn._derivatives.linear_solve import LinearSolver
from jqn._derivatives.sensitivity import is_smooth_at, sensitivity
from jqn._drivers.dispatch import solve
from jqn._drivers.observer import Trace
from jqn._drivers.problem import Problem
from jqn._iteration.state import State


@jax.custom_jvp
def solve_implicit(problem: Problem, linear: LinearSolver) -> tuple[State, Trace | None]:
    return solve(problem)


def _data(problem: Problem) -> tuple:
    """All that a solution depends on."""
    return problem.objective, problem.method.region


def _differentiate(primals: tuple[Problem, LinearSolver], tangents: tuple[Problem, Any]) -> tuple:
    problem, linear = primals
    # Calling the differentiable solve again is what makes higher derivatives right.
    outputs = solve_implicit(problem, linear)
    state, trace = jax.tree.map(lambda v: zero_from_primal(v, symbolic_zeros=True), outputs)
    if perturbed(_data(problem), _data(tangents[0]))[0]:
        known = _point_change(problem, _data(tangents[0]), outputs[0], linear)
        fields = {
            name: jax.tree.map(
                lambda zero, t: zero if t is None else t, getattr(state.point, name), t
            )
            for name, t in known.items()
        }
        point = dataclasses.replace(state.point, **fields)
        state = dataclasses.replace(state, point=point)
    return outputs, (state, trace)


solve_implicit.defjvp(_differentiate, symbolic_zeros=True)


def _point_change(problem: Problem, tangent: tuple, state: State, linear: LinearSolver) -> dict:
    """The tangents of the solution's fields, with `None` for the leaves that have none."""
    model, linear = problem.method.model, linear.for_size(problem.layout.size)
    preconditioned = linear.kind == "cg" and model.inverse(state.curvature) is not None
    curvature = (state.curvature, model.preconditioner()) if preconditioned else None
    size = state.watch.extents(state.point.x)
    sound = state.success
    data, x, grad, curvature, size = with_stand_ins(
        sound,
        (_data(problem), state.point.x, *lax.stop_gradient((state.point.grad, curvature, size))),
    )
    inputs, given, rebuild = perturbed(data, tangent)
    changes = [jnp.where(any_lane(sound), t, 0) for t in given]
    holding = data[1].held(x, grad)

    def on_free(v: Array, elsewhere: Array | float = 0.0) -> Array:
        return v if holding is None else jnp.where(holding[0], elsewhere, v)

    def place(z: Array, inputs: list[Array]) -> Array:
        """The free variables from `z`, and the others where the region holds them."""
        return z if holding is None else on_free(z, rebuild(inputs)[1].held(x, grad)[1])

    def value(z: Array, inputs: list[Array]) -> Array:
        objective, region = rebuild(inputs)
        return region.penalised(objective.value(place(z, inputs)), place(z, inputs))

    def gradient(z: Array, inputs: list[Array]) -> Array:
        objective, region = rebuild(inputs)
        return region.stationarity(place(z, inputs), objective.gradient(place(z, inputs)))

    def precondition(v: Array) -> Array:
        return v if curvature is None else on_free(curvature[0].apply(on_free(v), curvature[1]), v)

    second = sensitivity(value, gradient, x, inputs, size)
    hessian, pull = second.hessian(), second.gradient_change(changes)
    dz = linear.solve(
        lambda v: on_free(hessian(v), v), -on_free(pull), precondition, second.is_exact
    )
    dx = jax.jvp(place, (x, inputs), (dz, changes))[1]

    d_grad: Any = None
    if holding is not None and second.is_exact:
        d_grad = jax.jvp(lambda x, i: rebuild(i)[0].gradient(x), (x, inputs), (dx, changes))[1]
    d_aux = jax.tree.map(lambda _: None, state.point.aux)
    if any(map(is_inexact, jax.tree.leaves(state.point.aux))):
        aux, d_aux = jax.jvp(lambda x, i: rebuild(i)[0].aux(x), (x, inputs), (dx, changes))
        d_aux = jax.tree.map(lambda a, t: t if is_inexact(a) else None, aux, d_aux)

    if problem.method.verdict.allows_kinks:
        sound &= is_smooth_at(second, size)
    fields = {"x": dx, "value": second.value_change(changes), "grad": d_grad, "aux": d_aux}
    return unless_failed(sound, inputs, given, fields)
