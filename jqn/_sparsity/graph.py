"""A jaxpr as a graph of arrays, in which calls and branches are inlined and loops are cycles."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from jqn._sparsity.dependence import Dependence
from jqn._sparsity.rules import INDEX_OPERANDS, Rule, dense, elementwise, rule_for, within_batch
from jqn._xla.fingerprint import CALLBACKS, RULES, contains_primitive, scan_groups
from jqn._xla.known import is_known
from jqn._xla.replay import interpret

_CALLS = RULES | {"jit": "jaxpr", "remat2": "jaxpr"}  # the parameter that holds the body of each
_CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"
_IDENTITIES = "optimization_barrier", "sharding_constraint", "device_put", "reshard", "name"
# These run foreign code or draw random numbers, even where they declare no effect.
_NEVER_EVALUATED = *CALLBACKS, "ffi_call", "rng_uniform"
# A scan is often there to save memory. Its steps are told apart only if no array for all of them
# has more entries than this, whose set numbers take 256 MB.
_LARGEST_FOR_ALL_STEPS = 2**26

_numbers = itertools.count()


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """An array. It is result number `result` of `equation`, if it has one."""

    aval: Any
    operands: Sequence["Node"] = ()
    rule: Rule = elementwise
    equation: Any = None
    result: int = 0
    is_active: bool = False  # It may have a derivative.
    is_fixed: bool = False  # Its value follows from constants and from inputs other than `x`.
    value: Any = None
    following: "Node | None" = None  # for the carry of a loop, what a pass makes of it
    number: int = dataclasses.field(default_factory=lambda: next(_numbers))  # Operands come first.

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.aval, "shape", ())

    @property
    def indices(self) -> Sequence["Node"]:
        if self.equation is None or self.rule is dense:
            return ()
        return self.operands[INDEX_OPERANDS.get(self.equation.primitive.name, slice(0))]


@dataclasses.dataclass(eq=False, repr=False)
class Loop:
    carry: list[Node]
    body: list["Node | Loop"]
    outputs: list[Node]  # of the body
    length: float


def ancestors(nodes: Iterable[Node], parents: Callable[[Node], Iterable[Node]]) -> set[Node]:
    """`nodes`, and all that is reached from them through `parents`."""
    found, pending = set(), list(nodes)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending.extend(parents(node))
    return found


class Graph:
    """`steps` lists the active nodes in order, and `needed` holds those that `outputs` rest on."""

    def __init__(self, jaxpr: Any, position: int, n_outputs: int | None = None) -> None:
        self.inputs = [Node(v.aval, is_fixed=True) for v in jaxpr.invars]
        self.x = self.inputs[position] = Node(jaxpr.invars[position].aval, is_active=True)
        self.steps: list[Node | Loop] = []
        self.outputs = self._inline(jaxpr, self.inputs, False)[:n_outputs]

        def sources(node: Node) -> list[Node]:
            return [n for n in (*node.operands, node.following) if n and n.is_active]

        self.needed = ancestors((node for node in self.outputs if node.is_active), sources)

    # In these methods, `is_custom` says that a custom rule supplies the derivative. It may then
    # pass through anything that the value does, such as a comparison or a `stop_gradient`.

    def _add(
        self, aval: Any, operands: Sequence[Node], rule: Rule, is_custom: bool, **fields: Any
    ) -> Node:
        node = Node(aval, operands, rule, **fields)
        is_stopped = node.equation is not None and node.equation.primitive.name == "stop_gradient"
        if any(operand.is_active for operand in operands) and (is_custom or not is_stopped):
            node.is_active = _may_have_derivative(aval, is_custom)
        if node.is_active:
            self.steps.append(node)
        return node

    def _inline(self, closed: Any, inputs: Sequence[Node], is_custom: bool) -> list[Node]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        for v, value in zip(jaxpr.constvars, constants, strict=True):
            nodes[v] = Node(v.aval, is_fixed=True, value=value)

        def read(v: Any) -> Node:
            return Node(v.aval, is_fixed=True, value=v.val) if isinstance(v, Literal) else nodes[v]

        for e in jaxpr.eqns:
            results = self._results(e, [read(v) for v in e.invars], is_custom)
            nodes.update(zip(e.outvars, results, strict=True))
        return [read(v) for v in jaxpr.outvars]

    def _results(self, equation: Any, operands: list[Node], is_custom: bool) -> list[Node]:
        name, params = equation.primitive.name, equation.params
        avals = [v.aval for v in equation.outvars]
        if name in _IDENTITIES and len(operands) == len(avals):
            return operands
        if name == "closed_call" and params.keys() == {"call_jaxpr"}:
            return self._inline(params["call_jaxpr"], operands, is_custom)
        if name in _CALLS and is_known(equation):
            body, has_rule = params[_CALLS[name]], name in _CUSTOM_DERIVATIVES
            if not (has_rule and _ignores_active_operand(body.jaxpr, operands)):
                return self._inline(body, operands, is_custom or has_rule)
        if any(hasattr(node.aval, "inner_aval") for node in operands):
            # Anything may have been written to a mutable array.
            return [self._add(aval, [self.x], dense, is_custom) for aval in avals]
        is_fixed = all(node.is_fixed for node in operands) and _is_pure(equation)
        if not is_fixed and is_known(equation):
            if name == "cond":
                return self._cond(params, operands, avals, is_custom)
            if name == "while":
                return self._while(params, operands, is_custom)
            if name == "scan" and scan_groups(params) is not None:
                return self._scan(params, operands, avals, is_custom)
            if name == "custom_linear_solve":
                return self._linear_solve(params, operands, is_custom)
        add = functools.partial(self._add, equation=equation, is_fixed=is_fixed)
        rule = rule_for(equation)
        return [add(aval, operands, rule, is_custom, result=i) for i, aval in enumerate(avals)]

    def _cond(self, params: dict, operands: list[Node], avals: list, is_custom: bool) -> list[Node]:
        branches = [self._inline(branch, operands[1:], is_custom) for branch in params["branches"]]
        return [
            self._add(aval, [operands[0], *cases], elementwise, is_custom)
            for aval, *cases in zip(avals, *branches, strict=True)
        ]

    def _loop(
        self,
        initial: list[Node],
        body: Callable[[list[Node]], list[Node]],
        length: float,
        is_custom: bool,
    ) -> tuple[list[Node], list[Node]]:
        """The carry and the body's other outputs, each united over all passes."""
        carry = [
            Node(node.aval, [node], is_active=_may_have_derivative(node.aval, is_custom))
            for node in initial
        ]
        outer, self.steps = self.steps, []
        outputs = body(carry)
        for node, following in zip(carry, outputs, strict=False):
            node.following = following
        self.steps, inner = outer, self.steps
        self.steps.append(Loop(carry, inner, outputs, length))
        return carry, outputs[len(carry) :]

    def _while(self, params: dict, operands: list[Node], is_custom: bool) -> list[Node]:
        i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def body(carry: list[Node]) -> list[Node]:
            (goes_on,) = self._inline(params["cond_jaxpr"], operands[:i] + carry, is_custom)
            outputs = self._inline(params["body_jaxpr"], operands[i:j] + carry, is_custom)
            # Under `vmap`, the condition has the leading axes of the carry.
            spread = functools.partial(within_batch, batch_axes=len(goes_on.shape))
            pairs = [(n, self._add(n.aval, [goes_on], spread, is_custom)) for n in outputs]
            return [self._add(pair[0].aval, pair, elementwise, is_custom) for pair in pairs]

        return self._loop(operands[j:], body, math.inf, is_custom)[0]

    def _scan(self, params: dict, operands: list[Node], avals: list, is_custom: bool) -> list[Node]:
        (i, carried), jaxpr = scan_groups(params), params["jaxpr"]  # type: ignore[misc]
        constants, initial, scanned = operands[:i], operands[i:][:carried], operands[i:][carried:]
        slices = [
            self._add(v.aval, [node], _of_any_step, is_custom)
            for v, node in zip(jaxpr.jaxpr.invars[i + carried :], scanned, strict=True)
        ]

        def body(carry: list[Node]) -> list[Node]:
            return self._inline(jaxpr, constants + carry + slices, is_custom)

        carry, outputs = self._loop(initial, body, params["length"], is_custom)
        steps_differ = any(node.is_active for node in scanned) or (
            scanned and contains_primitive(jaxpr.jaxpr, *INDEX_OPERANDS)
        )
        if outputs and steps_differ and (mapped := _all_steps(jaxpr, constants + carry, scanned)):
            return carry + self._inline(mapped, constants + carry + scanned, is_custom)[carried:]
        pairs = zip(avals[carried:], outputs, strict=True)
        return carry + [self._add(aval, [node], elementwise, is_custom) for aval, node in pairs]

    def _linear_solve(self, params: dict, operands: list[Node], is_custom: bool) -> list[Node]:
        """The tangent of the solution `u` of `A u = b` is `solve(db - dA u)`."""
        jaxprs, remaining = params["jaxprs"], iter(operands)
        of_product, _, of_solve, _ = (
            list(itertools.islice(remaining, length)) for length in params["const_lengths"]
        )
        right = list(remaining)
        solution = [Node(node.aval) for node in right]
        products = self._inline(jaxprs.matvec, of_product + solution, is_custom)
        pairs = zip(right, products, strict=True)
        tangents = [self._add(pair[0].aval, pair, elementwise, is_custom) for pair in pairs]
        return self._inline(jaxprs.solve, of_solve + tangents, True)


