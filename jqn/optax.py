"""BFGS and L-BFGS as optax transformations, for loops written for `optax.lbfgs`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jqn

__all__ = ["bfgs", "lbfgs"]

_NOT_FOR_A_TRANSFORMATION = ("has_aux", "value_and_grad", "max_iter", "max_evals")

PyTree = Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Unnamed:
    """A solver's state without its field names: `optax.tree.get` needs `grad` to be unique."""

    leaves: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})


class _TransformationState(NamedTuple):
    count: Array  # type: ignore[assignment]
    value: Array
    grad: PyTree
    status: Array
    solver: _Unnamed


def _accepted_by(value_fn: Callable, extra: dict[str, Any]) -> dict[str, Any]:
    """In a chain, some of the extra arguments are meant for other transformations."""
    parameters = inspect.signature(value_fn).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return extra
    return {name: value for name, value in extra.items() if name in parameters}


def _tilt(slope: PyTree, origin: PyTree, params: PyTree, dtype: Any) -> Array:
    terms = jax.tree.map(lambda t, a, b: jnp.real(t * (b - a)).sum(), slope, origin, params)
    return sum((term.astype(dtype) for term in jax.tree.leaves(terms)), jnp.zeros((), dtype))


def _objective(value_fn: Callable, params: PyTree, extra: dict, tilt: Any, like: Array) -> Array:
    value = jnp.asarray(value_fn(params, **extra)).astype(like.dtype)
    return value if tilt is None else value + _tilt(tilt[0], tilt[1], params, like.dtype)


def _constant(params: PyTree) -> Array:
    return jnp.real(jax.tree.leaves(params)[0]).sum() * 0


def _transformation(
    make_solver: Callable[..., jqn.Solver], options: dict[str, Any]
) -> optax.GradientTransformationExtraArgs:
    for name in _NOT_FOR_A_TRANSFORMATION:
        if name in options:
            raise TypeError(f"`{name}` does not apply to an optax transformation: use `run`.")
    first = make_solver(_constant, **options)

    def init(params: PyTree) -> _TransformationState:
        state = first.init(params)
        unnamed = _Unnamed(*jax.tree.flatten(state))
        running = jnp.zeros_like(state.status)
        # An infinite value tells `optax.value_and_grad_from_state` to evaluate.
        return _TransformationState(state.n_iter, state.fun + jnp.inf, state.grad, running, unnamed)

    def update(
        updates: PyTree,
        state: _TransformationState,
        params: PyTree = None,
        *,
        value: Array,
        grad: PyTree,
        value_fn: Callable,
        **extra: Any,
    ) -> tuple[PyTree, _TransformationState]:
        if params is None:
            raise ValueError("`update` needs `params`: the line search starts from them.")
        # Optax takes conjugated gradients. What earlier links of a chain did to the gradient
        # enters as a linear term, so that the search sees a function with that gradient.
        wanted = jax.tree.map(jnp.conj, updates)
        slope = None
        if updates is not grad:
            slope = jax.tree.map(lambda w, g: w - jnp.conj(g), wanted, grad)
        tilt = None if slope is None else (slope, params)

        value = jnp.asarray(value).astype(state.value.dtype)
        solver = make_solver(jax.tree_util.Partial(_objective, value_fn), **options)
        inner = jax.tree.unflatten(state.solver.structure, state.solver.leaves)
        args = _accepted_by(value_fn, extra), tilt, value
        inner, moved = solver.step(inner, params, args, known=(value, wanted))

        value, grad = inner.fun, inner.grad
        if slope is not None:
            value = value - _tilt(slope, params, moved, value.dtype)
            grad = jax.tree.map(jnp.subtract, grad, slope)
        unnamed = _Unnamed(*jax.tree.flatten(inner))
        state = _TransformationState(state.count + 1, value, grad, inner.status, unnamed)
        return jax.tree.map(jnp.subtract, moved, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def lbfgs(
    *, memory_size: int | None = None, **options: Any
) -> optax.GradientTransformationExtraArgs:
    """`jqn.lbfgs` as a transformation. Its updates are whole steps, ready for `apply_updates`.

    The state holds `count`, `value`, `grad` and `status` for `optax.tree.get`. Once the solve has
    ended, the updates are zero until the gradient changes.

    Args:
        memory_size: Optax's name for `history`.
        **options: Those of `jqn.lbfgs.solver`, other than budgets, `has_aux` and `value_and_grad`.

    >>> f = lambda x: jnp.sum((x - 2) ** 2)
    >>> optimizer, params = jqn.optax.lbfgs(), jnp.zeros(2)
    >>> state = optimizer.init(params)
    >>> for _ in range(3):
    ...     value, grad = optax.value_and_grad_from_state(f)(params, state=state)
    ...     updates, state = optimizer.update(
    ...         grad, state, params, value=value, grad=grad, value_fn=f
    ...     )
    ...     params = optax.apply_updates(params, updates)
    >>> params.round(3).tolist()
    [2.0, 2.0]
    """
    if memory_size is not None:
        options["history"] = memory_size
    return _transformation(jqn.lbfgs.solver, options)


def bfgs(**options: Any) -> optax.GradientTransformationExtraArgs:
    """`jqn.bfgs` as a transformation, used as `jqn.optax.lbfgs` is."""
    return _transformation(jqn.bfgs.solver, options)
