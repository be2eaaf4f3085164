"""A call as the drivers take it: the method's parts, and `f` as it stands at this moment."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jqn._base.layout import Layout, arrays_of
from jqn._base.tree import PyTree
from jqn._feasible.box import Box
from jqn._interface.memory import check_memory
from jqn._interface.options import as_int32, most_iterations
from jqn._methods.exact_hessian import needs_hessians
from jqn._methods.method import Method
from jqn._objective.debugging import untraced_function
from jqn._objective.function import VectorFunction
from jqn._objective.objective import Objective
from jqn._objective.tracing import Role, on_vector, trace_function, trace_operator
from jqn._solve.observer import Observer
from jqn._solve.problem import Problem
from jqn._xla.compiling import Setting, jit_is_disabled
from jqn._xla.fingerprint import Same
from jqn._xla.mesh import example, setting_of, tracing_mesh
from jqn._xla.traced import Traced
from jqn.linesearch._fixed import Fixed
from jqn.linesearch._foreign import Foreign
from jqn.linesearch._protocol import DescentSearch

# (the layout of the parameters, `hess_inv0`) -> the parts of a method
Recipe = Callable[[Layout, Any], Method]


def method_of(
    recipe: Recipe, layout: Layout, options: Mapping, setting: Setting, varies_as: PyTree
) -> Method:
    """The parts, with the shared options in them and the user's functions traced."""
    # Concrete options stay concrete under an outer `jit`, so that they can be checked.
    with jax.ensure_compile_time_eval():
        method = recipe(layout, options["hess_inv0"])
    model, given = method.model, options["line_search"]
    search = method.line_search if given is None else given
    if callable(model.first):
        x = example((layout.size,), layout.dtype, varies_as)
        model = dataclasses.replace(model, first=trace_operator(model.first, x, layout))
    if isinstance(search, Fixed):  # A fixed step is meant in the problem's own units.
        model = dataclasses.replace(model, starts_at_identity=True)
    elif not isinstance(search, DescentSearch | None):
        search = Foreign.of(search, example((), layout.dtype, varies_as))
    if setting is not Setting.STAGED:
        model, search = jax.tree.map(
            lambda v: v.shared(keeps_rules=True) if isinstance(v, Traced) else v,
            (model, search),
            is_leaf=lambda v: isinstance(v, Traced),
        )
    limits = {name: options[name] for name in ("gtol", "xtol", "xrtol", "ftol")}
    limits |= {name: as_int32(options[name]) for name in ("max_iter", "max_evals")}
    if limits["gtol"] is not None and layout.has_complex:
        limits["gtol"] /= 2**0.5  # The solver sees real and imaginary parts, not the modulus.
    return dataclasses.replace(
        method,
        model=model,
        line_search=search,
        limits=dataclasses.replace(method.limits, **limits),
        name=options["module"],
        epsilon=layout.epsilon,
        supplied_gradient=options["value_and_grad"] and not method.allows_kinks,
    )


def _roles(names: Iterable[str], method: Method, options: Mapping) -> list[Role]:
    """Those of `f`, then of the constraints."""
    (own, *others), forward = names, options["autodiff"] == "forward"
    first = Role(
        own, method.form.objective_type, options["has_aux"], options["value_and_grad"], forward
    )
    first = first._replace(meets_bounds=isinstance(method.region, Box))
    return [first, *(Role(name, VectorFunction, forward_only=forward) for name in others)]


def problem_of(
    functions: Mapping[str, Callable],
    recipe: Recipe,
    layout: Layout,
    params: PyTree,
    args: tuple,
    options: Mapping,
    setting: Setting,
) -> tuple[Problem, Setting]:
    """The problem, and the `setting` given what `f` and the options have turned out to hold."""

    def traced(varies_as: PyTree) -> tuple[Any, Method, Any]:
        x = example((layout.size,), layout.dtype, varies_as)
        method = method_of(recipe, layout, options, setting, varies_as)
        roles = list(zip(functions.values(), _roles(functions, method, options), strict=True))
        each: list[Any]
        if jit_is_disabled() and setting_of(method, setting) is Setting.EAGER:
            x = method.region.enter(layout.flatten(arrays_of(params)))
            each = [
                untraced_function(on_vector(f, layout, params, role), args, x, role)
                for f, role in roles
            ]
        else:
            each = [trace_function(f, layout, params, x, args, role) for f, role in roles]
        method.form.check_size(layout.size, [function.size for function in each])
        return x, method, Objective(each[0], tuple(each[1:]), method.form)

    with tracing_mesh((params, args)):
        x, method, objective = traced(params)
        everything = params, method, objective
        if jax.typeof(x) != jax.typeof(example(x.shape, x.dtype, everything)):
            x, method, objective = traced(everything)
        setting = setting_of((method, objective), setting)
        if setting is Setting.EAGER:
            objective = objective.shared_for_solving(x, needs_hessians(method.model))
        elif setting is Setting.TRANSFORMED:
            objective = objective.with_each(lambda function: function.shared(keeps_rules=True))

    rows = most_iterations(options) + 1 if options["trace"] else 0
    columns = 3 + (layout.size if options["trace"] == "full" else 0)
    what = f"A trace of {rows:,} iterations"
    check_memory(rows * columns * layout.dtype.itemsize, what, "Lower `max_iter`.")
    callback = None if options["callback"] is None else Same(options["callback"])
    observer = Observer(rows, options["trace"] == "full", callback, options["progress"])
    return Problem(objective, method, observer, layout, lanes=options["lanes"]), setting


def strongly_typed(params: PyTree) -> PyTree:
    """The arrays of `params`. A weak type, which the first step would drop, means a new compile."""

    def strong(leaf: Any) -> Any:
        kind = jax.typeof(leaf)
        if not kind.weak_type:
            return leaf
        if isinstance(leaf, jax.core.Tracer) or not kind.sharding.mesh.empty:
            return leaf.astype(kind.dtype)
        return np.asarray(leaf, kind.dtype)

    return jax.tree.map(strong, arrays_of(params))
