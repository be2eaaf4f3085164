"""`root`, `fsolve` and `fixed_point`, with SciPy's arguments and results."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeWarning

import jqn
from jqn._base.tree import is_traced
from jqn._methods.equations.problem_type import DENSE_UP_TO
from jqn.scipy._function import UserVector
from jqn.scipy._least_squares import least_squares
from jqn.scipy._result import OptimizeResult
from jqn.scipy._roots_on_host import HostEquations
from jqn.scipy._solve import as_start, is_traced_argument

_MINPACK = "hybr", "lm"
_OTHERS = (
    "broyden1 broyden2 anderson linearmixing diagbroyden excitingmixing krylov df-sane".split()
)
_SCIPY_XTOL = 1.49012e-08  # jqn's default rule meets it, and so any smaller tolerance is left out.
# These tune SciPy's own algorithms, and have no counterpart.
_WITHOUT_EFFECT = """band eps factor diag gtol ftol disp line_search jac_options tol_norm xatol nit
    fnorm M sigma_eps sigma_0 eta_strategy""".split()
_HONOURED = {"maxfev": "max_evals", "maxiter": "max_iter", "fatol": "gtol"}
_STATUSES = {jqn.Status.MAX_ITER: 2, jqn.Status.MAX_EVALS: 2, jqn.Status.IMPRECISE: 3}
_SUCCESS, _NO_PROGRESS = 1, 5


class _AnyShape(UserVector):
    """The value may have any shape, since only its number of entries matters."""

    def _check_shape(self, shape: tuple[int, ...], x: Any) -> None:
        pass

    def shaped_derivative(self, derivative: Any, value: Any, x: Any) -> Any:
        try:
            return super().shaped_derivative(derivative, value, x)
        except ValueError as error:  # SciPy's root finders raise the other type.
            raise TypeError(str(error)) from None


def _translated(options: Mapping[str, Any]) -> dict[str, Any]:
    unknown = options.keys() - {*_WITHOUT_EFFECT, *_HONOURED, "xtol", "col_deriv"}
    if unknown:
        names = ", ".join(sorted(unknown))
        warnings.warn(f"Unknown solver options: {names}", OptimizeWarning, stacklevel=3)
    ours = {new: options[old] for old, new in _HONOURED.items() if options.get(old)}
    if (options.get("xtol") or 0) > _SCIPY_XTOL:
        ours["xtol"] = options["xtol"]
    return ours


def _is_transformed(x0: Any, args: tuple) -> bool:
    return is_traced((x0, jax.device_put(0))) or any(map(is_traced_argument, args))


def _started(fun: Callable, jac: Any, x0: Any, args: tuple) -> tuple[UserVector, np.ndarray, Any]:
    """The function, the start as it gets it, and its value there."""
    function, x0 = _AnyShape(fun, jac, args), np.array(x0, np.result_type(x0.dtype, float))
    value = function.first_call(x0).value
    return function, x0 if is_traced(value) else x0.astype(np.result_type(x0, value)), value


def _transposed(jac: Callable, *arguments: Any) -> Any:
    return np.transpose(jac(*arguments))


def _transposed_second(fun: Callable, *arguments: Any) -> tuple:
    value, jacobian = fun(*arguments)
    return value, np.transpose(jacobian)


def root(
    fun: Callable,
    x0: Any,
    args: tuple = (),
    method: str = "hybr",
    jac: Callable | bool | None = None,
    tol: float | None = None,
    callback: Callable | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Solve `fun(x, *args) = 0`, with SciPy's arguments. `success` means a root.

    `fun` is called as written, in float64. The method is `jqn.root`'s `"newton"` with a `jac`, and
    otherwise `"hybrid"`. Past 200 unknowns, any `method` but `"hybr"` and `"lm"` is `"krylov"`.
    Under `jit`, `vmap` or `grad`, `fun` is traced, and `jac` is not needed.

    >>> jqn.scipy.root(lambda x: [x[0] - 1, x[0] * x[1] - 3], [2, 2]).x.round(3).tolist()
    [1.0, 3.0]
    """
    method, args = method.lower(), args if isinstance(args, tuple) else (args,)
    if method not in (*_MINPACK, *_OTHERS):
        raise ValueError(f"Unknown solver {method}: use one of {', '.join([*_MINPACK, *_OTHERS])}.")
    options = {"xtol": tol} | dict(options or {})
    ours, is_minpack = _translated(options), method in _MINPACK
    x0 = as_start(x0).ravel() if is_minpack else as_start(x0).reshape(np.shape(x0))
    jac = jac if callable(jac) else bool(jac)
    if jac and not is_minpack:
        warnings.warn(f"Method {method} does not use the jacobian (jac).", RuntimeWarning, 2)
    if options.get("col_deriv") and callable(jac):
        jac = functools.partial(_transposed, jac)
    elif options.get("col_deriv") and jac:
        fun = functools.partial(_transposed_second, fun)
    values_only = (lambda *arguments: fun(*arguments)[0]) if jac is True else fun

    if not _is_transformed(x0, args):
        takes_jacobian = is_minpack and jac and not np.iscomplexobj(x0)
        called, derivative = (fun, jac) if takes_jacobian else (values_only, None)
        function, x0, value = _started(called, derivative, x0, args)
    if _is_transformed(x0, args) or is_traced(value):
        result: Any = jqn.root.run(lambda x: jnp.asarray(values_only(x, *args)), x0, **ours)
        status = jnp.where(result.success, _SUCCESS, _NO_PROGRESS)
        fields = {"x": result.x, "fun": result.residual, "success": result.success}
        fields |= {"status": status, "nit": result.n_iter, "nfev": result.n_evals}
        return OptimizeResult(fields, result=result, evaluated_by="jax")

    if method == "lm" and value.size > x0.size:  # SciPy minimises the sum of squares then.
        return least_squares(values_only, x0, args=args)
    if value.size != x0.size:
        raise TypeError(
            f"There is a mismatch between the input and output shape of `fun`: {value.size} "
            f"equations in {x0.size} unknowns. For more equations, use `least_squares`."
        )
    equations = HostEquations(function, x0, callback)
    with jax.enable_x64(True):
        if is_minpack or x0.size <= DENSE_UP_TO or np.iscomplexobj(x0):
            name = "newton" if takes_jacobian else "hybrid"
            result = equations.by_ask_and_tell(jqn.root, method=name, **ours)
        else:
            result = equations.by_krylov(**ours)
    if takes_jacobian and int(result.status) == jqn.Status.NO_ROOT:
        # MINPACK's updates make up for a Jacobian that is only roughly right. Differences do too.
        found = root(values_only, x0, args, method, None, None, callback, options)
        if found.success:
            found.update(nfev=found.nfev + function.calls, njev=function.calls)
            return found
    return _converted(result, function, method)


