"""What every curvature model takes and offers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._boundary.objective import Objective
from jqn._control import Flow
from jqn._numerics import dot, epsilon, tiny
from jqn._reductions import norm
from jqn._tree import pytree, static


@pytree
class Lesson:
    """What one search taught. It arrives on every trip, and `valid` masks it.

    Masking through scalars matters: a `where` or `cond` around a whole model would copy it.
    """

    s: Array
    y: Array
    sy: Array
    step: Array  # s = step · direction
    predicted: Array  # sᵀg at the old point
    change: Array  # of f, over s
    valid: Array  # the search ended, and s and y are its pair
    x: Array  # the end of s
    grad: Array
    old_grad: Array
    moved: Array  # the solver now stands at x

    def has_curvature(self, cautious: Any) -> Array:
        """Whether the pair keeps a model positive definite. Only `cautious` has units."""
        floor = jnp.maximum(epsilon(self.sy) * jnp.abs(self.predicted), tiny(self.sy))
        if cautious is not None:
            weight = jnp.asarray(cautious, self.sy.dtype)
            floor = jnp.maximum(floor, weight * norm(self.old_grad) * dot(self.s, self.s))
        return self.valid & (self.sy > floor) & jnp.isfinite(self.sy)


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

    def init(self, objective: Objective, x: Array) -> Any:
        raise NotImplementedError

    def update(self, state: Any, lesson: Lesson, objective: Objective, flow: Flow) -> Any:
        raise NotImplementedError

    def restart(self, state: Any, diagonal: Array, blank: Array) -> Any:
        """Forget all, and take `diagonal` as the inverse Hessian.

        Where `blank` holds its scale is only a guess, to be replaced by that of the first pair.
        """
        raise NotImplementedError

    def arrive(self, state: Any, x: Array, grad: Array, objective: Objective) -> Any:
        """Take note that `f` has been evaluated afresh at `x`."""
        return state

    def direction(self, state: Any, grad: Array, flow: Flow) -> Array:
        return -state.apply(grad)

    def preconditioner(self) -> Any:
        """The second argument of the state's `apply`, where a model needs one."""
        return None
