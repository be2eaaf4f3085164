"""The interface of a quasi-Newton approximation. Each other file here has one, or uses one."""

from typing import Any

from jax import Array

from jqn._base.tree import pytree
from jqn._methods.method import dense_work
from jqn._methods.secant_pair import SecantPair
from jqn._xla.control import ControlFlow


@pytree
class Approximation:
    """It holds the options of an update, and its functions take and return the model itself.

    A model has `apply(v, preconditioner)` for `Hv`, where `H` approximates the inverse Hessian. It
    also has a flag, `is_unscaled`, which is true until a secant pair has shown the scale of `f`.
    """

    initial: Any  # `hess_inv0`, or `None`

    def init(self, x: Array) -> Any:
        raise NotImplementedError

    def update(self, model: Any, pair: SecantPair, control: ControlFlow) -> Any:
        raise NotImplementedError

    def restart(self, model: Any, diagonal_root: Array, is_unscaled: Array) -> Any:
        """Discard all pairs, and take `diag(diagonal_root)²` as `H`."""
        raise NotImplementedError

    def at_gradient(self, model: Any, grad: Array) -> Any:
        """Renew any product with the gradient that the model keeps, after a jump to a new point."""
        return model

    def direction(self, model: Any, grad: Array) -> Array:
        """`−Hg`."""
        return -model.apply(grad)

    def preconditioner(self) -> Any:
        """The second argument of the model's `apply`, where it needs one."""
        return None

    def work(self, n: int) -> float:
        """Roughly how many numbers an update and a direction touch."""
        return dense_work(n)
