"""A function as a pytree: its trace is the structure, and all that it read is the leaves."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from jqn._base.tree import PyTree, pytree, static
from jqn._xla.cache import Cache
from jqn._xla.fingerprint import CALLBACKS, Fingerprint, as_array
from jqn._xla.replay import Replay

_shared = Cache(capacity=128)


@pytree
class Traced:
    """Custom derivative and batching rules see only explicit arguments; this makes closures so."""

    closure: list[Any]
    jaxpr: Any = static()
    structure: Any = static()

    @staticmethod
    def of(function: Callable[..., PyTree], *examples: Any) -> "Traced":
        # JAX remembers a trace by the identity of the function, so it gets a new one.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        # A newer JAX keeps the constants in the jaxpr, and those may be tracers.
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
        return Traced([as_array(c) for c in closed.consts], jaxpr, jax.tree.structure(shapes))

    def shared(self, keeps_rules: bool) -> "Traced":
        """The same function on the jaxpr that all its like share, which holds none of its data."""
        found = Fingerprint(self.jaxpr, keeps_rules)
        data = found.data

        def without_data() -> Any:
            avals = [v.aval for v in self.jaxpr.invars]
            replay = Traced.of(lambda data, a: Replay(found, data)(self.jaxpr, *a), data, avals)
            return replay.closure, replay.jaxpr

        constants, jaxpr = _shared.get(found.key, without_data)
        return Traced([*constants, *data, *self.closure], jaxpr, self.structure)

    def output_shapes(self) -> PyTree:
        return jax.tree.unflatten(self.structure, [v.aval for v in self.jaxpr.outvars])

    def __call__(self, *arguments: Any) -> PyTree:
        inputs = *self.closure, *jax.tree.leaves(arguments)
        return jax.tree.unflatten(
            self.structure, jaxpr_as_fun(ClosedJaxpr(self.jaxpr, []))(*inputs)
        )


def work(jaxpr: Any, trips: float = math.inf) -> float:
    """Roughly how many numbers one call touches, if what the trace hides takes so many `trips`."""
    total = 0.0
    for e in jaxpr.eqns:
        name = e.primitive.name
        sizes = [getattr(v.aval, "size", 0) for v in (*e.invars, *e.outvars)]
        if name == "dot_general":
            sizes.append(math.sqrt(math.prod(sizes)))
        is_hidden = name in ("while", "conv_general_dilated", "ffi_call", *CALLBACKS)
        inner = sum(work(part, trips) for part in jaxprs_in_params(e.params))
        own = inner * e.params.get("length", 1) if inner else max(sizes, default=0)
        total += max(own, 1) * trips if is_hidden else own
    return total
