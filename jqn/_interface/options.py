"""The options that all methods share."""

import difflib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base import checks
from jqn._base.tree import is_traced
from jqn._solve.observer import Iterate
from jqn._solve.progress_bar import progress_bar_class
from jqn._stopping.limits import EVALUATIONS_PER_STEP
from jqn._storage.state import State
from jqn.linesearch import LineSearch
from jqn.linesearch._protocol import check_search


class Options(TypedDict, total=False):
    """The keyword options of every method's `run` and `solver`.

    With no tolerance given, the stopping rule is free of the units of `f` and `x` and suits the
    dtype. A tolerance that is given replaces it. Tolerances and budgets may be traced.

    Attributes:
        gtol: Stop when the largest absolute entry of the (projected) gradient is at most this.
        xtol: Stop when a step moves no entry by more than `xtol·max(1, |x|)`.
        xrtol: Stop when the norm of a step is at most `xrtol·(xrtol + ‖x‖)`, as in SciPy.
        ftol: Stop when a step changes `f` by no more than `ftol·max(1, |f|)`.
        max_iter: The iteration budget. With neither budget, `run` allows `200·n` iterations,
            at least 1,000 and at most 15,000.
        max_evals: The budget of evaluations of `f` and its gradient. Without it, `run` allows
            `32·max_iter + 8,000`.
        fixed: Which parameters keep their starting values: booleans like `x0`, or a prefix of it.
            A dict may leave names out. They may be traced, and changing them compiles nothing.
        line_search: A value from `jqn.linesearch`, or your own `LineSearch`.
        has_aux: `f` returns `(value, aux)`.
        value_and_grad: `f` returns `(value, gradient)`, as `jax.value_and_grad` does.
        autodiff: How the gradient is taken: `"reverse"`, or `"forward"` for an `f` with a
            `lax.while_loop` or diffrax's forward mode.
        hess_inv0: The first inverse Hessian: a scalar or a diagonal shaped like `x0`; a matrix
            or `"exact"` for a dense method; a function for a limited-memory one.
        warm_start: An earlier `result.state`, whose curvature is kept.
        derivative: How JAX differentiates `run`: `"implicit"` or `"unrolled"`.
        linear_solver: For implicit derivatives: `"auto"`, `"direct"`, `"cg"`, or a function
            `(matvec, b) -> x` on flat vectors.
        linear_tol: The relative residual at which `"cg"` stops.
        lanes: How many problems of a `vmap` are worked on at once: `"auto"`, `"all"` or a number.
        trace: Record each iteration in `result.trace`; `"full"` records `x` too.
        progress: Show a progress bar.
        callback: A host function, called with a `jqn.Iterate` after each iteration. Raising
            `StopIteration` ends the solve.
    """

    gtol: float | Array | None
    xtol: float | Array | None
    xrtol: float | Array | None
    ftol: float | Array | None
    max_iter: int | Array | None
    max_evals: int | Array | None
    fixed: Any
    line_search: LineSearch | None
    has_aux: bool
    value_and_grad: bool
    autodiff: Literal["reverse", "forward"]
    hess_inv0: Any
    warm_start: State | None
    derivative: Literal["implicit", "unrolled"]
    linear_solver: Literal["auto", "direct", "cg"] | Callable[[Callable, Array], Array]
    linear_tol: float | Array | None
    lanes: int | Literal["auto", "all"]
    trace: bool | Literal["full"]
    progress: bool
    callback: Callable[[Iterate], Any] | None


_DEFAULTS = dict.fromkeys(Options.__annotations__) | {
    "has_aux": False,
    "value_and_grad": False,
    "autodiff": "reverse",
    "derivative": "implicit",
    "linear_solver": "auto",
    "lanes": "auto",
    "trace": False,
    "progress": False,
}
_OTHER_SPELLINGS = {"tol": "gtol", "jac": "value_and_grad", "maxfun": "max_evals"}
# The default `max_evals` allows so many for each iteration, and one longest step beside them. Even
# the bisections of `jqn.nonsmooth` average far fewer.
_EVALUATIONS_PER_ITERATION = 32
# An unrolled derivative pays for the whole budget in memory, so it has less to spare.
_SPARE_WHEN_UNROLLED = 256
LARGEST_COUNT = np.iinfo(np.int32).max