def _may_have_derivative(aval: Any, is_custom: bool) -> bool:
    return getattr(aval, "size", 0) > 0 and (is_custom or jnp.issubdtype(aval.dtype, jnp.inexact))


def _ignores_active_operand(jaxpr: Any, operands: list[Node]) -> bool:
    """If so, the body does not show where a custom rule puts the derivative of that operand."""
    used = {id(v) for e in jaxpr.eqns for v in e.invars} | set(map(id, jaxpr.outvars))
    pairs = zip(jaxpr.invars, operands, strict=True)
    return any(node.is_active and id(v) not in used for v, node in pairs)


def _is_pure(equation: Any) -> bool:
    if equation.effects or equation.primitive.name in _NEVER_EVALUATED:
        return False
    return all(_is_pure(e) for body in jaxprs_in_params(equation.params) for e in body.eqns)


def _of_any_step(_: Any, scanned: Dependence) -> Dependence:
    whole = scanned.united_along([0])
    return whole.with_kinds(whole.kinds[0])


def _largest_array(jaxpr: Any) -> int:
    sizes = [getattr(v.aval, "size", 0) for e in jaxpr.eqns for v in e.outvars]
    bodies = [body for e in jaxpr.eqns for body in jaxprs_in_params(e.params)]
    return max([0, *sizes, *map(_largest_array, bodies)])


def _all_steps(body: Any, shared: list[Node], scanned: list[Node]) -> Any:
    """A jaxpr that runs the body of a scan for all steps at once, or `None`."""

    def step(shared: list, slices: list) -> list:
        return interpret(body, shared + slices, lambda *_: None)

    avals = [node.aval for node in shared], [node.aval for node in scanned]
    try:
        mapped = jax.make_jaxpr(jax.vmap(step, (None, 0)))(*avals)
    except Exception:  # Callbacks and the user's own primitives may refuse to be batched.
        return None
    return mapped if _largest_array(mapped.jaxpr) <= _LARGEST_FOR_ALL_STEPS else None
