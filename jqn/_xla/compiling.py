"""A cache of compiled programs, keyed on the pytree structure of their first argument."""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Callable
from typing import Any

import jax

from jqn._base.context import set_to
from jqn._base.tree import PyTree, T
from jqn._xla.cache import Cache
from jqn._xla.kernel import in_one_kernel_if_it_fits, is_available
from jqn._xla.on_numpy import MOST_WORK, on_numpy, runs_on_numpy
from jqn._xla.platforms import cpu_is_default

# Work is the number of array entries that one evaluation touches. Below this much, thousands of
# evaluations take less time than XLA would spend on optimising their code.
_LIGHT_WORK = 3e4
_UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
}
# XLA's older code emitters, where it still has them, compile many small kernels in half the time,
# and the code runs as fast.
_OPTIMISED: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# XLA hands sums and products to a library that is several times slower on very many short ones. A
# program gets this option if a part of its `kind` says that it `has_short_sums`.
_WITHOUT_LIBRARY_FUSION: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}

_programs = Cache(capacity=64)  # A method's three programs for one size take about 30 MB.


class Setting(enum.IntEnum):
    """The JAX transformations that enclose a call. Where several apply, the largest counts."""

    EAGER = 0  # no transformation
    TRANSFORMED = 1  # `vmap`, `grad` or a mesh, but no `jit`, so the call is executed immediately
    STAGED = 2  # `jit` or a loop, which traces the call and caches the program itself


_around_a_trace = contextvars.ContextVar("around_a_trace", default=Setting.STAGED)


def setting_in_a_trace() -> Setting:
    return _around_a_trace.get()


def keeping_programs() -> contextlib.AbstractContextManager:
    """Within this block, look solves up in the cache instead of tracing them again.

    It is for an enclosing function that is traced anew on every call, as in `jqn.batched`.
    """
    return set_to(_around_a_trace, Setting.TRANSFORMED)


def jit_is_disabled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _jitted(function: Callable, **options: Any) -> Callable:
    """Jit a new wrapper of `function`, so that JAX frees its caches when the wrapper is dropped."""

    def jqn(*arguments: Any) -> Any:  # The name shows in profiles and in compiled programs.
        return function(*arguments)

    return jax.jit(jqn, **options)


@functools.cache
def _accepts(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except Exception:  # The error for an unknown option may differ between releases of XLA.
        return False
    return True


def _accepted(options: dict[str, Any]) -> dict[str, Any] | None:
    """The compiler options among these that the installed XLA accepts."""
    if options and not _accepts(*options.items()):
        options = {name: value for name, value in options.items() if _accepts((name, value))}
    return options or None


def is_light(work: float) -> bool:
    """Whether a program with this `work` for each evaluation is compiled without optimisation."""
    return work <= _LIGHT_WORK and cpu_is_default()


def eagerly(function: Callable, kind: PyTree, work: float, donated: tuple = ()) -> Any:
    """Compile `function` for an eager call, with optimisation if its `work` merits that.

    The program is cached on the pytree structure of `kind`. `work` is per evaluation.
    """
    if jit_is_disabled():
        return function
    fused = functools.partial(in_one_kernel_if_it_fits, function)
    return _programs.get(
        (function, jax.tree.structure(kind), is_light(work)),
        lambda: _jitted(fused, donate_argnums=donated, compiler_options=_options(kind, work)),
    )


def _options(kind: PyTree, work: float) -> dict[str, Any] | None:
    if is_light(work):
        return _accepted(_UNOPTIMISED)
    nodes = jax.tree.leaves(kind, is_leaf=lambda node: hasattr(node, "has_short_sums"))
    has_short_sums = any(getattr(node, "has_short_sums", False) for node in nodes)
    return _accepted(_OPTIMISED | (_WITHOUT_LIBRARY_FUSION if has_short_sums else {}))


def suits_numpy(work: float) -> bool:
    return work <= MOST_WORK and cpu_is_default()


def called_once(function: Callable[..., T], work: float, *arguments: Any) -> T:
    """`function(*arguments)` for an eager call that is seldom repeated. It may give NumPy arrays.

    With little `work` its trace is evaluated in NumPy if possible, and nothing is compiled.
    """
    if suits_numpy(work) and not jit_is_disabled():
        jitted: Any = transformable(function, arguments, Setting.TRANSFORMED)
        traced = jitted.trace(*arguments)
        if runs_on_numpy(traced.jaxpr.jaxpr):
            outputs = on_numpy(traced.jaxpr, jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(traced.out_info), outputs)
    return eagerly(function, arguments, work)(*arguments)


def transformable(function: Callable, kind: PyTree, setting: Setting) -> Callable:
    """Jit `function` for a call under a JAX transformation, where no compiler options apply."""
    if setting is Setting.STAGED:
        return _jitted(function)
    key = function, jax.tree.structure(kind), is_available(local=True)
    return _programs.get(key, lambda: _jitted(function))
