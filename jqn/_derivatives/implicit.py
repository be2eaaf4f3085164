"""The derivative of a solution by the implicit function theorem.

At a solution, `∇f(x, θ) = 0`, so `∇²ₓₓf·dx = −∇²ₓθf·dθ`. That holds in the free variables, while an
active one moves with its bound. The least value changes by `∂θf·dθ`, which needs no linear solve.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jqn._base.status import Status
from jqn._base.tree import is_inexact
from jqn._derivatives.failure import unless_failed, with_failed_lanes_replaced
from jqn._derivatives.linear_solve import LinearSolver
from jqn._derivatives.sensitivity import OfEquations, is_smooth_at, sensitivity
from jqn._solve.dispatch import solve
from jqn._solve.observer import Trace
from jqn._solve.problem import Problem
from jqn._solve.run import Snapshot
from jqn._xla.control import any_lane
from jqn._xla.perturbed import perturbed


@jax.custom_jvp
def solve_implicit(problem: Problem, linear: LinearSolver) -> tuple[Snapshot, Trace | None]:
    return solve(problem)


def _data(problem: Problem) -> tuple:
    """All that a solution depends on."""
    return problem.objective, problem.algorithm.method.feasible_set


def _differentiate(primals: tuple[Problem, LinearSolver], tangents: tuple[Problem, Any]) -> tuple:
    problem, linear = primals
    # Calling the differentiable solve again is what makes higher derivatives right.
    outputs = solve_implicit(problem, linear)
    snapshot, trace = jax.tree.map(lambda v: zero_from_primal(v, symbolic_zeros=True), outputs)
    if perturbed(_data(problem), _data(tangents[0]))[0]:
        point = snapshot.point
        for name, change in _point_change(problem, _data(tangents[0]), outputs[0], linear).items():
            filled = jax.tree.map(lambda z, t: z if t is None else t, getattr(point, name), change)
            point = dataclasses.replace(point, **{name: filled})
        snapshot = snapshot.with_point(point)
    return outputs, (snapshot, trace)


solve_implicit.defjvp(_differentiate, symbolic_zeros=True)


def _point_change(
    problem: Problem, tangent: tuple, solution: Snapshot, linear: LinearSolver
) -> dict:
    """The tangents of the point's fields, with `None` for the leaves that have none."""
    method, rule, n = problem.algorithm.method, problem.algorithm.rule, problem.layout.size
    at, succeeded = rule.optimality_conditions(*solution), solution.progress.success
    linear = linear.for_system(n, is_definite=at.is_minimum) if at.is_gradient else linear
    is_preconditioned = linear.kind == "cg" and method.has_definite_model
    model = (solution.state.model, method.preconditioner()) if is_preconditioned else None
    data, at, model = with_failed_lanes_replaced(
        succeeded, (_data(problem), at, lax.stop_gradient(model))
    )
    inputs, given, rebuild = perturbed(data, tangent)
    changes = [jnp.where(any_lane(succeeded), t, 0) for t in given]

    def parts(inputs: list[Array]) -> tuple:
        return at.problem(*rebuild(inputs))

    active_set = parts(inputs)[1].active_set(at.z, at.grad)

    def on_free(v: Array, elsewhere: Array | float = 0.0) -> Array:
        return v if active_set is None else jnp.where(active_set[0], elsewhere, v)

    def place(z: Array, inputs: list[Array]) -> Array:
        """The free variables from `z`, and the others at their bounds."""
        return (
            z if active_set is None else on_free(z, parts(inputs)[1].active_set(at.z, at.grad)[1])
        )

    def value(z: Array, inputs: list[Array]) -> Array:
        objective, feasible_set = parts(inputs)
        return feasible_set.penalised(objective.value(place(z, inputs)), place(z, inputs))

    def gradient(z: Array, inputs: list[Array]) -> Array:
        objective, feasible_set = parts(inputs)
        return feasible_set.stationarity(place(z, inputs), objective.gradient(place(z, inputs)))

    inverse = None
    if model is not None:
        objective, x = lax.stop_gradient((data[0], at.z))
        is_active = False if active_set is None else active_set[0]
        inverse = method.inverse_model(model, objective.hessian, x, is_active)

    def precondition(v: Array) -> Array:
        return v if inverse is None else on_free(inverse(on_free(v)), v)

    arguments = value, gradient, at.z, inputs
    second = sensitivity(*arguments, at.sizes) if at.is_gradient else OfEquations(*arguments)
    hessian, gradient_change = second.hessian(), second.gradient_change(changes)
    system = lambda v: on_free(hessian(v), v), -on_free(gradient_change)
    if at.is_gradient:
        floors = jax.tree.map(on_free, at.diagonal_floors())
        dz = linear.solve(*system, precondition, second.is_exact, floors)
    else:
        dz = linear.solve_unsymmetric(*system, method.preconditioner())
    dz = jax.jvp(place, (at.z, inputs), (dz, changes))[1]
    moving = (at.z[:n], inputs), (dz[:n], changes)

    d_grad: Any = None
    if active_set is not None and second.is_exact:
        d_grad = jax.jvp(lambda x, i: rebuild(i)[0].gradient(x), *moving)[1]
    d_aux = jax.tree.map(lambda _: None, solution.point.aux)
    if any(map(is_inexact, jax.tree.leaves(solution.point.aux))):
        aux, d_aux = jax.jvp(lambda x, i: rebuild(i)[0].aux(x), *moving)
        d_aux = jax.tree.map(lambda a, t: t if is_inexact(a) else None, aux, d_aux)

    if rule.allows_kinks:
        succeeded &= is_smooth_at(second, at.sizes)
    else:
        succeeded &= solution.progress.status != Status.CONVERGED_HULL.value
    fields = {"x": dz[:n], "grad": d_grad, "aux": d_aux} | at.other_tangents(solution.point, dz)
    d_value = {"value": second.value_change(changes)}
    if (is_degenerate := at.is_degenerate()) is None:
        return unless_failed(succeeded, inputs, given, fields | d_value)
    # Where the solution has a kink, its value is still smooth.
    fields = unless_failed(succeeded & ~is_degenerate, inputs, given, fields)
    return fields | unless_failed(succeeded, inputs, given, d_value)
