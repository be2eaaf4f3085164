"""`least_squares`, with SciPy's arguments and result."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from jqn.scipy._arguments import listener
from jqn.scipy._differences import SCHEMES
from jqn.scipy._host import HostFunction, differences_for, solve_on_host
from jqn.scipy._paths import as_start, choose_path, is_transformed, library_of, wants_float64
from jqn.scipy._result import OptimizeResult, is_traced

_SCIPY_TOLERANCE = 1e-8  # The default rule meets it, whatever the units.
_STATUSES = {
    jqn.Status.CONVERGED_GTOL: 1,
    jqn.Status.CONVERGED_FTOL: 2,
    jqn.Status.CONVERGED_XTOL: 3,
    jqn.Status.CONVERGED: 4,
    jqn.Status.ROUNDING: 4,
    jqn.Status.MAX_ITER: 0,
    jqn.Status.MAX_EVALS: 0,
    jqn.Status.STOPPED: -2,
}
_OTHER_FAILURE = -1
# Each loss's curvature in a residual whose square is `z`. SciPy scales its Jacobian by the root.
_CURVATURES: dict[str, Callable] = {
    "soft_l1": lambda z: (1 + z) ** -1.5,
    "huber": lambda z: (z <= 1).astype(z.dtype),
    "cauchy": lambda z: (1 - z) / (1 + z) ** 2,
    "arctan": lambda z: (1 - 3 * z**2) / (1 + z**2) ** 2,
}


@dataclasses.dataclass
class Fit:
    """A finished solve, and what can still be asked of its function."""

    result: jqn.Result
    path: str
    x64: bool
    options: dict[str, Any]
    residuals: Callable | None  # if JAX can differentiate them
    linearise: Callable[[], tuple]  # the residuals and the Jacobian at the solution

    def modified(self) -> tuple:
        """`linearise()`, with the Jacobian whose square is the Hessian under the loss."""
        with jax.enable_x64(self.x64):
            rows, jacobian = self.linearise()
            library: Any = jnp if is_traced((rows, jacobian)) else np
            rows, jacobian = library.array(rows), library.array(jacobian)
        if self.options["loss"] == "linear":
            return rows, jacobian
        curvature = _CURVATURES[self.options["loss"]]((rows / self.options["f_scale"]) ** 2)
        least = jnp.finfo(rows.dtype).eps
        return rows, jacobian * library.sqrt(library.maximum(curvature, least))[:, None]


def sides_of(bounds: Any) -> tuple[Any, Any]:
    if not hasattr(bounds, "lb") and len(bounds) != 2:
        raise ValueError("`bounds` must be a `Bounds`, or two elements: (lower, upper).")
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    lower, upper = (library_of(v).asarray(v, float) for v in sides)
    return lower, upper


def _translated(x0: Any, bounds: Any, method: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The options of `jqn.least_squares`."""
    if method not in ("trf", "dogbox", "lm"):
        raise ValueError(f'`method` must be "trf", "dogbox" or "lm", got {method!r}.')
    if x0.ndim != 1 or np.iscomplexobj(x0):
        raise ValueError(
            f"`x0` must be real and have at most 1 dimension; got {x0.dtype}{x0.shape}."
        )
    unhonoured = {
        "tr_solver": given["tr_solver"] not in (None, "exact"),
        "tr_options": bool(given["tr_options"]),
        "jac_sparsity": given["jac_sparsity"] is not None,
        "loss": callable(given["loss"]),
    }
    for name in filter(unhonoured.get, unhonoured):
        raise ValueError(
            f"jqn cannot honour `{name}`={given[name]!r}: it factors a dense Jacobian, under "
            "SciPy's named losses."
        )
    ours = {"loss": given["loss"], "f_scale": given["f_scale"], "max_evals": given["max_nfev"]}
    for theirs, name in {"ftol": "ftol", "xtol": "xrtol", "gtol": "gtol"}.items():
        if is_traced(given[theirs]) or given[theirs] not in (None, _SCIPY_TOLERANCE):
            ours[name] = given[theirs]
    lower, upper = sides_of(bounds)
    if is_traced((lower, upper)) or not (np.all(lower == -np.inf) and np.all(upper == np.inf)):
        ours["bounds"] = lower, upper
    if any(side.shape not in ((), (1,), x0.shape) for side in (lower, upper)):
        raise ValueError(f"Each side of `bounds` must be a scalar or have the shape {x0.shape}.")
    if not is_traced((x0, lower, upper)) and np.any((x0 < lower) | (x0 > upper)):
        raise ValueError("Initial guess is outside of provided `bounds`.")
    return ours


def _vector(value: Any) -> jax.Array:
    value = jnp.atleast_1d(jnp.asarray(value))
    if value.ndim != 1 or jnp.iscomplexobj(value):
        raise ValueError(f"`fun` must return a real vector, got {value.dtype}{value.shape}.")
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def _linearised(residuals: Callable, x: jax.Array) -> tuple:
    try:
        return residuals(x), jax.jacfwd(residuals)(x)
    except TypeError:  # A `custom_vjp` has no forward mode.
        return residuals(x), jax.jacrev(residuals)(x)


