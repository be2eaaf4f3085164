"""Derivatives of zero where the data hold an intermediate value at zero or infinity.

At a dose `d = 0`, the power `(d/k)**h` is zero whatever the parameters `k` and `h` are. The chain
rule multiplies the infinite derivative of the power by the zero derivative of `d/k`, and gives NaN.
So we track which entries of each intermediate array are constant in the parameters. Where such an
entry is a singular point of the next operation, we *guard* it: no derivative in the parameters
passes through it.

No value changes. Nor does a derivative that JAX finds finite, since that is zero at such an entry.
Loops, branches and functions with a custom derivative are left as they are.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jqn._xla.known import is_known
from jqn._xla.replay import interpret
from jqn._xla.traced import Traced

# At zero, these have an infinite first or higher derivative in the operand with this index.
_SINGULAR_OPERAND = {"pow": 0, "sqrt": 0, "cbrt": 0, "rsqrt": 0, "log": 0, "div": 1}
_ROOTS = frozenset(["pow", "sqrt", "cbrt"])  # Their value may be finite there.
# These may be finite where their operand is infinite.
_BOUNDED = frozenset("atan erf erfc exp exp2 expm1 logistic rsqrt tanh".split())
_CHOICES = frozenset(["max", "min", "select_n"])
# These are constant at an entry where any one operand is constant and infinite.
_ARITHMETIC = _BOUNDED | frozenset(
    """abs add asinh cbrt cos cosh div integer_pow log log1p mul neg pow sin sinh sqrt square sub
    tan""".split()
)
# These only move the entries of their floating operands.
_MOVES = frozenset(
    """broadcast_in_dim concatenate copy dynamic_slice gather pad pvary reshape rev select_n slice
    squeeze stack transpose""".split()
)
_SUMS = frozenset(["dot_general", "reduce_sum"])
_FOLLOWED = _ARITHMETIC | _CHOICES | _MOVES | _SUMS | {"convert_element_type"}


@dataclasses.dataclass(eq=False)
class _Node:
    """An input or an operation of the trace, with what the trace alone shows of its result."""

    varies: bool  # It depends on the parameters.
    may_be_constant: bool  # It does not, or may not at some entries.
    may_be_infinite: bool = False  # because the data are zero
    may_become_finite: bool = False  # A later operation may turn an infinite entry finite.
    is_guarded: bool = False
    equation: Any = None
    sources: tuple["_Node", ...] = ()  # of the operands
    operands: tuple[Any, ...] = ()  # their arrays, once the trace is being evaluated

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def apply(self, operands: Iterable[Any], **changed: Any) -> Array:
        return self.equation.primitive.bind(*operands, **self.equation.params | changed)

    def constant_in(self, i: int) -> Any:
        """The entries of operand `i` that do not depend on the parameters."""
        source = self.sources[i]
        if source.varies and source.may_be_constant:
            return source.constant_entries
        return jnp.full_like(self.operands[i], not source.varies, bool)

    def constant_zeros_in(self, i: int) -> Any:
        return self.constant_in(i) & (self.operands[i] == 0)

    @functools.cached_property
    def singular_entries(self) -> Any:
        """Where a constant operand is infinite, or is a zero that the operation is singular at."""
        masks = [
            self.constant_in(i) & jnp.isinf(self.operands[i])
            for i, source in enumerate(self.sources)
            if source.may_be_infinite
        ]
        if (i := _singular_operand(self.equation)) is not None:
            masks.append(self.constant_zeros_in(i))
        return functools.reduce(operator.or_, masks, False)

    @functools.cached_property
    def constant_entries(self) -> Array:
        name, operands = self.name, self.operands
        masks = [self.constant_in(i) for i in range(len(operands))]
        if name in _MOVES:
            moved = [m if _is_inexact(v) else v for m, v in zip(masks, operands, strict=True)]
            return self.apply(moved, **({"fill_value": False} if name == "gather" else {}))
        if name == "reduce_sum":
            return masks[0].all(self.equation.params["axes"])
        if name == "dot_general":
            terms = [(~self.constant_zeros_in(i)).astype(v.dtype) for i, v in enumerate(operands)]
            return self.apply(terms) == 0
        constant = functools.reduce(operator.and_, masks)
        if name in ("max", "min"):
            first, second = operands if name == "max" else operands[::-1]
            constant |= (masks[0] & (first > second)) | (masks[1] & (second > first))
        if name in ("mul", "div"):
            constant |= self.constant_zeros_in(0) | self.constant_zeros_in(1)
        if name in _ARITHMETIC:
            constant |= self.singular_entries
        return jnp.broadcast_to(constant, self.equation.outvars[0].aval.shape)

    @functools.cached_property
    def of_data_alone(self) -> Array:
        """The result, recomputed with derivatives in the data but none in the parameters."""

        def operand(source: _Node, value: Any) -> Any:
            if not source.varies:
                return value
            return source.of_data_alone if source.may_be_constant else lax.stop_gradient(value)

        return self.apply(map(operand, self.sources, self.operands))

    def guarded(self) -> Array:
        """The result, with no derivative in the parameters at the singular entries.

        Reverse mode needs the `where` before the operation, and forward mode the one after it.
        """
        singular = self.singular_entries
        operands = [
            jnp.where(singular, lax.stop_gradient(value), value) if source.varies else value
            for source, value in zip(self.sources, self.operands, strict=True)
        ]
        return jnp.where(singular, self.of_data_alone, self.apply(operands))


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", type(value)), jnp.inexact)


def _singular_operand(equation: Any) -> int | None:
    name = equation.primitive.name
    is_inverse = name == "integer_pow" and equation.params["y"] < 0
    return 0 if is_inverse else _SINGULAR_OPERAND.get(name)


def _may_be_finite_at_infinity(node: _Node, i: int) -> bool:
    is_pole = i == _singular_operand(node.equation) and node.name not in ("sqrt", "cbrt", "log")
    return is_pole or node.name in _BOUNDED or node.name in _CHOICES or node.name == "pow"


def _node_of(equation: Any, sources: tuple[_Node, ...]) -> _Node:
    name = equation.primitive.name
    varies = any(s.varies for s in sources) and any(_is_inexact(v.aval) for v in equation.outvars)
    node = _Node(varies, not varies, equation=equation, sources=sources)
    if name not in _FOLLOWED or not _is_inexact(result := equation.outvars[0].aval):
        return node

    # A single number among the data is taken for a coefficient, and not for a datum of zero.
    inputs = [v.aval for v in equation.invars]
    holds_data = [
        s.may_be_constant and _is_inexact(v) and (s.varies or v.ndim > 0)
        for s, v in zip(sources, inputs, strict=True)
    ]
    singular = _singular_operand(equation)
    meets_zero = singular is not None and holds_data[singular]
    inherits = any(s.may_be_infinite for s in sources)
    node.may_be_infinite = inherits or (meets_zero and name not in ("sqrt", "cbrt"))
    if name in ("mul", "div", "dot_general"):
        some = any(holds_data)
    else:
        some = (name in _CHOICES or name in _MOVES) and any(
            s.may_be_constant and _is_inexact(v) for s, v in zip(sources, inputs, strict=True)
        )
    node.may_be_constant |= some or node.may_be_infinite or all(s.may_be_constant for s in sources)
    if varies and name in _SUMS and not result.ndim:  # It sums over all the data.
        node.may_be_constant = node.may_be_infinite = False
    node.is_guarded = name in _ROOTS and meets_zero and sources[0].varies
    return node


def _is_call(equation: Any) -> bool:
    return equation.primitive.name == "jit" and is_known(equation)


def _analyse(jaxpr: Any, inputs: list[_Node], nodes: list[_Node]) -> list[_Node]:
    """Append a node for each operation in the order of evaluation, and return the outputs."""
    jaxpr, data = getattr(jaxpr, "jaxpr", jaxpr), _Node(varies=False, may_be_constant=True)
    found = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(v: Any) -> _Node:
        return data if isinstance(v, Literal) else found.get(v, data)

    for equation in jaxpr.eqns:
        sources = list(map(read, equation.invars))
        if _is_call(equation):
            outputs = _analyse(equation.params["jaxpr"], sources, nodes)
        else:
            nodes.append(_node_of(equation, tuple(sources)))
            outputs = nodes[-1:] * len(equation.outvars)
        found.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def guarded_at_zeros(traced: Traced) -> Traced:
    """The same function, guarded at its singular entries. The parameters are its first argument."""
    jaxpr, parameters = traced.jaxpr, traced.jaxpr.invars[len(traced.closure)]
    nodes: list[_Node] = []
    _analyse(jaxpr, [_Node(v is parameters, v is not parameters) for v in jaxpr.invars], nodes)
    # An infinite entry that stays so makes the function undefined, and then it needs no guard.
    for node in reversed(nodes):
        if not node.may_be_infinite:
            continue
        needs_guard = node.may_become_finite
        for i, source in enumerate(node.sources):
            ends_here = source.may_be_infinite and _may_be_finite_at_infinity(node, i)
            source.may_become_finite |= node.may_become_finite or ends_here
            needs_guard |= ends_here
        node.is_guarded |= needs_guard and node.varies and node.name in _ARITHMETIC
    if not any(node.is_guarded for node in nodes):
        return traced
    remaining = iter(nodes)

    def replaced(equation: Any, operands: list[Any]) -> list[Any] | None:
        if _is_call(equation):
            return interpret(equation.params["jaxpr"], operands, replaced)
        node = next(remaining)
        node.operands = tuple(operands)
        return [node.guarded()] if node.is_guarded else None

    examples = [v.aval for v in jaxpr.invars]
    guarded = Traced.of(lambda inputs: interpret(jaxpr, inputs, replaced), examples)
    return Traced([*guarded.closure, *traced.closure], guarded.jaxpr, traced.structure)