def _converted(result: Any, function: UserVector, method: str) -> OptimizeResult:
    x, success = np.array(result.x), bool(result.success)
    value = function(x).value
    fields = {
        "x": x,
        "fun": value if method in _MINPACK else value.reshape(x.shape),
        "success": success,
        "status": _SUCCESS if success else _STATUSES.get(int(result.status), _NO_PROGRESS),  # type: ignore[call-overload]
        "message": result.message,
        "method": method,
        "nit": int(result.n_iter),
        "nfev": function.calls,
    }
    if function.supplies_derivative:
        fields["njev"] = function.calls
    if method == "hybr" and not np.iscomplexobj(x):
        state = result.state
        model = state.point if function.supplies_derivative else state.curvature.model
        q, r = np.linalg.qr(np.asarray(model.jacobian))
        fields |= {"fjac": q.T, "r": r[np.triu_indices(len(r))], "qtf": q.T @ value}
    return OptimizeResult(fields, result=result, evaluated_by="host")


def fsolve(
    func: Callable,
    x0: Any,
    args: tuple = (),
    fprime: Callable | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    xtol: float = _SCIPY_XTOL,
    maxfev: int = 0,
    band: Any = None,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: Any = None,
) -> Any:
    """A root of `func(x, *args)`, by `root`. It warns if it finds none, unless `full_output` holds.

    Under `jit`, `vmap` or `grad` it cannot warn, and returns NaN instead.

    >>> jqn.scipy.fsolve(lambda x: x**2 - 4, 1).round(3).tolist()
    [2.0]
    """
    options = {"col_deriv": col_deriv, "xtol": xtol, "maxfev": maxfev}
    found = root(func, x0, args, jac=fprime, options=options)
    if full_output:
        info = {k: found[k] for k in ("nfev", "njev", "fjac", "r", "qtf") if k in found}
        return found.x, info | {"fvec": found.fun}, found.status, found.get("message")
    if is_traced(found.success):
        return jnp.where(found.success, found.x, jnp.nan)
    if not found.success:
        warnings.warn(found.message, RuntimeWarning, stacklevel=2)
    return found.x


def fixed_point(
    func: Callable,
    x0: Any,
    args: tuple = (),
    xtol: float = 1e-8,
    maxiter: int = 500,
    method: str = "del2",
) -> Any:
    """A point where `func(x, *args) = x`, by `jqn.fixed_point`. It raises if it finds none.

    SciPy's `"del2"` also finds points that repel the iteration. So with that `method`, a failure is
    followed by `root`. Under `jit`, `vmap` or `grad`, a failure gives NaN.

    >>> round(float(jqn.scipy.fixed_point(jnp.cos, 1.0)), 4)
    0.7391
    """
    if method not in ("del2", "iteration"):
        raise ValueError(f'`method` must be "del2" or "iteration", got {method!r}.')
    x0, args = as_start(x0).reshape(np.shape(x0)), tuple(args)
    ours = _translated({"xtol": xtol, "maxiter": maxiter})
    if not _is_transformed(x0, args):
        shape = np.broadcast_shapes(x0.shape, np.shape(func(np.array(x0), *args)))
        function, x0, value = _started(func, None, np.broadcast_to(x0, shape), args)
    if _is_transformed(x0, args) or is_traced(value):
        result = jqn.fixed_point.run(lambda x: func(x, *args), x0, **ours)
        return jnp.where(result.success, result.x, jnp.nan)

    with jax.enable_x64(True):
        first = HostEquations(function, x0, None).by_ask_and_tell(jqn.fixed_point, **ours)
    if first.success:
        return np.array(first.x)[()]
    if method == "del2":
        options = {"xtol": xtol, "maxiter": maxiter}
        second = root(lambda x: func(x, *args) - x, x0, method="krylov", options=options)
        if second.success:
            return second.x[()]
    raise RuntimeError(
        f"Failed to converge after {maxiter} iterations, value is {first.x}. {first.message}"
    )
