"""Find the pattern of a Jacobian from a jaxpr, by propagating sets of parameters forwards.

The pattern holds at every point. It rests on the operations and on the values of indices, and never
on an entry of the data being zero.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jqn._sparsity.dependence import Dependence, TooManyEntries, rearranged, union, used_sets
from jqn._sparsity.graph import Graph, Loop, Node, ancestors
from jqn._sparsity.indexing import Operation
from jqn._sparsity.pattern import Pattern
from jqn._sparsity.values import value_of

# A stencil spreads by one entry in each pass, so its fixed point may take as many passes as there
# are entries. After this many, which suffice for a small system of ODEs, the carry is made dense.
_MOST_PASSES = 32


def find_pattern(
    jaxpr: Any, inputs: Sequence[Any], position: int, n_outputs: int, most_entries: int
) -> Pattern | None:
    """The pattern of the first `n_outputs` outputs, as a function of the vector at `position`.

    An input whose value is unknown is a tracer or `None`. The rows are in the order of `as_vector`.
    The answer is `None` if the sets of any one array would have more than `most_entries` entries.
    """
    graph = Graph(jaxpr, position, n_outputs)
    for node, value in zip(graph.inputs, inputs, strict=True):
        node.value = value if node.is_fixed else None
    try:
        rows = _Propagation(graph, most_entries).rows()
    except TooManyEntries:
        return None
    numbers, sets = used_sets(rows.sets, [rows.kinds])
    return Pattern(numbers[rows.kinds], sets)


def index_inputs(jaxpr: Any, position: int, n_outputs: int | None = None) -> tuple[int, ...]:
    """The positions of the inputs whose values `find_pattern` may read."""
    graph = Graph(jaxpr, position, n_outputs)
    indices = [index for node in graph.needed for index in node.indices if index.is_fixed]
    read = ancestors(indices, lambda node: node.operands)
    return tuple(i for i, node in enumerate(graph.inputs) if node in read)


class _Propagation:
    def __init__(self, graph: Graph, most_entries: int) -> None:
        self._graph = graph
        self._x = Dependence.of_parameters(graph.x.aval.size, most_entries)
        self._found = {graph.x: self._x}

    def rows(self) -> Dependence:
        outputs = self._graph.outputs
        self._run(self._graph.steps, outputs)
        parts = [self._x.constant((0,))]
        for node in outputs:
            parts += [self._of(node)] * (1 + jnp.issubdtype(node.aval.dtype, jnp.complexfloating))
        return rearranged(lambda *kinds: np.concatenate(kinds, axis=None), *parts)

    def _of(self, node: Node) -> Dependence:
        return self._found[node] if node.is_active else self._x.constant(node.shape)

    def _reads(self, step: Node | Loop) -> Iterator[Node]:
        if isinstance(step, Loop):
            yield from step.outputs
            for inner in (*step.carry, *step.body):
                yield from self._reads(inner)
        elif step in self._graph.needed:
            yield from step.operands

    def _run(self, steps: list[Node | Loop], outputs: list[Node]) -> None:
        kept = {*self._found, *outputs}
        last_use = {node: step for step in steps for node in self._reads(step)}
        for step in steps:
            if isinstance(step, Loop):
                self._iterate(step)
            elif step in self._graph.needed:
                self._found[step] = self._apply(step)
            for node in self._reads(step):
                if last_use[node] is step and node not in kept:
                    self._found.pop(node, None)

    def _apply(self, node: Node) -> Dependence:
        e = node.equation
        name, params = ("", {}) if e is None else (e.primitive.name, e.params)
        op = Operation(name, params, node.result, node.shape, list(map(value_of, node.indices)))
        return node.rule(op, *map(self._of, node.operands)).broadcast(node.shape)

    def _iterate(self, loop: Loop) -> None:
        """Add to the carry what each pass makes of it, until it stops growing or the loop ends."""
        carry = {n: n.following for n in loop.carry if n in self._graph.needed and n.following}
        self._found |= {node: self._apply(node) for node in carry}
        for passes in itertools.count(1):
            self._run(loop.body, loop.outputs)
            grown = {n: union(self._of(n), self._of(following)) for n, following in carry.items()}
            is_stable = all(np.array_equal(grown[n].lengths, self._of(n).lengths) for n in carry)
            self._found |= grown
            if is_stable or passes >= loop.length:
                return
            if passes >= _MOST_PASSES:
                whole = union(*(part.united() for part in grown.values()))
                self._found |= {node: whole.broadcast(node.shape) for node in carry}