def _refuse_unknown(given: Mapping[str, Any], own: list[str]) -> None:
    known = [*own, *_DEFAULTS]
    for name in given.keys() - _DEFAULTS.keys():
        close = difflib.get_close_matches(_OTHER_SPELLINGS.get(name, name), known, 1, 0.75)
        hint = f" Did you mean `{close[0]}`?" if close else ""
        raise TypeError(f"Unknown option `{name}`.{hint} This method takes: {', '.join(known)}.")


def checked_options(given: Mapping[str, Any], method: Callable) -> dict[str, Any]:
    """Every shared option, checked and with its default. `method` names its own by keyword."""
    parameters = inspect.signature(method).parameters.values()
    _refuse_unknown(given, [p.name for p in parameters if p.kind is p.KEYWORD_ONLY])
    options: dict[str, Any] = _DEFAULTS | dict(given)
    for name in ("gtol", "xtol", "xrtol", "ftol", "linear_tol"):
        if options[name] is not None:
            options[name] = checks.number(name, options[name])
    for name in ("has_aux", "value_and_grad", "progress"):
        checks.choice(name, options[name], (False, True))
    checks.choice("trace", options["trace"], (False, True, "full"))
    checks.choice("autodiff", options["autodiff"], ("reverse", "forward"))
    checks.choice("derivative", options["derivative"], ("implicit", "unrolled"))
    for name, least in (("max_iter", 0), ("max_evals", 1)):
        if options[name] is not None:
            options[name] = checks.count(name, options[name], least, may_be_traced=True)
    if not callable(options["linear_solver"]):
        checks.choice("linear_solver", options["linear_solver"], ("auto", "direct", "cg"))
    if isinstance(options["lanes"], str):
        checks.choice("lanes", options["lanes"], ("auto", "all"))
    else:
        options["lanes"] = checks.count("lanes", options["lanes"], 1)
    if options["line_search"] is not None:
        check_search("line_search", options["line_search"])
    if options["callback"] is not None and not callable(options["callback"]):
        raise TypeError(f"`callback` must be callable, got {options['callback']!r}.")
    if not isinstance(options["warm_start"], State | None):
        kind = type(options["warm_start"]).__name__
        raise TypeError(f"`warm_start` must be a state, such as `result.state`; got a {kind}.")
    if options["progress"]:
        progress_bar_class()
    return options | {"module": method.__module__}


def checked_args(args: Any) -> tuple:
    if not isinstance(args, tuple | list):
        kind = type(args).__name__
        raise TypeError(f"`args` must be a tuple, got a {kind}. Write `args=(value,)`.")
    return tuple(args)


def as_int32(budget: Any) -> Any:
    if is_traced(budget):
        return budget.astype(jnp.int32)
    return None if budget is None else np.int32(min(budget, LARGEST_COUNT))


def most_iterations(options: Mapping[str, Any]) -> int:
    """The tighter of the budgets, where it sets the size of an array."""
    given = [name for name in ("max_iter", "max_evals") if options[name] is not None]
    return min(checks.count(name, options[name], 0) for name in given)


def with_budgets(options: Mapping[str, Any], n: int) -> dict[str, Any]:
    """The options of a whole solve on `n` parameters, which always has a limit on evaluations."""
    options = dict(options)
    if options["max_iter"] is None and options["max_evals"] is None:
        options["max_iter"] = min(max(200 * n, 1_000), 15_000)
    spare = EVALUATIONS_PER_STEP
    if options["derivative"] == "unrolled":
        most_iterations(options)  # It refuses traced budgets: the loop needs a known length.
        spare = _SPARE_WHEN_UNROLLED
    if options["max_evals"] is None:
        max_iter = as_int32(options["max_iter"])
        least = jnp.minimum if is_traced(max_iter) else min
        max_iter = least(max_iter, (LARGEST_COUNT - spare) // _EVALUATIONS_PER_ITERATION)
        options["max_evals"] = _EVALUATIONS_PER_ITERATION * max_iter + spare
    return options
