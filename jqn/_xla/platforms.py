"""Select between code that is tuned for the CPU and plain JAX.

All CPU-specific code is conditional on `for_cpu`. A program may be lowered for a platform other
than the default one, as by `jax.export`. So `by_platform` puts both versions in the program, and
the lowering picks the one that it needs.
"""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from jqn._base.context import set_to
from jqn._base.tree import T

_for_cpu = contextvars.ContextVar("for_cpu", default=False)

# Tracing a solver takes a third of the time to compile it. So the version that the default
# platform does not need is traced only if it is lowered.
DEFERRED = "jqn_deferred"
_deferred = Primitive(DEFERRED)
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *_, function, outputs: outputs)
mlir.register_lowering(
    _deferred, mlir.lower_fun(lambda *v, function, outputs: function(*v), multiple_results=True)
)


def for_cpu() -> bool:
    """Whether what is being traced will run on a CPU and nowhere else."""
    return _for_cpu.get()


def cpu_is_default() -> bool:
    return jax.default_backend() == "cpu"


def by_platform(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function(*arguments)`, with `for_cpu` set for the platform that will run it.

    `function` must close over no tracer, and the call must not be batched or differentiated.
    """
    (leaves, structure), x64 = jax.tree.flatten(arguments), jax.enable_x64.value

    def version(on_cpu: bool, *leaves: Any) -> T:
        with set_to(_for_cpu, on_cpu), jax.enable_x64(x64):
            return function(*jax.tree.unflatten(structure, leaves))

    on_cpu = cpu_is_default()
    closed: ClosedJaxpr
    closed, shapes = jax.make_jaxpr(lambda *v: version(on_cpu, *v), return_shape=True)(*leaves)

    def other(*leaves: Any) -> list:
        return _deferred.bind(
            *leaves,
            function=lambda *v: jax.tree.leaves(version(not on_cpu, *v)),
            outputs=tuple(closed.out_avals),
        )

    cpu, default = (jaxpr_as_fun(closed), other)[:: 1 if on_cpu else -1]
    outputs = lax.platform_dependent(*leaves, cpu=cpu, default=default)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