def fit(fun: Callable, x0: Any, jac: Any, bounds: Any, method: str, **given: Any) -> Fit:
    """`given` has every further argument of `least_squares`."""
    if not callable(jac) and jac not in SCHEMES:
        raise ValueError(f"`jac` must be a function or one of {SCHEMES}, got {jac!r}.")
    x0, args, kwargs = as_start(x0), tuple(given["args"]), given["kwargs"] or {}
    ours, listen = _translated(x0, bounds, method, given), listener(given["callback"], None, "cost")
    fun = functools.partial(fun, **kwargs)
    jac = functools.partial(jac, **kwargs) if callable(jac) else jac

    def residuals(x: jax.Array) -> Any:
        rows = _vector(fun(x, *args))
        return (rows, jnp.atleast_2d(jnp.asarray(jac(x, *args)))) if callable(jac) else rows

    differenced = given["diff_step"] is not None and not callable(jac)
    if is_transformed((x0, args, kwargs, ours)):
        if differenced:
            raise ValueError("jqn cannot honour `diff_step` under `jit`, `vmap` or `grad`.")
        path, x64 = "jax", wants_float64()
    else:
        calls = [(residuals, (), not callable(jac))]
        path, x64 = ("host", True) if differenced else choose_path(calls, x0)

    with jax.enable_x64(x64):
        if path == "host":
            own, start = HostFunction(fun, jac, args, has_rows=True), np.asarray(x0, float)
            steps = {"finite_diff_rel_step": given["diff_step"]}
            scheme = None if jac == "2-point" else jac  # SciPy's default, which may be refined.
            differences = differences_for(scheme, start, ours.get("bounds"), steps)
            if not isinstance(given["x_scale"], str | None):
                differences.sizes = np.minimum(differences.sizes, given["x_scale"])
            solver = jqn.least_squares.solver(None, **ours)
            result = solve_on_host(
                solver, own.evaluate, start, differences, listen, given["workers"]
            )
            found = Fit(
                result, path, x64, ours, None, lambda: own.evaluate(np.array(result.x), differences)
            )
        else:
            hear = None if listen is None else lambda iterate: listen(iterate.x, iterate.fun)
            result = jqn.least_squares.run(
                residuals, x0, value_and_grad=callable(jac), callback=hear, **ours
            )
            linearise = residuals if callable(jac) else functools.partial(_linearised, residuals)
            found = Fit(
                result,
                path,
                x64,
                ours,
                None if callable(jac) else residuals,
                lambda: linearise(result.x),
            )
    if not is_traced(result) and int(result.status) == jqn.Status.NONFINITE_START:
        raise ValueError("Residuals are not finite in the initial point, or their Jacobian is not.")
    if given["verbose"]:
        jax.debug.callback(print, result) if is_traced(result) else print(result)
    return found


def converted(found: Fit) -> OptimizeResult:
    result, (rows, jacobian) = found.result, found.modified()
    library: Any = jnp if is_traced(result) else np
    x, grad, status = (library.array(v) for v in (result.x, result.grad, result.status))
    lower, upper = found.options.get("bounds", (-np.inf, np.inf))
    mask = library.where(x <= lower, -1, library.where(x >= upper, 1, 0))
    conditions = [status == s.value for s in _STATUSES]
    fields = {
        "x": x,
        "cost": result.fun,
        "fun": rows,
        "jac": jacobian,
        "grad": grad,
        "optimality": library.abs(library.where(mask.astype(x.dtype) * grad < 0, 0, grad)).max(),
        "active_mask": mask,
        "nfev": result.n_evals,
        "njev": result.n_evals,
        "status": library.select(conditions, list(_STATUSES.values()), _OTHER_FAILURE),
        "success": result.success,
    }
    if library is np:
        fields = {name: np.asarray(value)[()] for name, value in fields.items()}
        fields |= {name: fields[name].item() for name in ("nfev", "njev", "status", "success")}
        fields["message"] = result.message
    return OptimizeResult(fields, result=result, evaluated_by=found.path)


def least_squares(
    fun: Callable,
    x0: Any,
    jac: Callable | str = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = _SCIPY_TOLERANCE,
    xtol: float | None = _SCIPY_TOLERANCE,
    gtol: float | None = _SCIPY_TOLERANCE,
    x_scale: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: tuple = (),
    kwargs: Mapping | None = None,
    callback: Callable | None = None,
    workers: Any = None,
) -> OptimizeResult:
    """Minimise the sum of squares of `fun(x, *args, **kwargs)`, with SciPy's arguments.

    Every `method` is `jqn.least_squares`, which needs no `x_scale`. Tolerances that are left at
    SciPy's default give jqn's default rule. If JAX can trace `fun`, the solve is compiled and the
    Jacobian is exact; any other `fun` is called on NumPy arrays. `status` is SciPy's, with −1 for a
    failure that `message` explains.

    >>> jqn.scipy.least_squares(lambda x: [x[0] - 1, x[0] * x[1] - 3], [2, 2]).x.round(3).tolist()
    [1.0, 3.0]
    """
    return converted(fit(**locals()))
