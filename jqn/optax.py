"""BFGS and L-BFGS as optax transformations, for loops written for `optax.lbfgs`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jqn
from jqn._base.layout import static_of
from jqn._base.tree import select
from jqn._methods.line_search import default_line_search

__all__ = ["bfgs", "lbfgs"]

_NOT_FOR_A_TRANSFORMATION = ("has_aux", "value_and_grad", "max_iter", "max_evals")
# If an earlier transformation in the chain has enlarged a gradient entry by more than this factor,
# we assume that it added a term, such as weight decay, and did not merely rescale.
_LARGEST_RESCALING = 1e4

PyTree = Any


class _Leaves(NamedTuple):
    """A solver's state as bare arrays.

    `optax.tree.get` needs `grad` to be unique, and Flax's serialisers know no other classes.
    """

    leaves: list[Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Unnamed:
    """The predecessor of `_Leaves`, kept so that states pickled by version 0.2.0 still load."""

    leaves: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})


class _TransformationState(NamedTuple):
    count: Array  # type: ignore[assignment]
    value: Array
    grad: PyTree
    status: Array
    solver: _Leaves | _Unnamed


def _refilled(tree: PyTree, source: PyTree) -> PyTree:
    """The leaves of `source` in the structure of `tree`."""
    return jax.tree.unflatten(jax.tree.structure(tree), jax.tree.leaves(source))


def _all_optimised(tree: PyTree) -> PyTree:
    """Flatten a tree with Flax variables that `run` would hold fixed. Here all are optimised."""
    return tree if static_of(tree) is None else jax.tree.leaves(tree)


def _accepted_by(value_fn: Callable, extra: dict[str, Any]) -> dict[str, Any]:
    """In a chain, some of the extra arguments are meant for other transformations."""
    parameters = inspect.signature(value_fn).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return extra
    return {name: value for name, value in extra.items() if name in parameters}


def _linear_term(coefficients: PyTree, origin: PyTree, params: PyTree, dtype: Any) -> Array:
    """The linear function `Re⟨coefficients, params − origin⟩`."""
    terms = jax.tree.map(lambda t, a, b: jnp.real(t * (b - a)).sum(), coefficients, origin, params)
    return sum((term.astype(dtype) for term in jax.tree.leaves(terms)), jnp.zeros((), dtype))


def _objective(
    value_fn: Callable, structure: Any, x: PyTree, extra: dict, linear: Any, like: Array
) -> Array:
    params = jax.tree.unflatten(structure, jax.tree.leaves(x))
    value = jnp.asarray(value_fn(params, **extra)).astype(like.dtype)
    return (
        value if linear is None else value + _linear_term(linear[0], linear[1], params, like.dtype)
    )


def _constant(params: PyTree) -> Array:
    return jnp.real(jax.tree.leaves(params)[0]).sum() * 0


def _any(test: Callable, *trees: PyTree) -> Array:
    return jnp.stack([v.any() for v in jax.tree.leaves(jax.tree.map(test, *trees))]).any()


def _has_added_term(update: Array, grad: Array) -> Array:
    """The entries where `update` cannot be `grad` times a moderate positive factor."""
    turned = (jnp.real(update * jnp.conj(grad)) <= 0) & (update != grad)
    return turned | (jnp.abs(update) > _LARGEST_RESCALING * jnp.abs(grad))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _FromLearningRate:
    """A line search whose first trial is multiplied by `rate`."""

    search: Any
    rate: Any

    def start(self, value: Array, slope: Array, step: Array, max_step: Array) -> Any:
        return self.search.start(value, slope, jnp.asarray(self.rate, step.dtype) * step, max_step)

    def advance(self, *trial: Any) -> Any:
        return self.search.advance(*trial)


def _transformation(
    method: Any, learning_rate: Any, options: dict[str, Any]
) -> optax.GradientTransformationExtraArgs:
    # `optax.inject_hyperparams` passes the keywords that it has no names for as one.
    options = options.pop("options", {}) | options
    for name in _NOT_FOR_A_TRANSFORMATION:
        if name in options:
            raise TypeError(f"`{name}` does not apply to an optax transformation: use `run`.")

    def make_solver(f: Callable, rate: Any, leaves: list[Array] | None = None) -> jqn.Solver:
        own = dict(options)
        if rate is not None:
            search = own.get("line_search") or default_line_search()
            own["line_search"] = _FromLearningRate(search, jnp.where(rate == 0, 1, rate))
        if leaves is not None and isinstance(own.get("history"), jax.core.Tracer):
            own["history"] = next(len(leaf) for leaf in leaves if leaf.ndim == 2)
        return method.solver(f, **own)

    def rate_at(count: Any) -> Any:
        return learning_rate(count) if callable(learning_rate) else learning_rate

    structures: dict[Any, Any] = {}

    def unpacked(leaves: list[Array], params: PyTree, rate: Any) -> jqn.State:
        key = jax.tree.structure(params), *map(jax.typeof, jax.tree.leaves(params))
        if key not in structures:
            structures[key] = make_solver(_constant, rate, leaves)._state_structure(params)
        return jax.tree.unflatten(structures[key], leaves)

    if not isinstance(options.get("history"), jax.core.Tracer):
        method.solver(_constant, **options)  # It checks the options.

    def init(params: PyTree) -> _TransformationState:
        state = make_solver(_constant, rate_at(0)).init(_all_optimised(params))
        leaves = _Leaves(jax.tree.leaves(state))
        running = jnp.zeros_like(state.status)
        # An infinite value tells `optax.value_and_grad_from_state` to evaluate.
        value, grad = state.fun + jnp.inf, _refilled(params, state.grad)
        return _TransformationState(
            count=state.n_iter, value=value, grad=grad, status=running, solver=leaves
        )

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
        rate, leaves = rate_at(state.count), state.solver.leaves
        inner = unpacked(leaves, _all_optimised(params), rate)
        # An earlier transformation in the chain that only rescales the gradient does not move the
        # minimiser, and is ignored. Once one has added to the gradient, the difference is added to
        # the objective as a linear term, so that the line search sees a function with that
        # gradient. If the last step had such a term, the solver's gradient differs from
        # `state.grad`.
        wanted, added = jax.tree.map(jnp.conj, grad), None  # Optax conjugates gradients.
        if updates is not grad:
            adds = _any(_has_added_term, updates, grad) | _any(
                jnp.not_equal, _refilled(state.grad, inner.grad), state.grad
            )
            added = jax.tree.map(lambda u, g: jnp.where(adds, jnp.conj(u - g), 0), updates, grad)
            wanted = jax.tree.map(jnp.add, wanted, added)
        linear = None if added is None else (added, params)

        value = jnp.asarray(value).astype(state.value.dtype)
        objective = functools.partial(_objective, value_fn, jax.tree.structure(params))
        solver = make_solver(objective, rate, leaves)
        args = _accepted_by(value_fn, extra), linear, value
        known = value, _all_optimised(wanted)
        inner, moved = solver.step(inner, _all_optimised(params), args, known=known)

        value, grad, moved = inner.fun, _refilled(params, inner.grad), _refilled(params, moved)
        if added is not None:
            value = value - _linear_term(added, params, moved, value.dtype)
            grad = jax.tree.map(jnp.subtract, grad, added)
        new = _TransformationState(
            count=state.count + 1,
            value=value,
            grad=grad,
            status=inner.status,
            solver=_refilled(state.solver, inner),
        )
        if rate is not None:  # A search cannot start from a step of zero, as in a warm-up.
            waiting = state._replace(count=new.count, value=jnp.full_like(value, jnp.inf))
            new, moved = select(jnp.asarray(rate == 0), (waiting, params), (new, moved))
        return jax.tree.map(jnp.subtract, moved, params), new

    return optax.GradientTransformationExtraArgs(init, update)


def lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int | None = None,
    scale_init_precond: bool = True,
    linesearch: Any = "jqn",
    **options: Any,
) -> optax.GradientTransformationExtraArgs:
    """`jqn.lbfgs` as a transformation. Its updates are whole steps, ready for `apply_updates`.

    The state holds `count`, `value`, `grad` and `status` for `optax.tree.get`. Once the solve has
    ended, the updates are zero until the gradient changes.

    Args:
        learning_rate: A number or a schedule that multiplies the first trial of each search.
        memory_size: Optax's name for `history`.
        scale_init_precond: `False` asks for optax's own unscaled update.
        linesearch: One of optax's, or `None`. Either option fixes every step to what optax would
            take, so the result is then `optax.lbfgs` itself, which has no `status`.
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
    if not (scale_init_precond and isinstance(linesearch, str)):
        if options.pop("options", {}) | options:
            raise TypeError("jqn's options do not go with `linesearch` or `scale_init_precond`.")
        own = {} if isinstance(linesearch, str) else {"linesearch": linesearch}
        size = 10 if memory_size is None else memory_size
        return optax.lbfgs(learning_rate, size, scale_init_precond, **own)
    if memory_size is not None:
        options["history"] = memory_size
    return _transformation(jqn.lbfgs, learning_rate, options)


def bfgs(**options: Any) -> optax.GradientTransformationExtraArgs:
    """`jqn.bfgs` as a transformation, used as `jqn.optax.lbfgs` is."""
    return _transformation(jqn.bfgs, None, options)
