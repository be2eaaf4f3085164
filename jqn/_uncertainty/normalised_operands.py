"""Evaluate a trace so that the derivatives of its quotients, powers and logarithms stay in range.

JAX's derivative of `a / b` forms `b⁻²`, and the second derivative `b⁻³`. In float32 that is zero
for a variance `b` of 1e13, so a term of the Hessian is lost with no sign of it. Here an extreme
operand is first divided by a power of two, which is exact and is a constant to the derivative.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jqn._base.numerics import where
from jqn._uncertainty.powers_of_two import exponent_of, largest_exponent, power_of_two
from jqn._xla.fingerprint import is_opened
from jqn._xla.known import is_known
from jqn._xla.replay import evaluate_nested, interpret
from jqn._xla.traced import Traced

# An operand whose exponent is within this fraction of the dtype's range is left as it is. Its
# inverse fourth power then uses half the range at most, and ordinary functions round as usual.
_MODERATE_OPERAND = 1 / 8
# For these, `f(a·b)` is `f(a)·f(b)` if `b` is positive.
_MULTIPLICATIVE = frozenset(["cbrt", "integer_pow", "pow", "rsqrt", "sqrt"])


def _exponent_to_remove(v: jax.Array) -> jax.Array:
    """The exponent of the power of two to divide out of `v`, or 0 if `v` is moderate.

    The quotient stays on the same side of 1 as `v`. So when a power of `v` is split in two factors,
    neither is more extreme than their product.
    """
    exponent = exponent_of(v)
    is_extreme = jnp.abs(exponent) > int(_MODERATE_OPERAND * largest_exponent(v.dtype))
    return where(is_extreme, where(exponent < 0, exponent + 1, exponent), 0)


def _with_normalised_operand(equation: Any, operands: list[Any]) -> list[Any] | None:
    name = equation.primitive.name
    is_polynomial = name == "integer_pow" and equation.params["y"] >= 0
    if is_polynomial or name not in (*_MULTIPLICATIVE, "div", "log"):
        return None
    place = 1 if name == "div" else 0
    variable = equation.invars[place]
    if isinstance(variable, Literal) or variable.aval.dtype not in (jnp.float32, jnp.float64):
        return None

    def apply(*operands: Any) -> jax.Array:
        return equation.primitive.bind(*operands, **equation.params)

    exponent = _exponent_to_remove(operands[place])
    scale, inverse = (power_of_two(e, variable.aval.dtype) for e in (exponent, -exponent))
    first, *rest = operands
    if name == "div":
        return [(first * inverse) / (rest[0] * inverse)]
    if name == "log":
        return [apply(first * inverse) + apply(scale)]
    return [apply(first * inverse, *rest) * apply(scale, *rest)]


def _evaluate(closed: Any, *inputs: Any) -> list[Any]:
    """Rescale operands inside calls, loops and branches too, but leave custom rules unchanged."""

    def replaced(equation: Any, operands: list[Any]) -> Sequence[Any] | None:
        is_call = equation.primitive.name == "jit" and is_known(equation)
        if is_call or is_opened(equation, keeps_rules=True):
            return evaluate_nested(_evaluate, equation, operands)
        return _with_normalised_operand(equation, operands)

    return interpret(closed, inputs, replaced)


def with_normalised_operands(traced: Traced, *arguments: Any) -> Any:
    """`traced(*arguments)`, with extreme operands rescaled as described above."""
    outputs = _evaluate(traced.jaxpr, *traced.closure, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(traced.structure, outputs)
