"""What every curvature model takes and offers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, dot, epsilon, huge, tiny, where
from jqn._base.points import Point
from jqn._base.tree import pytree, select, static
from jqn._xla.control import ControlFlow
from jqn._xla.reductions import norm


@pytree
class SecantPair:
    """The step `s` of a search and the change `y` in the gradient, masked by `valid`.

    Masking through scalars matters: a `where` or `cond` around a whole model would copy it.
    """

    s: Array
    y: Array
    sy: Array
    step: Array  # s = step · direction
    predicted: Array  # sᵀg at the old point
    change: Array  # of f, over s
    grad: Array  # at the end of s
    old_grad: Array
    origin: Any  # the points at both ends, for a model that reads more than their gradients
    trial: Any
    is_early: Array  # the descent has taken fewer steps than there are parameters
    valid: Array  # a search has ended, and the model should learn from it
    taken: Array  # and the solve has moved by s

    def has_curvature(self, cautious: Any) -> Array:
        """Whether the pair keeps a model positive definite. Only `cautious` has units."""
        floor = jnp.maximum(epsilon(self.sy) * jnp.abs(self.predicted), tiny(self.sy))
        if cautious is not None:
            weight = jnp.asarray(cautious, self.sy.dtype)
            floor = jnp.maximum(floor, weight * norm(self.old_grad) * dot(self.s, self.s))
        return self.valid & (self.sy > floor) & jnp.isfinite(self.sy)


def radius_used(radius: Array, length: Array) -> Array:
    """The part of a trust region's `radius` that a step of this `length` used.

    A rejected step shrinks the region from this value, and not from its own length. Rounding
    `x + s` can make a step up to twice as long as the radius, so a region that followed the step
    could grow again and repeat its trials for ever. A trial that is not finite has no length.
    """
    return jnp.minimum(where((length > 0) & (length < radius), length, radius), huge(radius))


@pytree
class Model:
    """The options of a model. Its state has `apply(v)` for `H @ v`, and a flag, `blank`.

    A blank state holds no information yet, not even a scale.
    """

    first: Any  # `hess_inv0`, or None
    # The first matrix is `I` whatever the units, as in the textbooks.
    starts_at_identity: bool = static(default=False, kw_only=True)

    preconditions = True  # `apply` is positive definite, and cheap

    def init(self, x: Array) -> Any:
        raise NotImplementedError

    def update(self, state: Any, pair: SecantPair, control: ControlFlow) -> Any:
        raise NotImplementedError

    def restart(self, state: Any, roots: Array, blank: Array) -> Any:
        """Forget all, and take `diag(roots)²` as the inverse Hessian.

        Where `blank` holds its scale is only a guess, to be replaced by that of the first pair.
        """
        raise NotImplementedError

    def arrive(self, state: Any, point: Point, jump: Array) -> Any:
        """Refresh what depends on the point, which a `jump` has led to and no secant pair."""
        return state

    def resume(
        self,
        state: Any,
        point: Point,
        is_new: Array,
        has_jumped: Array,
        restarts: Array,
        roots: Array,
        jump: Array,
    ) -> Any:
        """At the start of a descent. A blank state takes `roots` if the problem `is_new`."""
        restarts = (restarts & has_jumped) | (is_new & state.blank & (not self.starts_at_identity))
        state = select(restarts, self.restart(state, roots, is_new), state)
        return select(is_new | has_jumped, self.arrive(state, point, jump), state)

    def direction(self, state: Any, grad: Array, control: ControlFlow) -> Array:
        return -state.apply(grad)

    def preconditioner(self) -> Any:
        """The second argument of the state's `apply`, where a model needs one."""
        return None

    def first_matrix(self, x: Array) -> Array:
        if self.first is not None and self.first.ndim == 2:
            return self.first
        return diagonal_matrix(jnp.ones_like(x) * (1 if self.first is None else self.first))
