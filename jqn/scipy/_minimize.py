"""`minimize`, with SciPy's arguments."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax import Array

import jqn
from jqn._base.tree import is_traced
from jqn.scipy._arguments import DIFFERENCES, METHODS, adapted_callback, sides, translated
from jqn.scipy._constraints import Constraints
from jqn.scipy._differences import Scheme
from jqn.scipy._function import UserScalar
from jqn.scipy._result import OptimizeResult, converted
from jqn.scipy._shapes import as_parameters
from jqn.scipy._solve import Task, as_start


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

    `fun` is called on a NumPy vector first. If JAX can trace it, and the trace agrees with such
    calls, the solve is compiled and the gradient comes from autodiff, unless `jac` is a function or
    `True`. Any other `fun` is called at each point, with finite differences in place of autodiff.
    `tol` sets `gtol`, or SLSQP's `ftol`. Options may also be keywords, as SciPy passes them.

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
    all_constraints = Constraints.of(constraints)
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
        ours["bounds"] = tuple(as_parameters("bounds", v, x0.shape) for v in sides(bounds, x0.size))
    elif name == "lbfgsb":
        name = "lbfgs"

    objective = UserScalar(fun, jac, args)
    iterates = [np.array(x0)] if options.get("return_all") and not is_traced(x0) else []
    solved = Task(
        module=getattr(jqn, name),
        objective=objective,
        constraints=all_constraints,
        x0=x0,
        options=ours,
        scheme=Scheme.of(jac, options, x0.size),
        on_iterate=adapted_callback(callback, iterates, lambda iterate: {"fun": iterate.fun}),
        workers=options.get("workers"),
        most_calls=ours.get("max_evals", np.inf),
        needs_values=[key for key in (*DIFFERENCES, "return_all") if np.any(options.get(key))],
        on_restart=lambda: iterates.__delitem__(slice(1, None)),
    ).solve()

    with jax.enable_x64(solved.x64):
        if options.get("disp"):
            result = solved.result
            jax.debug.callback(print, result) if is_traced(result) else print(result)
        found = converted(solved.result, name == "bfgs", solved.path)
    if options.get("disp") and not is_traced(found) and not found.success:
        warnings.warn(found.message, scipy.optimize.OptimizeWarning, stacklevel=2)
    if solved.value is not None:
        found.fun = np.float64(solved.value)
    if solved.differences is not None:
        found.nfev = objective.calls
        if not objective.supplies_derivative:
            found.jac[solved.differences.fixed] = np.nan  # No difference fits between equal bounds.
    if iterates:
        found.allvecs = iterates
    return found
