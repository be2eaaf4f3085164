"""Zero derivatives where a function has saturated, as `1/(1 + exp(z))` has for a large `z`.

The tangent of the exponential overflows there, and forward mode multiplies it by a derivative that
has underflowed, which gives NaN. Dropping that tangent changes no value and no finite derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jqn._base.numerics import huge, where
from jqn._xla.known import is_known
from jqn._xla.replay import interpret
from jqn._xla.traced import Traced

_GROWING = frozenset(["cosh", "exp", "exp2", "expm1", "sinh"])
# JAX's derivative of these in their last operand is zero once that operand exceeds the square root
# of the largest finite number.
_SATURATING = frozenset(["atan", "div", "exp", "logistic", "tanh"])


def _grows(equation: Any) -> bool:
    """Whether the result can overflow through exponential growth, as `10**z` can.

    A power with an array as its base is excluded: it may have a pole, which steps must not cross.
    """
    name = equation.primitive.name
    return name in _GROWING or (name == "pow" and not equation.invars[0].aval.ndim)


def _saturates(equation: Any) -> bool:
    name = equation.primitive.name
    is_inverse = name == "integer_pow" and equation.params["y"] < 0
    if not (is_inverse or name in _SATURATING):
        return False
    return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)


def _evaluate(jaxpr: Any, inputs: list[Any], inputs_may_grow: bool = False) -> list[Any]:
    grown = set(getattr(jaxpr, "jaxpr", jaxpr).invars if inputs_may_grow else ())

    def replaced(equation: Any, operands: list[Any]) -> list[Any] | None:
        name = equation.primitive.name
        marks = [not isinstance(v, Literal) and v in grown for v in equation.invars]
        if _grows(equation) or name == "jit" or any(marks):
            grown.update(equation.outvars)
        if name == "jit" and is_known(equation):
            return _evaluate(equation.params["jaxpr"], operands, any(marks))
        if any(marks[-1:]) and _saturates(equation):
            last = operands[-1]
            last = where(jnp.abs(last) > huge(last) ** 0.5, lax.stop_gradient(last), last)
            return [equation.primitive.bind(*operands[:-1], last, **equation.params)]
        return None

    return interpret(jaxpr, inputs, replaced)


def evaluate_saturating(traced: Traced, *arguments: Any) -> Any:
    """`traced(*arguments)`, with zero derivatives where only an intermediate value overflows."""
    inputs = [*traced.closure, *jax.tree.leaves(arguments)]
    return jax.tree.unflatten(traced.structure, _evaluate(traced.jaxpr, inputs))
