"""`least_squares`, with SciPy's arguments and result."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import jqn
from jqn._base.checks import TooLarge
from jqn._base.tree import is_traced
from jqn._methods.least_squares.problem_type import JACOBIAN_LIMIT, check_jacobian_size
from jqn._sparsity.pattern import Pattern
from jqn._xla.compiling import Setting
from jqn._xla.mesh import setting_of
from jqn._xla.traced import Traced
from jqn.scipy._arguments import adapted_callback
from jqn.scipy._constraints import Constraints
from jqn.scipy._differences import SCHEMES, Scheme
from jqn.scipy._function import NotDense, UserVector
from jqn.scipy._large_fits import LargeTask
from jqn.scipy._result import OptimizeResult
from jqn.scipy._solve import ADVICE, Solved, Task, as_start, library_of

# SciPy's default. jqn's default stopping rule meets it, whatever the units.
_SCIPY_TOLERANCE = 1e-8
_TOLERANCES = "ftol", "xtol", "gtol"
_LSMR_OPTIONS = {"regularize", "damp", "atol", "btol", "conlim", "maxiter", "show"}
_STATUSES = {
    jqn.Status.CONVERGED_GTOL: 1,
    jqn.Status.CONVERGED_FTOL: 2,
    jqn.Status.CONVERGED_XTOL: 3,
    jqn.Status.CONVERGED: 4,
    jqn.Status.CONVERGED_HULL: 3,
    jqn.Status.ROUNDING: 4,
    jqn.Status.MAX_ITER: 0,
    jqn.Status.MAX_EVALS: 0,
    jqn.Status.STOPPED: -2,
}
_OTHER_FAILURE = -1
# For each loss ρ, the curvature ρ'(z) + 2z·ρ''(z) in a residual whose square is `z`. SciPy scales
# the rows of its Jacobian by the square root of this.
_CURVATURES: dict[str, Callable] = {
    "soft_l1": lambda z: (1 + z) ** -1.5,
    "huber": lambda z: (z <= 1).astype(z.dtype),
    "cauchy": lambda z: (1 - z) / (1 + z) ** 2,
    "arctan": lambda z: (1 - 3 * z**2) / (1 + z**2) ** 2,
}


@dataclasses.dataclass
class Fit:
    """A finished least-squares solve, from which the residuals and Jacobian can be recovered."""

    solved: Solved
    options: dict[str, Any]
    supplies_jacobian: bool
    large: LargeTask | None = None

    @property
    def residuals(self) -> Callable | None:
        """The function, if JAX can differentiate it."""
        return None if self.supplies_jacobian else self.solved.compiled

    def _linearised(self) -> tuple:
        result, _, compiled, differences, values = self.solved
        if compiled is None:
            return differences.evaluate(np.array(result.x))  # type: ignore[union-attr]
        found = compiled(result.x) if self.supplies_jacobian else _with_jacobian(compiled, result.x)
        return found[0] if values is None else values, found[1]

    def modified(self) -> tuple:
        """The residuals at the solution, and SciPy's modified Jacobian.

        It is scaled so that `JᵀJ` is the Gauss-Newton Hessian of the loss.
        """
        with jax.enable_x64(self.solved.x64):
            values, jacobian = (
                self.large.linearised(self.solved) if self.large else self._linearised()
            )
            library: Any = jnp if is_traced((values, jacobian)) else np
            values, jacobian = (
                library.array(values),
                jacobian if self.large else library.array(jacobian),
            )
        if self.options["loss"] == "linear" or jacobian is None:
            return values, jacobian
        curvature = _CURVATURES[self.options["loss"]]((values / self.options["f_scale"]) ** 2)
        least = jnp.finfo(values.dtype).eps
        factors = library.sqrt(library.maximum(curvature, least))
        if not self.large:
            return values, jacobian * factors[:, None]
        diagonal = scipy.sparse.diags(factors, format="csr")
        is_sparse = scipy.sparse.issparse(jacobian)
        return values, (diagonal if is_sparse else aslinearoperator(diagonal)) @ jacobian


def sides_of(bounds: Any) -> tuple[Any, Any]:
    if not hasattr(bounds, "lb") and len(bounds) != 2:
        raise ValueError("`bounds` must be a `Bounds`, or two elements: (lower, upper).")
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    lower, upper = (library_of(v).asarray(v, float) for v in sides)
    return lower, upper


def check_tolerances(given: Mapping[str, Any], error: type[Exception] = ValueError) -> None:
    """SciPy also refuses tolerances below rounding, but jqn can stop at rounding itself."""
    if all(given[name] is None for name in _TOLERANCES):
        raise error("At least one of `ftol`, `xtol` and `gtol` must be a number; all are None.")


def _check_x_scale(x_scale: Any, shape: tuple[int, ...]) -> None:
    """Validate `x_scale`. jqn does not use it, but an invalid one is a mistake in the call."""
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return
    try:
        scale = library_of(x_scale).asarray(x_scale, float)
    except (TypeError, ValueError):
        scale = np.asarray(np.nan)
    if not (is_traced(scale) or np.all((np.asarray(scale) > 0) & np.isfinite(scale))):
        raise ValueError(f'`x_scale` must be "jac" or hold positive numbers, got {x_scale!r}.')
    if scale.shape not in ((), shape):
        raise ValueError(
            f"Inconsistent shapes between `x_scale`, {scale.shape}, and `x0`, {shape}."
        )


def _translated(x0: Any, bounds: Any, method: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The options of `jqn.least_squares`."""
    if method not in ("trf", "dogbox", "lm"):
        raise ValueError(f'`method` must be "trf", "dogbox" or "lm", got {method!r}.')
    if x0.ndim != 1 or np.iscomplexobj(x0):
        raise ValueError(
            f"`x0` must be real and have at most 1 dimension; got {x0.dtype}{x0.shape}."
        )
    _check_x_scale(given["x_scale"], x0.shape)
    if callable(given["loss"]):
        raise ValueError("jqn cannot honour a function as `loss`: use one of SciPy's named losses.")
    ours = {"loss": given["loss"], "f_scale": given["f_scale"], "max_evals": given["max_nfev"]}
    # MINPACK's `xtol` and `gtol` are scale-invariant, so jqn's default rule replaces them.
    names = {"ftol": "ftol"} | ({} if method == "lm" else {"xtol": "xrtol", "gtol": "gtol"})
    for theirs, name in names.items():
        if is_traced(given[theirs]) or given[theirs] not in (None, _SCIPY_TOLERANCE):
            ours[name] = given[theirs]
    lower, upper = sides_of(bounds)
    if is_traced((lower, upper)) or not (np.all(lower == -np.inf) and np.all(upper == np.inf)):
        ours["bounds"] = lower, upper
    if any(side.shape not in ((), (1,), x0.shape) for side in (lower, upper)):
        raise ValueError(
            f"Each side of `bounds` must be a scalar or have the shape {x0.shape}; got "
            f"{lower.shape} and {upper.shape}."
        )
    if not is_traced((x0, lower, upper)) and np.any((x0 < lower) | (x0 > upper)):
        raise ValueError("Initial guess is outside of provided `bounds`.")
    return ours


