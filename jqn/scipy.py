"""The call of `scipy.optimize.minimize` and `jax.scipy.optimize.minimize`."""

import dataclasses
import inspect
import types
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

import jqn

__all__ = ["OptimizeResult", "minimize"]

_METHODS = {
    "bfgs": "bfgs",
    "l-bfgs-b": "lbfgsb",
    "l-bfgs": "lbfgs",
    "l-bfgs-experimental-do-not-rely-on-this": "lbfgs",
}
_RENAMED = {
    "gtol": "gtol",
    "ftol": "ftol",
    "xrtol": "xtol",
    "maxiter": "max_iter",
    "maxfun": "max_evals",
    "maxgrad": "max_evals",
    "maxcor": "history",
    "hess_inv0": "hess_inv0",
}
_OF_THE_SEARCH = {
    "c1": "c1",
    "c2": "c2",
    "maxls": "max_trials",
    "line_search_maxiter": "max_trials",
}
# Values that ask for nothing beyond what jqn does anyway.
_ALREADY_SO = {"norm": np.inf, "return_all": False, "iprint": -1}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OptimizeResult:
    """SciPy's fields, as attributes or keys, in a pytree.

    `status` is 0 for success, 1 for a spent budget, 3 for a non-finite start and 2 otherwise.
    `hess_inv` is a matrix for BFGS and an operator otherwise. `result` is the `jqn.Result`.
    """

    x: Array
    success: Array
    status: Array
    fun: Array
    jac: Array
    hess_inv: Any
    nfev: Array
    njev: Array
    nit: Array
    result: jqn.Result

    @property
    def message(self) -> str:
        """What happened, in words."""
        return self.result.message

    def keys(self) -> list[str]:
        """The names of the fields."""
        return [*(field.name for field in dataclasses.fields(self)), "message"]

    def __contains__(self, name: str) -> bool:
        return name in set(self.keys())

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def __repr__(self) -> str:
        return repr(self.result)


def _scalar(value: Any) -> Any:
    return jnp.reshape(value, ()) if isinstance(value, Array) and value.size == 1 else value


def _value(fun: Callable, x: Array, *args: Any) -> Array:
    return _scalar(fun(x, *args))


def _value_and_jac(fun: Callable, jac: Callable | None, x: Array, *args: Any) -> tuple:
    value, grad = fun(x, *args) if jac is None else (fun(x, *args), jac(x, *args))
    grad = jnp.asarray(grad)
    return _scalar(value), grad.reshape(x.shape) if grad.size == x.size else grad


def _call_back(callback: Callable, wants_result: bool, iterate: jqn.Iterate) -> None:
    if wants_result:
        callback(intermediate_result=types.SimpleNamespace(x=iterate.x, fun=iterate.fun))
    else:
        callback(iterate.x)


def _wants_result(callback: Callable) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        return False


def _side(values: tuple, default: float) -> Any:
    library = jnp if any(isinstance(v, Array) for v in values) else np
    return library.asarray([default if v is None else v for v in values], float)


def _sides(bounds: Any, n: int) -> tuple[Any, Any]:
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    if len(bounds) not in (1, n) or any(not hasattr(p, "__len__") or len(p) != 2 for p in bounds):
        raise ValueError(f"`bounds` must be a `Bounds`, or {n} pairs of (lower, upper).")
    if isinstance(bounds, Array):
        return bounds[:, 0], bounds[:, 1]
    lower, upper = zip(*bounds, strict=True)
    return _side(lower, -np.inf), _side(upper, np.inf)


def _translated(options: Mapping[str, Any], method: str) -> dict[str, Any]:
    ours: dict[str, Any] = {}
    search = {}
    for name, value in options.items():
        if value is None or name == "disp" or (name in _ALREADY_SO and value == _ALREADY_SO[name]):
            continue
        if name in _OF_THE_SEARCH:
            search[_OF_THE_SEARCH[name]] = value
        elif name in _RENAMED and (name, method) != ("maxcor", "bfgs"):
            ours[_RENAMED[name]] = value
        else:
            known = ", ".join([*_RENAMED, *_OF_THE_SEARCH, "disp"])
            raise ValueError(
                f"jqn cannot honour the option `{name}`={value!r} with this method. Gradients are "
                f"exact and measured by their largest entry; the options are: {known}."
            )
    if search:
        ours["line_search"] = jqn.linesearch.more_thuente(**search)
    return ours


def minimize(
    fun: Callable,
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Callable | bool | str | None = None,
    hess: None = None,
    hessp: None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | Array | None = None,
    callback: Callable | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, which must be written in JAX, by `"BFGS"` or `"L-BFGS-B"`.

    `tol` sets `gtol`. Unless `jac` is a function or `True`, the gradient comes from autodiff.
    An argument or option that cannot be honoured is an error that names it.

    >>> fun = lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2
    >>> jqn.scipy.minimize(fun, [0, 0], bounds=[(None, None), (0, 1.5)]).x.round(3).tolist()
    [1.0, 1.5]
    """
    method = method or ("BFGS" if bounds is None else "L-BFGS-B")
    name = _METHODS.get(str(method).lower())
    if name is None:
        raise ValueError(f'`method` must be "BFGS" or "L-BFGS-B", got {method!r}.')
    for argument, given in (("hess", hess), ("hessp", hessp), ("constraints", constraints or None)):
        if given is not None:
            raise ValueError(f"jqn cannot honour `{argument}` with {method}.")
    x0 = jnp.atleast_1d(jnp.asarray(x0))
    x0 = x0 if jnp.issubdtype(x0.dtype, jnp.inexact) else x0.astype(float)

    options = options or {}
    ours = {"gtol": tol} | _translated(options, name)
    if bounds is not None:
        if name != "lbfgsb":
            raise ValueError(f'{method} cannot honour `bounds`: use method="L-BFGS-B".')
        ours["bounds"] = _sides(bounds, x0.size)
    elif name == "lbfgsb":
        name = "lbfgs"
    if callback is not None:
        ours["callback"] = Partial(_call_back, callback, _wants_result(callback))
    f = Partial(_value, fun)
    if callable(jac) or jac is True:
        f, ours["value_and_grad"] = Partial(_value_and_jac, fun, None if jac is True else jac), True

    result = getattr(jqn, name).run(f, x0, args if isinstance(args, tuple) else (args,), **ours)
    if options.get("disp"):
        jax.debug.callback(print, result)
    spent = (result.status == jqn.Status.MAX_ITER.value) | (
        result.status == jqn.Status.MAX_EVALS.value
    )
    nonfinite = result.status == jqn.Status.NONFINITE_START.value
    return OptimizeResult(
        x=result.x,
        success=result.success,
        status=jnp.select([result.success, spent, nonfinite], [0, 1, 3], 2),
        fun=result.fun,
        jac=result.grad,
        hess_inv=result.hess_inv.todense() if name == "bfgs" else result.hess_inv,
        nfev=result.n_evals,
        njev=result.n_evals,
        nit=result.n_iter,
        result=result,
    )
