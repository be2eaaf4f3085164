"""The inexact Newton method: Nocedal and Wright, Framework 11.2, with a backtracking search.

The Newton equations are solved by products with the Jacobian alone, and only as accurately as the
last step has shown to be of use. See Eisenstat and Walker, "Choosing the forcing terms in an
inexact Newton method", 1996, whose second choice this is.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import asymmetric_vector, divide, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree
from jqn._methods.equations.iteration import DIRECTIONS, Proposal, RootMethod, RootState
from jqn._stopping.monitor import positive_sizes
from jqn._xla.krylov import solve_iteratively
from jqn._xla.reductions import max_abs, norm

# The forcing term is this factor times the square of the last fall in the residual, within a range.
_FORCING, _MOST_FORCING = 0.9, 0.1
# A step of length `t` must lower the merit by this share of `t`.
_SUFFICIENT_DECREASE = 1e-4
# So many evaluations with no progress end the solve. They suffice to shorten a step a millionfold.
_PATIENCE = 20
# Equations or unknowns that are smaller than this share of the largest are scaled up to it. A finer
# scaling would spoil the structure of a discretised operator, on which the iteration depends.
_SMALLEST_SHARE = 1e-3


@pytree
class InexactStep:
    direction: Array
    length: Array
    weights: Array  # of the equations


@pytree
class NewtonKrylov(RootMethod):
    approximate_inverse: Any  # the user's preconditioner, or `None`

    needs_hessian = True
    measures_terms = False

    def work(self, n: int) -> float:
        """An iteration takes some hundreds of products."""
        return 1_000 * n

    def preconditioner(self) -> Any:
        return self.approximate_inverse

    def first_model(self, point: Point) -> InexactStep:
        x = point.x
        return InexactStep(jnp.zeros_like(x), jnp.ones((), x.dtype), jnp.ones_like(x))

    def _responses(self, step: Step, x: Array, sizes: Array) -> Array:
        assert step.hessian is not None
        jacobian: Any = step.hessian(x)
        seeds = jnp.arange(DIRECTIONS, dtype=jnp.int32)
        found = lax.map(lambda k: jnp.abs(jacobian(sizes * asymmetric_vector(x, k))), seeds)
        return lax.stop_gradient(where(jnp.isfinite(found), found, 0).max(axis=0))

    def terms(self, state: RootState, step: Step) -> Array:
        x = state.point.x
        return self._responses(step, x, self.sizes(state, x))

    def merit(self, state: RootState, residual: Array) -> Array:
        return norm(state.model.weights * self.accuracy.unmet(residual, state.terms.values))

    def has_new_merit(self, old: Any, new: Any) -> Array:
        return jnp.any((new.weights > 2 * old.weights) | (old.weights > 2 * new.weights))

    def accepts(self, state: RootState, trial: Any, merit: Array, old_merit: Array) -> Array:
        return merit < (1 - _SUFFICIENT_DECREASE * state.model.length) * old_merit

    def proposal(self, state: RootState, step: Step) -> Proposal:
        old = state.model
        shortened = InexactStep(old.direction, old.length / 2, old.weights)
        has_moved = step.is_taken | step.start.is_new_problem
        model = self.control.when(has_moved, lambda _: self._newton(state, step), shortened)
        proposed = model.length * model.direction
        is_stalled = (state.idle >= _PATIENCE) | self.is_negligible(proposed, state)
        return Proposal(model, proposed, model.direction, is_stalled)

    def _newton(self, state: RootState, step: Step) -> InexactStep:
        assert step.hessian is not None
        x, residual, old = state.point.x, self.residual(state.point), state.model
        unmet = self.accuracy.unmet(residual, state.terms.values)
        is_met, jacobian = jnp.all(unmet == 0), step.hessian(x)
        inverse, weights = self.approximate_inverse, old.weights
        if inverse is None:
            sizes = positive_sizes(self.present_sizes(state))
            units = lax.stop_gradient(1 / _raising(sizes))
            terms = self._responses(step, x, sizes) + jnp.abs(lax.stop_gradient(residual))
            weights, inverse = _raising(terms), lambda v: units * v

        right = weights * residual
        fall = divide(norm(right), norm(weights * self.residual(step.origin)))
        # No linear solve need go beyond the accuracy at which the equations count as met.
        enough = divide(self.accuracy.tolerance * norm(weights * state.terms.values), norm(right))
        forcing = jnp.maximum(_FORCING * fall**2, jnp.maximum(enough / 100, self.epsilon**0.5))
        forcing = where(step.is_taken & ~is_met, jnp.minimum(forcing, _MOST_FORCING), _MOST_FORCING)

        def operator(v: Array) -> Array:
            return weights * jacobian(inverse(v))  # type: ignore[operator]

        solved = solve_iteratively(operator, -right, lax.stop_gradient(forcing))[0]
        return InexactStep(inverse(solved), jnp.ones_like(old.length), weights)


def _raising(sizes: Array) -> Array:
    """The factors that raise the smallest of some sizes."""
    return jnp.maximum(divide(_SMALLEST_SHARE * max_abs(sizes), sizes), 1)
