"""The values of indices, computed on demand from the constants and the known inputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn._sparsity.graph import Node, ancestors
from jqn._xla.on_numpy import on_numpy, runs_on_numpy


def value_of(index: Node) -> np.ndarray | None:
    """`None` if it depends on `x`, on an effect, or on an input that is unknown."""
    if not index.is_fixed:
        return None
    found = ancestors([index], lambda node: node.operands if node.value is None else ())
    nodes = sorted(found, key=lambda node: node.number)
    missing = [node for node in nodes if node.value is None and node.equation is not None]
    given = [node for node in nodes if node.value is not None or node.equation is None]
    if any(node.value is None or isinstance(node.value, jax.core.Tracer) for node in given):
        return None
    if missing:
        try:
            _evaluate(missing, given)
        except Exception:  # A primitive may need its context, such as a mesh of devices.
            return None
    return np.asarray(_as_operand(index))


def _as_operand(node: Node) -> Any:
    is_key = jnp.issubdtype(node.aval.dtype, jax.dtypes.extended)
    return node.value if is_key else np.asarray(node.value).astype(node.aval.dtype, copy=False)


def _evaluate(missing: list[Node], given: list[Node]) -> None:
    """Store the values of the integers in `missing`, from which other indices often follow."""
    stored = [node for node in missing if jnp.issubdtype(node.aval.dtype, jnp.integer)]

    def compute(*inputs: Any) -> list[Any]:
        values, results = dict(zip(given, inputs, strict=True)), {}
        for node in missing:
            e, key = node.equation, id(node.operands)  # The results of an equation share this list.
            if key not in results:
                operands = [values[operand] for operand in node.operands]
                with e.ctx.manager:
                    results[key] = e.primitive.bind(
                        *operands, **e.primitive.get_bind_params(e.params)
                    )
            values[node] = (
                results[key][node.result] if e.primitive.multiple_results else results[key]
            )
        return [values[node] for node in stored]

    inputs = [_as_operand(node) for node in given]
    traced = jax.jit(compute).trace(*inputs)
    # NumPy may round differently from XLA, and one unit in the last place can change an index.
    is_exact = not any(jnp.issubdtype(node.aval.dtype, jnp.inexact) for node in missing)
    if is_exact and runs_on_numpy(traced.jaxpr.jaxpr):
        outputs = on_numpy(traced.jaxpr, inputs)
    else:  # A compiled program runs at once, even while a transformation is tracing.
        outputs = traced.lower().compile()(*inputs)
    for node, output in zip(stored, outputs, strict=True):
        node.value = np.asarray(output)
