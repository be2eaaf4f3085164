"""SciPy's three kinds of constraint, as equalities and inequalities."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from jqn._base.numerics import dot
from jqn._base.tree import is_traced
from jqn.scipy._function import UserFunction, UserVector
from jqn.scipy._shapes import as_vector_if_one, broadcasts_to

_KINDS = "eq", "ineq"


def _product(matrix: Any, x: Any) -> Any:
    if not is_traced(x):
        return matrix @ x.ravel()
    return dot(_dense(matrix).astype(x.dtype), x.ravel())


def _dense(matrix: Any, *_: Any) -> np.ndarray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)


@dataclasses.dataclass(frozen=True)
class _Range:
    """`lower ≤ function(x) ≤ upper`."""

    function: UserFunction
    jac: Any  # used only on the host; a compiled solve uses autodiff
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
            function = UserVector(given["fun"], None, tuple(given.get("args", ())))
            return _Range(
                function=function,
                jac=given.get("jac"),
                lower=0.0,
                upper=0.0 if kind == "eq" else np.inf,
            )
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
            fun, jac = given.fun, given.jac
        else:
            fun, jac = (functools.partial(f, given.A) for f in (_product, _dense))
        lower, upper = (as_vector_if_one(np.asarray(side)) for side in (given.lb, given.ub))
        return _Range(function=UserVector(fun, None, ()), jac=jac, lower=lower, upper=upper)

    @property
    def is_mixed(self) -> bool:
        equal = np.equal(self.lower, self.upper)
        return bool(equal.any() and not equal.all())

    def sides(self, kind: str, size: int | None = None) -> list[tuple]:
        """The constraints of this `kind`, as tuples `(index, sign, level)`.

        Each tuple gives the constraint values `sign·(values[index] − level)`.
        """
        lower, upper = np.broadcast_arrays(*np.atleast_1d(self.lower, self.upper))
        if size and not broadcasts_to(lower.shape, (size,)):
            raise ValueError(
                f"A constraint has {size} values, and its `lb` and `ub` have shape {lower.shape}."
            )
        lower, upper = (np.broadcast_to(v, size or v.shape).astype(float) for v in (lower, upper))
        if kind == "eq":
            sides = [(lower == upper, 1.0, lower)]
        else:
            sides = [
                ((lower != upper) & np.isfinite(v), s, v) for s, v in ((1.0, lower), (-1.0, upper))
            ]
        return [
            (np.flatnonzero(kept), sign, level[kept]) for kept, sign, level in sides if kept.any()
        ]


class _Side(NamedTuple):
    """The constraint values `sign·(values[entries] − level)` from one of the user's constraints."""

    source: int  # which constraint
    entries: np.ndarray
    sign: float
    level: np.ndarray


@dataclasses.dataclass(frozen=True)
class Constraints:
    ranges: list[_Range]

    @staticmethod
    def of(given: Any) -> "Constraints":
        several = given is None or (hasattr(given, "__iter__") and not isinstance(given, Mapping))
        return Constraints(list(map(_Range.of, (given or ()) if several else [given])))

    @property
    def functions(self) -> list[UserFunction]:
        return [each.function for each in self.ranges]

    def _sources(self, kind: str) -> list[int]:
        """The indices of the constraints that have values of this `kind`, in SciPy's order.

        SciPy puts last the inequalities of a constraint that also has equalities.
        """
        found = [i for i, each in enumerate(self.ranges) if each.sides(kind)]
        return sorted(found, key=lambda i: kind == "ineq" and self.ranges[i].is_mixed)

    def _sides(self, kind: str, sizes: Sequence[int]) -> list[_Side]:
        sources = (i for i in self._sources(kind) if sizes[i])
        return [_Side(i, *side) for i in sources for side in self.ranges[i].sides(kind, sizes[i])]

    def for_jax(self, functions: Sequence[Callable]) -> dict[str, Callable]:
        """`eq` and `ineq`, from a function in JAX for each constraint."""

        def values_of_kind(kind: str, x: Any) -> list:
            found = []
            for i in self._sources(kind):
                values = functions[i](x).astype(x.dtype)
                for index, sign, level in (
                    self.ranges[i].sides(kind, values.size) if values.size else ()
                ):
                    kept = values if len(index) == values.size else values[index]
                    found.append(sign * (kept - level.astype(values.dtype)))
            return found

        return (
            {kind: functools.partial(values_of_kind, kind) for kind in _KINDS}
            if self.ranges
            else {}
        )

    def for_host(self, sizes: Sequence[int]) -> tuple[Callable, dict[str, int]]:
        """A function that stacks the evaluations for `tell`, and the count of each kind."""
        sides = {kind: self._sides(kind, sizes) for kind in _KINDS}

        def joined(evaluations: list[tuple]) -> tuple:
            (value, grad), *found = evaluations
            values, jacobian = [[value]], [grad.reshape(1, -1)]
            for i, index, sign, level in sides["eq"] + sides["ineq"]:
                values.append(sign * (found[i][0][index] - level))
                jacobian.append(sign * found[i][1][index])
            return np.concatenate(values), np.concatenate(jacobian)

        return joined, {kind: sum(len(r.entries) for r in sides[kind]) for kind in _KINDS}
