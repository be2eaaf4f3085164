"""What every curvature model takes and offers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._backend.control import Flow
from jqn._backend.reductions import norm
from jqn._base.numerics import diagonal_matrix, dot, epsilon, tiny
from jqn._base.point import Point
from jqn._base.tree import pytree, select, static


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
    follows_model: Array  # s lies along −Hg
    sets_scale: Array  # a search that got nowhere has met only the stiffest curvature
    valid: Array  # a search has ended, and the model should learn from it
    taken: Array  # and the solve has moved by s

    def has_curvature(self, cautious: Any) -> Array:
        """Whether the pair keeps a model positive definite. Only `cautious` has units."""
        floor = jnp.maximum(epsilon(self.sy) * jnp.abs(self.predicted), tiny(self.sy))
        if cautious is not None:
            weight = jnp.asarray(cautious, self.sy.dtype)
            floor = jnp.maximum(floor, weight * norm(self.old_grad) * dot(self.s, self.s))
        return self.valid & (self.sy > floor) & jnp.isfinite(self.sy)


class Restart(NamedTuple):
    """How a model goes on after a search that was no ordinary step."""

    wanted: Array
    afresh: Array  # the point or the data is new
    moved: Array
    roots: Array  # of the diagonal inverse Hessian to start from, which itself may underflow


@pytree
class Model:
    """The options of a model. Its state has `apply(v)` for `H @ v`, and a flag, `blank`.

    A blank state holds no information yet, not even a scale.
    """

    first: Any  # `hess_inv0`, or None
    # The first matrix is `I` whatever the units, as in the textbooks.
    starts_at_identity: bool = static(default=False, kw_only=True)

    # The model limits its own steps, so each direction is tried once and not searched.
    is_trust_region = False

    def init(self, x: Array) -> Any:
        raise NotImplementedError

    def update(self, state: Any, pair: SecantPair, flow: Flow) -> Any:
        raise NotImplementedError

    def restart(self, state: Any, roots: Array, blank: Array) -> Any:
        """Forget all, and take `diag(roots)²` as the inverse Hessian.

        Where `blank` holds its scale is only a guess, to be replaced by that of the first pair.
        """
        raise NotImplementedError

    def arrive(self, state: Any, point: Point) -> Any:
        """Refresh what depends on the point, which no secant pair has led to."""
        return state

    def resume(self, state: Any, point: Point, restart: Restart) -> Any:
        wanted = restart.wanted | (restart.afresh & state.blank & (not self.starts_at_identity))
        state = select(wanted, self.restart(state, restart.roots, restart.afresh), state)
        return select(wanted | restart.afresh | restart.moved, self.arrive(state, point), state)

    def direction(self, state: Any, grad: Array, flow: Flow) -> Array:
        return -state.apply(grad)

    def inverse(self, state: Any) -> Callable[[Array], Array] | None:
        """`H` as a function, unless it may be indefinite."""
        return None if self.is_trust_region else lambda v: state.apply(v, self.preconditioner())

    def preconditioner(self) -> Any:
        """The second argument of the state's `apply`, where a model needs one."""
        return None

    def first_matrix(self, x: Array) -> Array:
        if self.first is not None and self.first.ndim == 2:
            return self.first
        return diagonal_matrix(jnp.ones_like(x) * (1 if self.first is None else self.first))
