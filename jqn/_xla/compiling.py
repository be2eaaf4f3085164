"""A cache of compiled programs, keyed on the pytree structure of their first argument."""

import contextlib
import contextvars
import enum
import functools
import math
from collections.abc import Callable
from typing import Any

import jax

from jqn._base.context import set_to
from jqn._base.tree import PyTree
from jqn._xla.cache import Cache
from jqn._xla.kernel import in_one_kernel_if_it_fits, is_available
from jqn._xla.platforms import cpu_is_default

# Work is the number of array entries that one evaluation touches. Below this much, thousands of
# evaluations take less time than XLA would spend on optimising their code.
LIGHT_WORK = 3e4
_LEVEL = "xla_backend_optimization_level"
_LOOP_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
# XLA's older code emitters, where it still has them, compile many small kernels in half the time,
# and the code runs as fast.
_OLDER_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# Compiler options, keyed on the most work per evaluation for which they are used.
_OPTIONS_BY_WORK: dict[float, dict[str, Any]] = {
    LIGHT_WORK: {
        _LEVEL: 0,
        "xla_disable_hlo_passes": _LOOP_PASSES,
        "xla_llvm_enable_alias_scope_metadata": False,
        "xla_llvm_enable_noalias_metadata": False,
    },
    1e6: {_LEVEL: 1} | _OLDER_EMITTERS,  # This level runs as fast as the default here.
    math.inf: _OLDER_EMITTERS,
}

_programs = Cache(capacity=40)  # A solve uses two programs and about 30 MB.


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


def eagerly(function: Callable, kind: PyTree, work: float, donated: tuple = ()) -> Callable:
    """Compile `function` for an eager call, with an optimisation level that suits `work`.

    The program is cached on the pytree structure of `kind`. `work` is per evaluation.
    """
    if jit_is_disabled():
        return function
    most = min(w for w in _OPTIONS_BY_WORK if w >= work) if cpu_is_default() else math.inf
    fused = functools.partial(in_one_kernel_if_it_fits, function)
    return _programs.get(
        (function, jax.tree.structure(kind), most),
        lambda: _jitted(
            fused, donate_argnums=donated, compiler_options=_accepted(_OPTIONS_BY_WORK[most])
        ),
    )


def transformable(function: Callable, kind: PyTree, setting: Setting) -> Callable:
    """Jit `function` for a call under a JAX transformation, where no compiler options apply."""
    if setting is Setting.STAGED:
        return _jitted(function)
    key = function, jax.tree.structure(kind), is_available(local=True)
    return _programs.get(key, lambda: _jitted(function))
