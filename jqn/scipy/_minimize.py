"""`minimize`: compiled where JAX can trace the objective, and from the host where it cannot."""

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
from jqn.scipy._host import solve_on_host
from jqn.scipy._result import OptimizeResult, converted, is_traced


def _scalar(value: Any) -> Any:
    return jnp.reshape(value, ()) if isinstance(value, Array) and value.size == 1 else value


def _value(fun: Callable, x: Array, *args: Any) -> Array:
    return _scalar(fun(x, *args))


def _value_and_jac(fun: Callable, jac: Any, x: Array, *args: Any) -> tuple:
    value, grad = fun(x, *args) if jac is True else (fun(x, *args), jac(x, *args))
    grad = jnp.asarray(grad)
    return _scalar(value), grad.reshape(x.shape) if grad.size == x.size else grad


def _trace(evaluate: Callable, x0: Any, args: tuple) -> Any:
    """The jaxpr of an evaluation, or `None` if there is none."""

    def as_jax(leaf: Any) -> Any:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
        return jnp.asarray(leaf) if numeric else leaf

    try:
        return jax.make_jaxpr(lambda x: evaluate(x, *jax.tree.map(as_jax, args)))(x0)
    except Exception:  # NumPy code fails in many ways. A real fault shows again on the host.
        return None


def _reads_its_argument(trace: Any) -> bool:
    read = [*trace.jaxpr.outvars, *(v for equation in trace.eqns for v in equation.invars)]
    return any(v is trace.jaxpr.invars[0] for v in read)


def _path(evaluate: Callable, x0: Any, args: tuple) -> tuple[str, bool]:
    """Who evaluates `f`, and whether in float64. As in SciPy, that is the default."""
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    trace = _trace(evaluate, x0, args)
    # A trace that ignores `x` has frozen one reading of something outside, such as an instrument.
    if trace is None or not (is_traced(trace.consts) or _reads_its_argument(trace)):
        return "host", True
    if x64 or is_traced(trace.consts) or np.finfo(x0.dtype).bits < 64:
        return "jax", x64
    del trace
    with jax.enable_x64(True):
        trace = _trace(evaluate, x0, args)
    return "jax", trace is not None and "new_dtype=float32" not in str(trace)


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
    """Minimise `fun(x, *args)` by `"BFGS"` or `"L-BFGS-B"`, with SciPy's arguments.

    If JAX can trace `fun`, the solve is compiled and the gradient comes from autodiff, unless `jac`
    is a function or `True`. Any other `fun` is called on NumPy arrays, with finite differences
    in place of autodiff. `tol` sets `gtol`. Options may also be keywords, as SciPy passes them.

    >>> fun = lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2
    >>> jqn.scipy.minimize(fun, [0, 0], bounds=[(None, None), (0, 1.5)]).x.round(3).tolist()
    [1.0, 1.5]
    """
    method = method or ("BFGS" if bounds is None else "L-BFGS-B")
    name = METHODS.get(str(method).lower())
    if name is None:
        raise ValueError(f'`method` must be "BFGS" or "L-BFGS-B", got {method!r}.')
    if constraints:
        raise ValueError(f"jqn cannot honour `constraints` with {method}.")
    for argument, given in (("hess", hess), ("hessp", hessp)):
        if given is not None:
            message = f"Method {method} does not use Hessian information (`{argument}`)."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    library: Any = jnp if any(isinstance(v, Array) for v in jax.tree.leaves(x0)) else np
    x0 = library.atleast_1d(library.asarray(x0))
    x0 = x0 if jnp.issubdtype(x0.dtype, jnp.inexact) else x0.astype(float)
    args, options = (
        args if isinstance(args, tuple) else (args,),
        {**(options or {}), **more_options},
    )
    ours = translated(
        {"gtol": tol} | {k: v for k, v in options.items() if v is not None}, name, x0.size
    )
    if bounds is not None:
        if name != "lbfgsb":
            raise ValueError(f'{method} cannot honour `bounds`: use method="L-BFGS-B".')
        ours["bounds"] = sides(bounds, x0.size)
    elif name == "lbfgsb":
        name = "lbfgs"

    supplied = callable(jac) or jac is True
    f = functools.partial(_value_and_jac, fun, jac) if supplied else functools.partial(_value, fun)
    differenced = not supplied and any(options.get(key) is not None for key in DIFFERENCES)
    needs_host = [key for key in (*DIFFERENCES, "return_all") if np.any(options.get(key))]
    if is_traced((x0, args, ours, jax.device_put(0))):
        if needs_host:
            raise ValueError(f"jqn cannot honour `{needs_host[0]}` under `jit`, `vmap` or `grad`.")
        path, x64 = "jax", jax.dtypes.canonicalize_dtype(float) == np.float64
    elif differenced:
        path, x64 = "host", True
    else:
        path, x64 = _path(f if supplied else jax.value_and_grad(f), x0, args)

    iterates = [np.array(x0)] if options.get("return_all") else None
    listen, module = listener(callback, iterates), getattr(jqn, name)
    with jax.enable_x64(bool(x64)):
        if path == "host":
            if np.iscomplexobj(x0):
                raise TypeError("Complex parameters need a `fun` that JAX can trace.")
            start = np.asarray(x0, float)
            result, calls = solve_on_host(module, fun, jac, start, args, listen, ours, options)
        else:
            if listen is not None:
                ours["callback"] = lambda iterate: listen(iterate.x, iterate.fun)
            result, calls = module.run(f, x0, args, value_and_grad=supplied, **ours), None
        if options.get("disp"):
            jax.debug.callback(print, result) if is_traced(result) else print(result)
        found = converted(result, name == "bfgs", path)
    if options.get("disp") and not is_traced(found) and not found.success:
        warnings.warn(found.message, scipy.optimize.OptimizeWarning, stacklevel=2)
    found.update({k: v for k, v in [("nfev", calls), ("allvecs", iterates)] if v is not None})
    return found
