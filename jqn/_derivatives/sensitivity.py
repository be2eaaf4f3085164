"""The second derivatives that the implicit function theorem needs: by autodiff or differences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, epsilon
from jqn._base.tree import PyTree, zeros
from jqn._objective.jacobians import as_operator
from jqn._xla.control import while_loop
from jqn._xla.reductions import max_abs, max_keeping_nan

# Functions of the free variables and of the perturbed inputs.
Function = Callable[[Array, list[Array]], Array]

# The attempts at a finite difference, in order. Each gives a lower limit for the size of an entry,
# as a fraction of the largest, and a factor for the step. The first is the usual step. The second
# is shorter, for high curvature. The third is longer in entries that happen to be nearly zero.
_ATTEMPTS = ((0.0, 1.0), (0.0, 1 / 16), (1e-3, 1.0))
# `is_smooth_at` compares the Hessian with differences of the gradient along this many directions,
# and allows this relative error.
_SMOOTHNESS_DIRECTIONS, _SMOOTHNESS_TOLERANCE = 8, 0.05


class Autodiff:
    """Exact second derivatives at `x`. A `change` is a tangent of one of the `inputs`."""

    is_exact = True

    def __init__(self, value: Function, gradient: Function, x: Array, inputs: list[Array]) -> None:
        self.value, self.gradient, self.x, self.inputs = value, gradient, x, inputs

    def value_change(self, changes: list[Array]) -> Array:
        return jax.jvp(lambda inputs: self.value(self.x, inputs), (self.inputs,), (changes,))[1]

    def gradient_change(self, changes: list[Array]) -> Array:
        return jax.jvp(lambda inputs: self.gradient(self.x, inputs), (self.inputs,), (changes,))[1]

    def hessian(self) -> Callable[[Array], Array]:
        return jax.linearize(lambda x: self.gradient(x, self.inputs), self.x)[1]


class OfEquations(Autodiff):
    """For a root, where `gradient` is the residual. Its norm stays zero."""

    def value_change(self, changes: list[Array]) -> Array:
        return jnp.zeros((), self.x.dtype)

    def hessian(self) -> Callable[[Array], Array]:
        return as_operator(lambda x: self.gradient(x, self.inputs), self.x)


def _largest_entry(tree: PyTree) -> Array:
    """The largest absolute entry of a tree. The padding makes an empty leaf count as zero."""
    sizes = [max_keeping_nan(jnp.pad(jnp.abs(v).ravel(), (0, 1))) for v in jax.tree.leaves(tree)]
    widest = max((size.dtype for size in sizes), key=lambda dtype: dtype.itemsize)
    return max_keeping_nan(jnp.stack([size.astype(widest) for size in sizes]))


def _central_difference(function: Callable, at: PyTree, along: PyTree, sizes: PyTree) -> PyTree:
    """The derivative of `function` along a direction, by central differences of fourth order.

    The differences with steps `h` and `2h` are combined by Richardson extrapolation. The result is
    NaN if they disagree in every attempt. No entry moves by more than a small fraction of its size
    in `sizes`, and `function` is never given NaN.
    """
    eps = max(epsilon(leaf) for leaf in jax.tree.leaves(at))
    top, length = _largest_entry(sizes), _largest_entry(along)
    finite = jnp.isfinite(length)
    along = jax.tree.map(lambda d: jnp.where(finite, d, 0), along)

    def attempt(carry: tuple) -> tuple:
        floor, shortening = jnp.asarray(_ATTEMPTS, top.dtype)[carry[0]]
        fallback = jnp.where(top > 0, jnp.minimum(top, 1), 1)

        def reach(d: Array, size: Array) -> Array:
            size = jnp.where(
                size > 0,
                jnp.maximum(size, (floor * top).astype(size.dtype)),
                fallback.astype(size.dtype),
            )
            return jnp.abs(d) / size

        step = eps**0.25 * divide(shortening, _largest_entry(jax.tree.map(reach, along, sizes)))

        def shifted(multiple: Array) -> PyTree:
            move = (multiple * step).astype
            return function(jax.tree.map(lambda v, d: v + move(d.dtype) * d, at, along))

        def quotient(s: Array, first: int, width: int) -> Array:
            return (s[first] - s[first + 1]) * divide(1.0, width * step).astype(s.dtype)

        samples = lax.map(shifted, jnp.array([1, -1, 2, -2], step.dtype))
        near = jax.tree.map(lambda s: quotient(s, 0, 2), samples)
        error = jax.tree.map(lambda s, near: quotient(s, 2, 4) - near, samples, near)
        # A step that changes nothing may be too short to be seen.
        seen = (_largest_entry(near) > 0) | (carry[0] == len(_ATTEMPTS) - 1)
        agree = seen & (_largest_entry(error) <= eps**0.25 * 4 * _largest_entry(near))
        return carry[0] + 1, agree, jax.tree.map(lambda n, e: n - e / 3, near, error)

    start = jnp.int32(0), ~finite | (length == 0), zeros(jax.eval_shape(function, at))
    _, agree, change = while_loop(
        lambda c: ~c[1] & (c[0] < len(_ATTEMPTS)), attempt, start, len(_ATTEMPTS)
    )
    return jax.tree.map(lambda v: jnp.where(agree & finite, v, jnp.nan), change)


@jax.custom_jvp
def _first_order_only(tree: PyTree) -> PyTree:
    return tree


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A second derivative of this solve needs more derivatives than `f` offers: it holds a "
        "`custom_vjp` or a callback. Give that part of `f` a `jax.custom_jvp` rule written in JAX."
    )


class Differences:
    """Second derivatives by finite differences of the gradient.

    It is for an `f` with only a first derivative in reverse mode: a `custom_vjp` or an ODE solve.
    """

    is_exact = False

    def __init__(
        self, value: Function, gradient: Function, x: Array, inputs: list[Array], size: Array
    ) -> None:
        self.value, self.gradient, self.size = value, gradient, size
        self.x, self.inputs = _first_order_only((x, inputs))

    def _input_gradient(self, x: Array) -> list[Array]:
        try:
            return jax.grad(self.value, 1)(x, self.inputs)
        except (ValueError, NotImplementedError) as error:
            raise TypeError(
                "To differentiate a solve, JAX must be able to differentiate `f` with respect to "
                "`args` or what it closes over. Give `f` a `jax.custom_vjp` rule that covers them."
            ) from error

    def value_change(self, changes: list[Array]) -> Array:
        dtype = jax.eval_shape(self.value, self.x, self.inputs).dtype
        pairs = zip(self._input_gradient(self.x), changes, strict=True)
        return sum((jnp.real(g * t).sum().astype(dtype) for g, t in pairs), jnp.zeros((), dtype))

    def gradient_change(self, changes: list[Array]) -> Array:
        def forward(_: Any, pair: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            moved = [jnp.where(t != 0, v, 0) for v, t in zip(self.inputs, pair[0], strict=True)]
            change = _central_difference(
                lambda inputs: self.gradient(self.x, inputs),
                self.inputs,
                pair[0],
                list(map(jnp.abs, moved)),
            )
            return jax.tree.map(jnp.zeros_like, pair[0]), change

        def transpose(_: Any, pair: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            change = _central_difference(self._input_gradient, self.x, pair[1], self.size)
            return change, jnp.zeros_like(pair[1])

        # `custom_linear_solve` is the public primitive that takes a transpose rule and also works
        # under `vmap`. Its input and output must have the same structure, so we pair the tangents
        # with a zero shaped like `x`, which JAX must see as a linear function of them.
        zero = jnp.where(False, jnp.real(changes[0]).sum(), 0).astype(self.x.dtype)
        pair = changes, jnp.broadcast_to(zero, self.x.shape)
        return lax.custom_linear_solve(lambda pair: pair, pair, forward, transpose)[1]

    def hessian(self) -> Callable[[Array], Array]:
        return lambda v: _central_difference(
            lambda x: self.gradient(x, self.inputs), self.x, v, self.size
        )


def sensitivity(
    value: Function, gradient: Function, x: Array, inputs: list[Array], size: Array
) -> Autodiff | Differences:
    """Autodiff if `f` allows it in both modes. `size` is the magnitude of each parameter."""

    def both_modes(x: Array, inputs: list[Array]) -> Any:
        outputs, jvp = jax.linearize(lambda x, i: (value(x, i), gradient(x, i)), x, inputs)
        return jvp(x, inputs), jax.linear_transpose(jvp, x, inputs)(outputs)

    try:
        # Forward mode through a `custom_vjp` leaves this primitive, which fails only when run.
        offers_both = "custom_lin[" not in str(jax.make_jaxpr(both_modes)(x, inputs))
    except (TypeError, ValueError, NotImplementedError):
        offers_both = False
    if offers_both:
        return Autodiff(value, gradient, x, inputs)
    return Differences(value, gradient, x, inputs, size)


def is_smooth_at(second: Autodiff | Differences, size: Array) -> Array:
    """Whether the Hessian predicts the gradient at nearby points. It does not near a kink."""
    x, hessian = second.x, second.hessian()
    length = epsilon(x) ** (1 / 3) * jnp.where(max_abs(size) > 0, max_abs(size), 1)

    def predicts(seed: Array) -> Array:
        step = length * jnp.sin(seed * (1 + jnp.arange(x.size, dtype=x.dtype) ** 2))
        ahead, behind = (second.gradient(x + s, second.inputs) for s in (step, -step))
        actual = (ahead - behind) / 2
        return max_abs(actual - hessian(step)) <= _SMOOTHNESS_TOLERANCE * max_abs(actual)

    # Several directions are tried, since one may stay within a single smooth piece of `f`.
    return lax.map(predicts, jnp.arange(1, _SMOOTHNESS_DIRECTIONS + 1, dtype=x.dtype)).all()