def _check_linear_solver(method: str, given: dict[str, Any], may_be_large: bool) -> None:
    """The options of LSMR tune an iteration that jqn does not run, so they have no effect."""
    solver, has_pattern = given["tr_solver"], given["jac_sparsity"] is not None
    if solver not in (None, "exact", "lsmr"):
        raise ValueError(f'`tr_solver` must be None, "exact" or "lsmr", got {solver!r}.')
    if unknown := sorted(set(given["tr_options"] or ()) - _LSMR_OPTIONS):
        raise ValueError(f"jqn cannot honour {unknown} in `tr_options`.")
    if has_pattern and (method == "lm" or solver == "exact"):
        raise ValueError('`jac_sparsity` works with neither method="lm" nor tr_solver="exact".')
    if not may_be_large and (has_pattern or solver == "lsmr"):
        name = "jac_sparsity" if has_pattern else "tr_solver"
        raise ValueError(f"jqn cannot honour `{name}` here: a covariance needs a dense Jacobian.")


def _with_jacobian(residuals: Callable, x: jax.Array) -> tuple:
    def both(x: jax.Array) -> tuple:
        try:
            return residuals(x), jax.jacfwd(residuals)(x)
        except TypeError:  # A `custom_vjp` has no forward mode.
            return residuals(x), jax.jacrev(residuals)(x)

    traced = Traced.of(both, x)
    if setting_of((traced, x)) is not Setting.EAGER:
        return traced(x)
    # Without `jit`, JAX would compile each operation separately.
    return traced.called_once(x)


