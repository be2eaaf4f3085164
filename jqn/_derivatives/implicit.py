"""The derivative of a solution by the implicit function theorem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jqn._base.tree import is_inexact
from jqn._derivatives.failure import unless_failed, with_stand_ins
from jqn._derivatives.lagrangian import lifted
from jqn._derivatives.linear_solve import LinearSolver
from jqn._derivatives.sensitivity import is_smooth_at, sensitivity
from jqn._methods.sqp.optimality import Solution
from jqn._methods.sqp.problem import Constrained
from jqn._solve.dispatch import solve
from jqn._solve.observer import Trace
from jqn._solve.problem import Problem
from jqn._storage.state import State
from jqn._xla.control import any_lane
from jqn._xla.perturbed import perturbed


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
        point = state.point
        if isinstance(point, Constrained):
            point = point.with_multipliers(known.pop("multipliers"))
        for name, change in known.items():
            filled = jax.tree.map(lambda z, t: z if t is None else t, getattr(point, name), change)
            point = dataclasses.replace(point, **{name: filled})
        state = dataclasses.replace(state, point=point)
    return outputs, (state, trace)


solve_implicit.defjvp(_differentiate, symbolic_zeros=True)


class _Stationary(NamedTuple):
    """The unknowns at which a gradient vanishes: `x`, and any multipliers after it."""

    z: Array
    grad: Array
    size: Array
    active: Array | None = None  # the constraints
    curvatures: Array | None = None
    is_on_a_kink: Array | None = None

    @staticmethod
    def of(problem: Problem, state: State) -> "_Stationary":
        point, fixed, method = state.point, lax.stop_gradient(state), problem.method
        size = fixed.watch.extents(fixed.point.x)
        if not isinstance(point, Constrained):
            return _Stationary(point.x, fixed.point.grad, size)
        box: Any = lax.stop_gradient(method.region)
        found = Solution.of(box, fixed.point, fixed.watch, fixed.bundle.stiffness, method.epsilon)
        x, multipliers = found.x + (point.x - fixed.point.x), point.plan.multipliers
        grad, curvatures = (
            jnp.pad(v, (0, multipliers.size)) for v in (fixed.point.net_grad, found.curvatures)
        )
        size = jnp.append(size, jnp.abs(lax.stop_gradient(multipliers)))
        return _Stationary(
            jnp.append(x, multipliers), grad, size, found.active, curvatures, found.is_on_a_kink
        )


def _point_change(problem: Problem, tangent: tuple, state: State, linear: LinearSolver) -> dict:
    """The tangents of the solution's fields, with `None` for the leaves that have none."""
    model, n, sound = problem.method.model, problem.layout.size, state.success
    at = _Stationary.of(problem, state)
    linear = linear.for_system(n, is_definite=at.active is None)
    preconditioned = linear.kind == "cg" and model.preconditions
    curvature = (state.curvature, model.preconditioner()) if preconditioned else None
    data, at, curvature = with_stand_ins(sound, (_data(problem), at, lax.stop_gradient(curvature)))
    inputs, given, rebuild = perturbed(data, tangent)
    changes = [jnp.where(any_lane(sound), t, 0) for t in given]

    def parts(inputs: list[Array]) -> tuple:
        objective, region = rebuild(inputs)
        if at.active is None:
            return objective, region
        return lifted(objective, region, at.z[:n], at.active)

    holding = parts(inputs)[1].held(at.z, at.grad)

    def on_free(v: Array, elsewhere: Array | float = 0.0) -> Array:
        return v if holding is None else jnp.where(holding[0], elsewhere, v)

    def place(z: Array, inputs: list[Array]) -> Array:
        """The free variables from `z`, and the others where the region holds them."""
        return z if holding is None else on_free(z, parts(inputs)[1].held(at.z, at.grad)[1])

    def value(z: Array, inputs: list[Array]) -> Array:
        objective, region = parts(inputs)
        return region.penalised(objective.value(place(z, inputs)), place(z, inputs))

    def gradient(z: Array, inputs: list[Array]) -> Array:
        objective, region = parts(inputs)
        return region.stationarity(place(z, inputs), objective.gradient(place(z, inputs)))

    def precondition(v: Array) -> Array:
        return v if curvature is None else on_free(curvature[0].apply(on_free(v), curvature[1]), v)

    second = sensitivity(value, gradient, at.z, inputs, at.size)
    hessian, pull = second.hessian(), second.gradient_change(changes)
    floors = None if at.curvatures is None else on_free(at.curvatures)
    dz = linear.solve(
        lambda v: on_free(hessian(v), v), -on_free(pull), precondition, second.is_exact, floors
    )
    dz = jax.jvp(place, (at.z, inputs), (dz, changes))[1]
    moving = (at.z[:n], inputs), (dz[:n], changes)

    d_grad: Any = None
    if holding is not None and second.is_exact:
        d_grad = jax.jvp(lambda x, i: rebuild(i)[0].gradient(x), *moving)[1]
    d_aux = jax.tree.map(lambda _: None, state.point.aux)
    if any(map(is_inexact, jax.tree.leaves(state.point.aux))):
        aux, d_aux = jax.jvp(lambda x, i: rebuild(i)[0].aux(x), *moving)
        d_aux = jax.tree.map(lambda a, t: t if is_inexact(a) else None, aux, d_aux)

    if problem.method.allows_kinks:
        sound &= is_smooth_at(second, at.size)
    fields = {"x": dz[:n], "grad": d_grad, "aux": d_aux}
    d_value = {"value": second.value_change(changes)}
    if at.is_on_a_kink is None:
        return unless_failed(sound, inputs, given, fields | d_value)
    # Where the solution has a kink, its value is still smooth.
    fields = unless_failed(
        sound & ~at.is_on_a_kink, inputs, given, fields | {"multipliers": dz[n:]}
    )
    return fields | unless_failed(sound, inputs, given, d_value)
