"""SciPy's result, which is also a pytree."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jqn
from jqn._base.tree import is_traced
from jqn._storage.exporting import exportable

_STATUSES = {
    jqn.Status.MAX_ITER: 1,
    jqn.Status.MAX_EVALS: 1,
    jqn.Status.NONFINITE_START: 3,
    jqn.Status.STOPPED: 99,
}
_OTHER_FAILURE = 2
_SLSQP_STATUSES = _STATUSES | {
    jqn.Status.MAX_ITER: 9,
    jqn.Status.INFEASIBLE: 4,
    jqn.Status.SEARCH_FAILED: 8,
}


@jax.tree_util.register_pytree_with_keys_class
class OptimizeResult(scipy.optimize.OptimizeResult):
    """SciPy's fields, as attributes or keys: NumPy values, or under `jit` and `vmap` a pytree.

    `status` is 0 for success, 1 for a spent budget, 3 for a non-finite start, 99 if the callback
    stopped the solve, and 2 otherwise. SLSQP has 9 for its budget, 4 for
    constraints that cannot be met and 8 for a failed search, and adds `multipliers` and `maxcv`.

    `hess_inv` is a matrix for BFGS and an operator otherwise.
    `evaluated_by` is `"jax"` or `"host"`, and `result` is the `jqn.Result`.
    """

    def __missing__(self, name: str) -> Any:
        if name == "message" and "result" in self:
            return self["result"].message
        raise KeyError(name)

    def __contains__(self, name: object) -> bool:
        return name == "message" or super().__contains__(name)

    def keys(self) -> Any:
        """The names of the fields."""
        return (dict.fromkeys(super().keys()) | {"message": None}).keys()

    def __repr__(self) -> str:
        if not isinstance(self.get("x"), np.ndarray) or np.ndim(self.get("success")):
            return repr(self.get("result"))
        return repr(scipy.optimize.OptimizeResult({k: v for k, v in self.items() if k != "result"}))

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        fields = {name: value for name, value in self.items() if name != "message"}
        if isinstance(fields.get("hess_inv"), _InverseHessian):
            fields["hess_inv"] = fields["hess_inv"].operator
        strings = {name: fields.pop(name) for name in list(fields) if isinstance(fields[name], str)}
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in fields.items()]
        return children, (tuple(fields), tuple(strings.items()))

    @classmethod
    def tree_unflatten(cls, names: tuple, values: Any) -> "OptimizeResult":
        return cls([*zip(names[0], values, strict=True), *names[1]])


exportable(OptimizeResult)


class _InverseHessian(scipy.optimize.LbfgsInvHessProduct):
    def __init__(self, result: jqn.Result) -> None:
        self.operator, self._like = result.hess_inv, np.asarray(result.x)
        self.dtype, self.shape = self._like.dtype, (self._like.size,) * 2

    def _precision(self) -> Any:
        return jax.enable_x64(np.finfo(self.dtype).bits == 64)

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        with self._precision():
            return np.array(self.operator @ np.reshape(v, self._like.shape)).ravel()

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return np.column_stack([self._matvec(column) for column in columns.T])

    def _adjoint(self) -> "_InverseHessian":
        return self

    def __matmul__(self, v: Any) -> Any:
        if is_traced(v) or np.shape(v) == self._like.shape != self.shape[:1]:
            return self.operator @ v
        return super().__matmul__(v)

    def todense(self) -> np.ndarray:
        with self._precision():
            return np.array(self.operator.todense())


def converted(result: jqn.Result, dense: bool, evaluated_by: str) -> OptimizeResult:
    library: Any = jnp if is_traced(result) else np
    status = library.asarray(result.status)
    constrained = isinstance(result, jqn.sqp.ConstrainedResult)
    statuses = _SLSQP_STATUSES if constrained else _STATUSES
    conditions = [library.asarray(result.success), *(status == s.value for s in statuses)]
    fields = {
        "x": result.x,
        "success": result.success,
        "status": library.select(conditions, [0, *statuses.values()], _OTHER_FAILURE),
        "fun": result.fun,
        "jac": result.grad,
        "hess_inv": jax.jit(jqn.InverseHessian.todense)(result.hess_inv) if dense else None,
        "nfev": result.n_evals,
        "njev": result.n_evals,
        "nit": result.n_iter,
    }
    if isinstance(result, jqn.sqp.ConstrainedResult):
        leaves = [library.ravel(library.asarray(v)) for v in jax.tree.leaves(result.multipliers)]
        multipliers = library.concatenate(leaves or [library.zeros(0)])
        fields |= {"multipliers": multipliers, "maxcv": result.violation}
    if library is np:
        fields = {name: np.array(value)[()] for name, value in fields.items()}
        fields |= {name: int(fields[name]) for name in ("status", "nfev", "njev", "nit")}
        stopped = fields["status"] == _STATUSES[jqn.Status.STOPPED]
        fields["message"] = "`callback` raised `StopIteration`." if stopped else result.message
    if not dense:
        fields["hess_inv"] = _InverseHessian(result) if library is np else result.hess_inv
    return OptimizeResult(fields, result=result, evaluated_by=evaluated_by)
