"""Translate SciPy's arguments and options to jqn's."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jqn
from jqn.linesearch._protocol import MOST_TRIALS

METHODS = {
    "bfgs": "bfgs",
    "l-bfgs-b": "lbfgsb",
    "slsqp": "sqp",
    "l-bfgs": "lbfgs",
    "l-bfgs-experimental-do-not-rely-on-this": "lbfgs",
}
# These tables map SciPy's option names to jqn's.
_BFGS_OPTIONS = {"xrtol": "xrtol", "hess_inv0": "hess_inv0"}
_LBFGS_OPTIONS = {
    "ftol": "ftol",
    "maxfun": "max_evals",
    "maxgrad": "max_evals",
    "maxcor": "history",
}
_SEARCH_OPTIONS = {
    "c1": "c1",
    "c2": "c2",
    "maxls": "max_trials",
    "line_search_maxiter": "max_trials",
}
# SciPy's default. The default rule of `jqn.sqp` meets it, and any tighter one that rounding allows.
_SLSQP_FTOL = 1e-6
DIFFERENCES = ("eps", "finite_diff_rel_step")
# The options that `jqn.scipy` handles itself or ignores.
_ADAPTER_OPTIONS = (*DIFFERENCES, "workers", "disp", "iprint", "return_all", "norm")


def _budget(value: Any) -> Any:
    return int(min(value, 2**31 - 1)) if isinstance(value, float | np.floating) else value


def translated(options: Mapping[str, Any], name: str, n: int) -> dict[str, Any]:
    """The options of `jqn.<name>`."""
    renamed = {"gtol": "gtol", "maxiter": "max_iter", "hess_inv0": "hess_inv0"}
    renamed |= {"bfgs": _BFGS_OPTIONS, "sqp": {"ftol": "ftol"}}.get(name, _LBFGS_OPTIONS)
    given = {key: value for key, value in options.items() if value is not None}
    unknown = [key for key in given if key not in (*renamed, *_SEARCH_OPTIONS, *_ADAPTER_OPTIONS)]
    if unknown:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
    ours = {renamed[key]: value for key, value in given.items() if key in renamed}
    ours |= {key: _budget(ours[key]) for key in ("max_iter", "max_evals") if key in ours}
    if name == "sqp" and "ftol" in ours:
        ftol = ours.pop("ftol")
        if isinstance(ftol, jax.core.Tracer) or ftol > _SLSQP_FTOL:
            ours |= {"ftol": ftol, "ctol": ftol}
    if isinstance(ours.get("hess_inv0"), list):
        ours["hess_inv0"] = np.asarray(ours["hess_inv0"], float)
    order = given.get("norm", np.inf)
    if not order > 0:
        raise ValueError(f"jqn cannot honour the option `norm`={order!r}: it must be positive.")
    # jqn tests the largest entry. This tighter bound implies the one in the given norm.
    if "gtol" in ours and order != np.inf:
        ours["gtol"] = ours["gtol"] / n ** (1 / order)
    search = {_SEARCH_OPTIONS[key]: value for key, value in given.items() if key in _SEARCH_OPTIONS}
    if search.get("max_trials", 0) > MOST_TRIALS:
        search["max_trials"] = MOST_TRIALS
    if search:
        ours["line_search"] = jqn.linesearch.more_thuente(**search)
    return ours


def sides(bounds: Any, n: int) -> tuple[Any, Any]:
    """The lower and the upper bounds."""
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    pairs = bounds if isinstance(bounds, jax.Array) else list(bounds)
    if len(pairs) not in (1, n) or any(not hasattr(p, "__len__") or len(p) != 2 for p in pairs):
        raise ValueError(f"`bounds` must be a `Bounds`, or {n} pairs of (lower, upper).")
    if isinstance(pairs, jax.Array):
        return pairs[:, 0], pairs[:, 1]

    def side(values: tuple, default: float) -> Any:
        library: Any = jnp if any(isinstance(v, jax.Array) for v in values) else np
        entries = (library.asarray(default if v is None else v, float) for v in values)
        return library.stack([entry.reshape(()) for entry in entries])

    lower, upper = zip(*pairs, strict=True)
    return side(lower, -np.inf), side(upper, np.inf)


def adapted_callback(
    callback: Callable | None, iterates: list, fields: Callable[[jqn.Iterate], dict]
) -> Callable | None:
    """Wrap SciPy's kind of `callback` as jqn's, or return `None` if none is needed.

    If `iterates` is not empty, as with `return_all`, each new iterate is appended to it.
    """
    try:
        names = callback is not None and set(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        names = False

    def on_iterate(iterate: jqn.Iterate) -> None:
        if iterates:
            iterates.append(np.array(iterate.x))
        if callback is None:
            return
        if names == {"intermediate_result"}:
            found = scipy.optimize.OptimizeResult(x=np.array(iterate.x), **fields(iterate))
            callback(intermediate_result=found)
        else:
            callback(np.array(iterate.x))

    return None if callback is None and not iterates else on_iterate
