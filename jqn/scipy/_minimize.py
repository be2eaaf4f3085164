"""`minimize`: compiled where JAX can trace the objective, and from the host where it cannot."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jqn
from jqn.scipy._arguments import DIFFERENCES, METHODS, listener, sides, translated
from jqn.scipy._constraints import Constraints
from jqn.scipy._host import HostFunction, differences_for, solve_on_host
from jqn.scipy._paths import as_start, choose_path, is_transformed, wants_float64
from jqn.scipy._result import OptimizeResult, converted, is_traced


def _scalar(value: Any) -> Any:
    return jnp.reshape(value, ()) if isinstance(value, Array) and value.size == 1 else value


def _value(fun: Callable, x: Array, *args: Any) -> Array:
    return _scalar(fun(x, *args))


def _value_and_jac(fun: Callable, jac: Any, x: Array, *args: Any) -> tuple:
    value, grad = fun(x, *args) if jac is True else (fun(x, *args), jac(x, *args))
    grad = jnp.asarray(grad)
    return _scalar(value), grad.reshape(x.shape) if grad.size == x.size else grad


def _on_host(
    module: Any,
    own: HostFunction,
    rows: Constraints,
    x0: np.ndarray,
    listen: Callable | None,
    ours: Mapping[str, Any],
    options: Mapping[str, Any],
) -> jqn.Result:
    differences = differences_for(own.jac, x0, ours.get("bounds"), options)
    lower, upper = (v.reshape(x0.shape) for v in (differences.lower, differences.upper))
    evaluate: Callable = own.evaluate
    counts: dict[str, int] = {}
    if module is jqn.sqp:
        evaluate, counts = rows.for_host(own, np.clip(x0, lower, upper))

    def is_spent() -> bool:
        return own.calls >= ours.get("max_evals", np.inf)

    solver, workers = module.solver(None, **ours, **counts), options.get("workers")
    result = solve_on_host(solver, evaluate, x0, differences, listen, workers, is_spent)
    if callable(own.jac) or own.jac is True:
        return result
    # No difference fits between equal bounds.
    return dataclasses.replace(result, grad=jnp.where(lower == upper, jnp.nan, result.grad))


def minimize(
    fun: Callable,
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Callable | bool | str | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | Array | None = None,
    callback: Callable | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> OptimizeResult:
    """Minimise `fun(x, *args)` by `"BFGS"`, `"L-BFGS-B"` or `"SLSQP"`, with SciPy's arguments.

    If JAX can trace `fun`, the solve is compiled and the gradient comes from autodiff, unless `jac`
    is a function or `True`. Any other `fun` is called on NumPy arrays, with finite differences
    in place of autodiff. `tol` sets `gtol`, or SLSQP's `ftol`. Options may also be keywords, as
    SciPy passes them.

    >>> fun = lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2
    >>> jqn.scipy.minimize(fun, [0, 0], bounds=[(None, None), (0, 1.5)]).x.round(3).tolist()
    [1.0, 1.5]
    """
    method = method or ("SLSQP" if constraints else "BFGS" if bounds is None else "L-BFGS-B")
    name = METHODS.get(str(method).lower())
    if name is None:
        raise ValueError(f'`method` must be "BFGS", "L-BFGS-B" or "SLSQP", got {method!r}.')
    if constraints and name != "sqp":
        raise ValueError(f'jqn cannot honour `constraints` with {method}: use method="SLSQP".')
    rows = Constraints.of(constraints)
    for argument, given in (("hess", hess), ("hessp", hessp)):
        if given is not None:
            message = f"Method {method} does not use Hessian information (`{argument}`)."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    x0, args = as_start(x0), args if isinstance(args, tuple) else (args,)
    options = {**(options or {}), **more_options}
    given = {key: value for key, value in options.items() if value is not None}
    ours = translated({"ftol" if name == "sqp" else "gtol": tol} | given, name, x0.size)
    if bounds is not None:
        if name not in ("lbfgsb", "sqp"):
            raise ValueError(f'{method} cannot honour `bounds`: use method="L-BFGS-B".')
        ours["bounds"] = sides(bounds, x0.size)
    elif name == "lbfgsb":
        name = "lbfgs"

    supplied = callable(jac) or jac is True
    f = functools.partial(_value_and_jac, fun, jac) if supplied else functools.partial(_value, fun)
    differenced = not supplied and any(options.get(key) is not None for key in DIFFERENCES)
    needs_host = [key for key in (*DIFFERENCES, "return_all") if np.any(options.get(key))]
    if is_transformed((x0, args, ours, rows.data)):
        if needs_host:
            raise ValueError(f"jqn cannot honour `{needs_host[0]}` under `jit`, `vmap` or `grad`.")
        path, x64 = "jax", wants_float64()
    elif differenced:
        path, x64 = "host", True
    else:
        path, x64 = choose_path([(f, args, not supplied), *rows.functions], x0)

    iterates = [np.array(x0)] if options.get("return_all") else None
    listen, module = listener(callback, iterates), getattr(jqn, name)
    with jax.enable_x64(bool(x64)):
        if path == "host":
            if np.iscomplexobj(x0):
                raise TypeError("Complex parameters need a `fun` that JAX can trace.")
            own, start = HostFunction(fun, jac, args), np.asarray(x0, float)
            result = _on_host(module, own, rows, start, listen, ours, options)
            calls = own.calls
        else:
            if listen is not None:
                ours["callback"] = lambda iterate: listen(iterate.x, iterate.fun)
            ours |= rows.for_jax()
            result, calls = module.run(f, x0, args, value_and_grad=supplied, **ours), None
        if options.get("disp"):
            jax.debug.callback(print, result) if is_traced(result) else print(result)
        found = converted(result, name == "bfgs", path)
    if options.get("disp") and not is_traced(found) and not found.success:
        warnings.warn(found.message, scipy.optimize.OptimizeWarning, stacklevel=2)
    found.update({k: v for k, v in [("nfev", calls), ("allvecs", iterates)] if v is not None})
    return found
