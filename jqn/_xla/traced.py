"""A function as a pytree, whose structure is its jaxpr and whose leaves are its constants."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from jqn._base.tree import PyTree, pytree, static
from jqn._xla.cache import Cache
from jqn._xla.compiling import eagerly, suits_numpy
from jqn._xla.fingerprint import CALLBACKS, Fingerprint, as_array
from jqn._xla.on_numpy import on_numpy, runs_on_numpy
from jqn._xla.replay import Replay

_shared = Cache(capacity=128)


@pytree
class Traced:
    """A traced function, with the arrays that it closes over as the leaves in `closure`.

    Custom derivative and batching rules see only explicit arguments. Passing a `Traced` as an
    argument makes its closure visible to them.
    """

    closure: list[Any]
    jaxpr: Any = static()
    structure: Any = static()

    @staticmethod
    def of(function: Callable[..., PyTree], *examples: Any) -> "Traced":
        # JAX caches traces by the identity of the function. A new lambda forces a new trace.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        # A newer JAX keeps the constants in the jaxpr, and those may be tracers.
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
        return Traced([as_array(c) for c in closed.consts], jaxpr, jax.tree.structure(shapes))

    def shared(self, keeps_rules: bool) -> "Traced":
        """The same function, with all its constants moved from the jaxpr into the closure.

        Functions with equal fingerprints get the same jaxpr object, and so share compiled programs.
        """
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

    def called_once(self, *arguments: Any) -> PyTree:
        """An eager call that is seldom repeated. It may give NumPy arrays."""
        load = work(self.jaxpr)
        if suits_numpy(load) and runs_on_numpy(self.jaxpr):
            inputs = [*self.closure, *jax.tree.leaves(arguments)]
            return jax.tree.unflatten(self.structure, on_numpy(self.jaxpr, inputs))
        shared = self.shared(keeps_rules=False)
        return eagerly(Traced.__call__, shared, load)(shared, *arguments)


def work(jaxpr: Any, passes: float = math.inf) -> float:
    """Roughly how many array entries one call touches.

    The jaxpr does not show the cost of a `while` loop, a convolution, a foreign call or a callback.
    Each of these is counted `passes` times.
    """
    total = 0.0
    for e in jaxpr.eqns:
        name = e.primitive.name
        sizes = [getattr(v.aval, "size", 0) for v in (*e.invars, *e.outvars)]
        if name == "dot_general":
            sizes.append(math.sqrt(math.prod(sizes)))
        has_unknown_cost = name in ("while", "conv_general_dilated", "ffi_call", *CALLBACKS)
        inner = sum(work(part, passes) for part in jaxprs_in_params(e.params))
        own = inner * e.params.get("length", 1) if inner else max(sizes, default=0)
        total += max(own, 1) * passes if has_unknown_cost else own
    return total
