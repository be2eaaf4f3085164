"""The quantiles of Student's t, which JAX lacks, for degrees of freedom that may be traced.

In the variable `w = √(ν·log(1 + t²/ν))`, the density is `exp(−w²/2)` times a slowly growing factor.
So a fixed quadrature gives its tails for every `ν`, and Newton's method inverts them from `w = σ`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_TAIL_LENGTH = 7.0  # Beyond this distance the density has fallen to 1e-10 of its value, or less.
_NEWTON_STEPS = 4  # The start is within 1 of the root, and the logarithm is nearly quadratic.


@jax.jit
def student_quantile(sigma: Array, dof: Array) -> Array:
    """The `t` whose tail has the probability that the normal distribution has beyond `sigma`."""
    offsets = ((_NODES + 1) * _TAIL_LENGTH / 2).astype(sigma.dtype)
    weights, dof = (_WEIGHTS * _TAIL_LENGTH / 2).astype(sigma.dtype), dof.astype(sigma.dtype)

    def factor(w: Array) -> Array:
        return jnp.sqrt(w * w / dof / -jnp.expm1(-w * w / dof))

    def scaled_tail(w: Array) -> Array:
        """The integral of the density beyond `w`, times `exp(w²/2)`."""
        return jnp.sum(weights * factor(w + offsets) * jnp.exp(-offsets * (w + offsets / 2)))

    wanted, w = log_ndtr(-sigma) + jnp.log(2 * scaled_tail(jnp.zeros_like(sigma))), sigma
    for _ in range(_NEWTON_STEPS):
        tail = scaled_tail(w)
        w += (jnp.log(tail) - w * w / 2 - wanted) * tail / factor(w)
    return jnp.sqrt(dof * jnp.expm1(w * w / dof))
