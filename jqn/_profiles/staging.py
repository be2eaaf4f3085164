"""Loops over solves. A plain call runs them in Python, so that it compiles only the model."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jqn._base.tree import PyTree, T
from jqn._objective.function import Function
from jqn._xla.compiling import Setting, transformable
from jqn._xla.mesh import setting_of
from jqn._xla.traced import Traced


def is_plain(inputs: PyTree) -> bool:
    return setting_of(inputs) is Setting.EAGER


def shared(function: Function, others: PyTree) -> Function:
    """`function` in the form in which `staged` recognises it in a later call."""
    is_looked_up = setting_of((function, others)) is Setting.TRANSFORMED
    return function.shared(keeps_rules=True) if is_looked_up else function


def staged(program: Callable[..., T], *inputs: Any) -> T:
    """`program(*inputs)`. Under a transformation it is one jitted function, whose trace is kept."""
    if (setting := setting_of(inputs)) is Setting.EAGER:
        return program(*inputs)
    return transformable(program, inputs, setting)(*inputs)


def evaluated(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, for a function that holds the user's and is called once."""
    if not is_plain(arguments):
        return function(*arguments)
    return jax.device_get(Traced.of(function, *arguments).called_once(*arguments))


def scanned(step: Callable, common: PyTree, carry: Any, rows: PyTree) -> tuple[Any, Any]:
    """`lax.scan` of `step(common, carry, row)`."""
    if not is_plain((common, carry, rows)):
        return lax.scan(lambda carry, row: step(common, carry, row), carry, rows)
    rows, outputs = jax.device_get(rows), []
    for i in range(len(jax.tree.leaves(rows)[0])):
        carry, output = step(common, carry, jax.tree.map(lambda v, i=i: v[i], rows))
        outputs.append(output)
    return carry, jax.tree.map(lambda *v: np.stack(v), *outputs)


def mapped(function: Callable, common: PyTree, rows: PyTree) -> Any:
    """`vmap` of `function(common, row)`."""
    if not is_plain((common, rows)):
        return jax.vmap(function, (None, 0))(common, rows)
    return scanned(lambda common, _, row: (None, function(common, row)), common, None, rows)[1]
