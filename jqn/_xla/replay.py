"""Evaluate a jaxpr with the constants that its `Fingerprint` took out supplied as arguments."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import Literal

from jqn._xla.fingerprint import CALLBACKS, RULES, Fingerprint, hosts, is_opened, scan_groups


def interpret(
    closed: Any,
    inputs: Sequence[Any],
    replaced: Callable[[Any, list[Any]], Sequence[Any] | None],
    constant: Callable[[Any, Any], Any] = lambda owner, value: value,
) -> list[Any]:
    """Evaluate a jaxpr, but for the equations whose outputs `replaced` supplies."""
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


def _relay(ticket: Any, *operands: Any) -> Any:
    return hosts[int(ticket)](*operands)


class Replay:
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
            opened = is_opened(equation, self._keeps_rules)
            return self._opened(equation, operands) if opened else None

        return interpret(closed, inputs, replaced, constant)

    def _opened(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in CALLBACKS:
            ticket = self._constant(params["callback"])
            return equation.primitive.bind(ticket, *operands, **params | {"callback": _relay})
        if name == "cond":
            branches = [functools.partial(self, branch) for branch in params["branches"]]
            return lax.switch(operands[0], branches, *operands[1:])
        if name == "while":
            i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            return lax.while_loop(
                lambda carry: self(params["cond_jaxpr"], *operands[:i], *carry)[0],
                lambda carry: self(params["body_jaxpr"], *operands[i:j], *carry),
                operands[j:],
            )
        body: Any = functools.partial(self, params[RULES.get(name, "jaxpr")])
        if name == "scan":
            return _scan(body, operands, params)
        if name == "remat2":
            if params["differentiated"] and params["prevent_cse"]:  # As its own lowering does.
                operands = lax.optimization_barrier(operands)
            body = jax.checkpoint(body, prevent_cse=params["prevent_cse"], policy=params["policy"])
        return body(*operands)


def _scan(body: Any, operands: list[Any], params: dict[str, Any]) -> list[Any]:
    constants, carried = scan_groups(params)  # type: ignore[misc]

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*operands[:constants], *carry, *slices)
        return outputs[:carried], outputs[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    split = constants + carried
    carry, stacked = lax.scan(step, operands[constants:split], operands[split:], **options)
    return [*carry, *stacked]