def fit(
    fun: Callable,
    x0: Any,
    jac: Any,
    bounds: Any,
    method: str,
    may_be_large: bool = False,
    **given: Any,
) -> Fit:
    """Solve a least-squares problem. `given` holds the other arguments of `least_squares`."""
    if not callable(jac) and jac not in SCHEMES:
        raise ValueError(f"`jac` must be a function or one of {SCHEMES}, got {jac!r}.")
    x0, kwargs = as_start(x0), given["kwargs"] or {}
    ours = _translated(x0, bounds, method, given)
    _check_linear_solver(method, given, may_be_large)
    jac = functools.partial(jac, **kwargs) if callable(jac) else jac
    differenced = given["diff_step"] is not None and not callable(jac)
    fun, min_size = functools.partial(fun, **kwargs), x0.size if method == "lm" else 0
    steps = {"finite_diff_rel_step": given["diff_step"]}
    task = Task(
        module=jqn.least_squares,
        objective=UserVector(
            fun,
            jac,
            tuple(given["args"]),
            min_size=min_size,
            may_be_large=may_be_large and method != "lm",
        ),
        constraints=Constraints([]),
        x0=x0 if isinstance(x0, jax.Array) else x0.astype(float),
        options=ours | {"sparsity": "auto" if may_be_large else "dense"},
        # "2-point" is SciPy's default, so it may be refined.
        scheme=Scheme.of(None if jac == "2-point" else jac, steps, x0.size),
        on_iterate=adapted_callback(given["callback"], [], _progress),
        workers=given["workers"],
        needs_values=["diff_step"] if differenced else [],
    )
    solved, large = _solved(task, given["jac_sparsity"], given["tr_solver"])
    result = solved.result
    if not is_traced(result) and int(result.status) == jqn.Status.NONFINITE_START:
        raise ValueError(
            f"The Jacobian is not finite in the initial point. {result.message}"
            if np.isfinite(result.fun)
            else "Residuals are not finite in the initial point."
        )
    if given["verbose"]:
        jax.debug.callback(print, result) if is_traced(result) else print(result)
    return Fit(solved, ours, callable(jac), large)


def _solved(task: Task, pattern: Any, tr_solver: str | None) -> tuple[Solved, LargeTask | None]:
    """As in SciPy, the Jacobian is dense unless `jac`, a pattern or LSMR says otherwise."""
    jac = task.objective.jac if task.objective.supplies_derivative else None
    sparsity = "auto" if pattern is None or jac else Pattern.of(pattern).sets
    if isinstance(sparsity, str):
        try:
            solved = task.solve()
            if solved.compiled is not None and solved.value is None and not jac:
                # No plain call has shown the size of the dense Jacobian in the result.
                with jax.enable_x64(solved.x64):
                    m = jax.eval_shape(solved.compiled, solved.result.x).size
                check_jacobian_size(m, task.x0.size, JACOBIAN_LIMIT, ADVICE[jqn.least_squares])
            return solved, None
        except (NotDense, TooLarge) as error:
            if isinstance(error, TooLarge) and tr_solver != "lsmr":
                raise
    fields = {field.name: getattr(task, field.name) for field in dataclasses.fields(task)}
    fields["objective"] = dataclasses.replace(task.objective, jac=None)
    fields["options"] = task.options | {"sparsity": sparsity}
    large = LargeTask(**fields, jac=jac, pattern=None if isinstance(sparsity, str) else sparsity)
    return large.solve(), large


def _progress(iterate: jqn.Iterate) -> dict[str, Any]:
    counts = {"nit": int(iterate.n_iter), "nfev": int(iterate.n_evals)}
    return {"fun": np.array(iterate.aux), "cost": iterate.fun, **counts}


def converted(found: Fit) -> OptimizeResult:
    result, (values, jacobian) = found.solved.result, found.modified()
    library: Any = jnp if is_traced(result) else np
    x, grad, status = (library.array(v) for v in (result.x, result.grad, result.status))
    lower, upper = found.options.get("bounds", (-np.inf, np.inf))
    mask = library.where(x <= lower, -1, library.where(x >= upper, 1, 0))
    conditions = [status == s.value for s in _STATUSES]
    fields = {
        "x": x,
        "cost": result.fun,
        "fun": values,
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
        fields = {
            name: np.asarray(value)[()] for name, value in fields.items() if name != "jac"
        } | {"jac": jacobian}
        fields |= {name: fields[name].item() for name in ("nfev", "njev", "status", "success")}
        fields["message"] = result.message
    return OptimizeResult(fields, result=result, evaluated_by=found.solved.path)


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
    SciPy's default give jqn's default rule. As in `minimize`, the solve is compiled and the
    Jacobian exact if a trace of `fun` agrees with plain calls. `status` is SciPy's, with −1 for a
    failure that `message` explains. `jac_sparsity`, and a `jac` that returns a large sparse matrix
    or a `LinearOperator`, make it a large fit. So does `tr_solver="lsmr"` past the dense limit.

    >>> jqn.scipy.least_squares(lambda x: [x[0] - 1, x[0] * x[1] - 3], [2, 2]).x.round(3).tolist()
    [1.0, 3.0]
    """
    check_tolerances(locals())
    return converted(fit(**locals(), may_be_large=True))
