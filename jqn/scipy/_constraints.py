"""SciPy's three kinds of constraint, as equalities and inequalities."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

from jqn.scipy._differences import Differences
from jqn.scipy._host import HostFunction
from jqn.scipy._paths import Call

_KINDS = "eq", "ineq"


@dataclasses.dataclass(frozen=True)
class _Range:
    """`lower ≤ fun(x, *args) ≤ upper`."""

    fun: Callable
    jac: Any
    args: tuple
    lower: Any
    upper: Any

    @staticmethod
    def of(given: Any) -> "_Range":
        if isinstance(given, Mapping):
            kind = str(given.get("type")).lower()
            if kind not in _KINDS or not callable(given.get("fun")):
                raise ValueError(
                    'A dict in `constraints` needs a "type" of "eq" or "ineq", and a function '
                    f'"fun"; got {given!r}.'
                )
            upper = 0.0 if kind == "eq" else np.inf
            return _Range(given["fun"], given.get("jac"), tuple(given.get("args", ())), 0.0, upper)
        if not isinstance(
            given, scipy.optimize.LinearConstraint | scipy.optimize.NonlinearConstraint
        ):
            raise TypeError(
                "`constraints` must hold dicts, `LinearConstraint`s or `NonlinearConstraint`s; got "
                f"a {type(given).__name__}."
            )
        if np.any(given.keep_feasible):
            raise ValueError("jqn cannot honour `keep_feasible`: only bounds are always kept.")
        if isinstance(given, scipy.optimize.NonlinearConstraint):
            return _Range(given.fun, given.jac, (), given.lb, given.ub)
        matrix = given.A.toarray() if scipy.sparse.issparse(given.A) else np.asarray(given.A)
        return _Range(lambda x: matrix @ x, lambda _: matrix, (), given.lb, given.ub)

    def values(self, x: Any, *args: Any) -> jax.Array:
        return jnp.ravel(jnp.asarray(self.fun(x, *args), x.dtype))

    def picks(self, kind: str, size: int) -> list[tuple[np.ndarray, float, np.ndarray]]:
        """Each gives the rows `sign·(values[index] − level)` of that kind."""
        lower, upper = (
            np.broadcast_to(np.asarray(v, float), size) for v in (self.lower, self.upper)
        )
        if kind == "eq":
            sides = [(lower == upper, 1.0, lower)]
        else:
            sides = [
                ((lower != upper) & np.isfinite(v), s, v) for s, v in ((1.0, lower), (-1.0, upper))
            ]
        return [
            (np.flatnonzero(kept), sign, level[kept]) for kept, sign, level in sides if kept.any()
        ]


@dataclasses.dataclass(frozen=True)
class Constraints:
    ranges: list[_Range]

    @staticmethod
    def of(given: Any) -> "Constraints":
        several = given is None or (hasattr(given, "__iter__") and not isinstance(given, Mapping))
        return Constraints(list(map(_Range.of, (given or ()) if several else [given])))

    @property
    def data(self) -> list:
        return [each.args for each in self.ranges]

    @property
    def functions(self) -> list[Call]:
        return [(each.values, each.args, True) for each in self.ranges]

    def for_jax(self) -> dict[str, Callable]:
        """`eq` and `ineq`. Their Jacobians come from autodiff."""

        def of_kind(kind: str) -> Callable:
            def rows(x: jax.Array, *_: Any) -> list:
                found = []
                for each in self.ranges:
                    values = each.values(x, *each.args)
                    for index, sign, level in each.picks(kind, values.size):
                        kept = values if len(index) == values.size else values[index]
                        found.append(sign * (kept - level.astype(values.dtype)))
                return found

            return rows

        return {kind: of_kind(kind) for kind in _KINDS} if self.ranges else {}

    def for_host(self, own: HostFunction, x0: np.ndarray) -> tuple[Callable, dict[str, int]]:
        """A function that gives all rows and their Jacobian, and the number of each kind."""
        functions = [HostFunction(each.fun, each.jac, each.args, True) for each in self.ranges]
        sizes = [np.size(each.fun(x0.copy(), *each.args)) for each in self.ranges]
        picks = {
            kind: [
                (i, *p) for i, each in enumerate(self.ranges) for p in each.picks(kind, sizes[i])
            ]
            for kind in _KINDS
        }

        def evaluate(x: np.ndarray, differences: Differences, mapping: Callable) -> tuple:
            value, grad = own.evaluate(x, differences, mapping)
            found = [function.evaluate(x, differences, mapping) for function in functions]
            values, jacobian = [[value]], [grad.reshape(1, -1)]
            for i, index, sign, level in picks["eq"] + picks["ineq"]:
                values.append(sign * (found[i][0][index] - level))
                jacobian.append(sign * found[i][1][index])
            return np.concatenate(values), np.concatenate(jacobian)

        return evaluate, {kind: sum(len(p[1]) for p in picks[kind]) for kind in _KINDS}
