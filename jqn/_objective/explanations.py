"""Rewrite errors from tracing `f`, so that they point at the user's code and give advice."""

import os
import sysconfig
import traceback
from typing import Any

import jax

from jqn._base.checks import PACKAGE

_INSTALLED = PACKAGE, sysconfig.get_path("purelib"), os.path.dirname(jax.__file__)

_ADVICE = {
    jax.errors.TracerBoolConversionError: (
        "A Python `if`, `while`, `min` or `max` looks at the parameters. No `if` may act on them: "
        "use `jnp.where`, `jnp.minimum`, `jnp.maximum` or `jax.lax.cond`."
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy, SciPy or pandas code is given the parameters, so write it with `jax.numpy` and "
        "`jax.scipy`. To index a NumPy array by them, wrap it in `jnp.asarray`."
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "A mask that depends on the parameters selects entries: use `jnp.where(mask, terms, 0)`."
    ),
    jax.errors.JAXTypeError: (
        "`float`, `int` or a `math` function is given the parameters, so write it with `jax.numpy`."
    ),
}


def refuses_a_table(error: Exception) -> bool:
    """Whether the error comes from passing a pandas object to a jitted function."""
    return "__jax_array__" in str(error)


def explain(error: Exception, f: Any, params: Any) -> None:
    """Rewrite an error that `f` raised, if tracing or a list of parameters is its likely cause."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_INSTALLED)]
    advice = next((text for kind, text in _ADVICE.items() if isinstance(error, kind)), None)
    if advice is not None:
        name = own[0].name if own else getattr(f, "__name__", "f")
        place = f" ({own[-1].filename}:{own[-1].lineno}: `{own[-1].line}`)" if own else ""
        error.args = (
            f"jqn compiles your function `{name}`, and JAX cannot trace it{place}. {advice} "
            "If it cannot be written in JAX, evaluate it yourself with `solver.ask` and "
            "`solver.tell`.",
        )
    if refuses_a_table(error):
        error.add_note("If this is a pandas object, wrap it in `jnp.asarray` where `f` uses it.")
    kind = type(params).__name__
    of_numbers = isinstance(params, list | tuple) and all(map(jax.numpy.isscalar, params))
    if of_numbers and kind in str(error) and isinstance(error, TypeError | AttributeError):
        error.args = (
            f"`x0` is a {kind}, so your function is given a {kind} of scalars and not an array. "
            f"Pass `jnp.array(x0)`. It raised: {error}",
        )
