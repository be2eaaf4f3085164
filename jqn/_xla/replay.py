"""Evaluate a jaxpr, with the constants that its `Fingerprint` extracted passed as arguments."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import Literal

from jqn._xla.fingerprint import (
    CALLBACKS,
    RULES,
    Fingerprint,
    is_opened,
    registered_callbacks,
    scan_groups,
)


def interpret(
    closed: Any,
    inputs: Sequence[Any],
    replaced: Callable[[Any, list[Any]], Sequence[Any] | None],
    constant: Callable[[Any, Any], Any] = lambda owner, value: value,
) -> list[Any]:
    """Evaluate a jaxpr equation by equation.

    `replaced(equation, operands)` returns the outputs of an equation, or `None` to evaluate it as
    usual. `constant(owner, value)` may substitute another value for a constant or a literal.
    """
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    given = [*(constant(c, c) for c in constants), *inputs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(v: Any) -> Any:
        return constant(v, v.val) if isinstance(v, Literal) else values[v]

    for e in jaxpr.eqns:
        operands = [read(v) for v in e.invars]
        with e.ctx.manager:
            outputs = replaced(e, operands)
            if outputs is None:
                bound = e.primitive.bind(*operands, **e.primitive.get_bind_params(e.params))
                outputs = bound if e.primitive.multiple_results else [bound]
        values.update(zip(e.outvars, outputs, strict=True))
    return [read(v) for v in jaxpr.outvars]


def _call_registered(handle: Any, *operands: Any) -> Any:
    return registered_callbacks[int(handle)](*operands)


class Replay:
    """Evaluates the jaxpr behind `fingerprint`, and reads its constants from `data`."""

    def __init__(self, fingerprint: Fingerprint, data: Sequence[Any]) -> None:
        self._places, self._keeps_rules = fingerprint.places, fingerprint.keeps_rules
        self._stores: dict[Any, Any] = dict(zip(fingerprint.scalars, data, strict=False))
        self._stores[None] = data[len(fingerprint.scalars) :]

    def _constant(self, owner: Any) -> Any:
        dtype, index = self._places[id(owner)]
        store = self._stores[dtype]
        return store[index] if dtype is None else lax.index_in_dim(store, index, keepdims=False)

    def __call__(self, closed: Any, *inputs: Any) -> list[Any]:
        def constant(owner: Any, value: Any) -> Any:
            return self._constant(owner) if id(owner) in self._places else value

        def replaced(equation: Any, operands: list[Any]) -> Sequence[Any] | None:
            if not is_opened(equation, self._keeps_rules):
                return None
            if equation.primitive.name not in CALLBACKS:
                return evaluate_nested(self, equation, operands)
            handle = self._constant(equation.params["callback"])
            params = equation.params | {"callback": _call_registered}
            return equation.primitive.bind(handle, *operands, **params)

        return interpret(closed, inputs, replaced, constant)


def evaluate_nested(evaluate: Callable, equation: Any, operands: list[Any]) -> Sequence[Any]:
    """Evaluate a call, a loop or a branch, running each body as `evaluate(jaxpr, *inputs)`."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        branches = [functools.partial(evaluate, branch) for branch in params["branches"]]
        return lax.switch(operands[0], branches, *operands[1:])
    if name == "while":
        return _while(evaluate, operands, params)
    body: Any = functools.partial(evaluate, params[RULES.get(name, "jaxpr")])
    if name == "scan":
        return _scan(body, operands, params)
    if name == "remat2":
        if params["differentiated"] and params["prevent_cse"]:  # As its own lowering does.
            operands = lax.optimization_barrier(operands)
        body = jax.checkpoint(body, prevent_cse=params["prevent_cse"], policy=params["policy"])
    return body(*operands)


def _while(evaluate: Callable, operands: list[Any], params: dict[str, Any]) -> list[Any]:
    """After a `vmap`, the condition may have an entry for each lane, along the leading axes."""
    i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def condition(carry: list[Any]) -> Any:
        return evaluate(params["cond_jaxpr"], *operands[:i], *carry)[0]

    def body(carry: list[Any]) -> list[Any]:
        return evaluate(params["body_jaxpr"], *operands[i:j], *carry)

    def in_unfinished_lanes(carry: list[Any]) -> list[Any]:
        goes_on = condition(carry)
        masks = [lax.broadcast_in_dim(goes_on, v.shape, range(goes_on.ndim)) for v in carry]
        return list(map(lax.select, masks, body(carry), carry))

    if not params["cond_jaxpr"].out_avals[0].shape:
        return lax.while_loop(condition, body, operands[j:])
    return lax.while_loop(lambda carry: condition(carry).any(), in_unfinished_lanes, operands[j:])


def _scan(body: Any, operands: list[Any], params: dict[str, Any]) -> list[Any]:
    constants, carried = scan_groups(params)  # type: ignore[misc]

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*operands[:constants], *carry, *slices)
        return outputs[:carried], outputs[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    split = constants + carried
    carry, stacked = lax.scan(step, operands[constants:split], operands[split:], **options)
    return [*carry, *stacked]
