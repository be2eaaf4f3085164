"""From a method's options and the user's functions to the `Problem` that the drivers take."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jqn._base.layout import Layout, arrays_of
from jqn._base.tree import PyTree
from jqn._feasible.box import Box
from jqn._interface.bounds import checked_fixed
from jqn._interface.initial_matrix import is_function
from jqn._interface.memory import check_memory
from jqn._interface.options import as_int32, most_iterations
from jqn._methods.line_search import is_monotone
from jqn._objective.debugging import untraced_function
from jqn._objective.function import VectorFunction
from jqn._objective.objective import Objective
from jqn._objective.tracing import Role, on_vector, trace_function, trace_operator
from jqn._solve.algorithm import Algorithm
from jqn._solve.observer import Observer
from jqn._solve.problem import Problem
from jqn._storage import records
from jqn._xla.compiling import Setting, jit_is_disabled
from jqn._xla.fingerprint import Same
from jqn._xla.mesh import example, setting_of, tracing_mesh
from jqn._xla.traced import Traced
from jqn.linesearch._fixed import Fixed
from jqn.linesearch._traced import TracedSearch

# A public module gives this function of the layout of the parameters and of `hess_inv0`.
Recipe = Callable[[Layout, Any], Algorithm]


class Use(NamedTuple):
    """What a problem is made for."""

    state: Any = None  # the one that the solve goes on from, if any
    is_stepping: bool = False  # by `init` or `step`
    is_unrolled: bool = False

    @property
    def has_large_state(self) -> bool:
        return isinstance(getattr(self.state, "curvature", None), records.DampedModel)


# A method may choose other parts once `f` is traced. It gets the parameters, and the `Use`.
Adaptation = Callable[[Algorithm, Objective, PyTree, Use], tuple[Algorithm, Objective]]


def unadapted(algorithm: Algorithm, objective: Objective, *_: Any) -> tuple[Algorithm, Objective]:
    return algorithm, objective


@dataclasses.dataclass(frozen=True)
class Task:
    """What a method's `solver` function was given."""

    functions: Mapping[str, Callable] | None  # `f`, then any constraints; `None` for ask and tell
    recipe: Recipe
    options: Mapping[str, Any]
    can_shard: bool  # The state is made of vectors, which several devices can share.
    adapted: Adaptation

    def algorithm(
        self, layout: Layout, options: Mapping, setting: Setting, varies_as: PyTree
    ) -> Algorithm:
        """The recipe's algorithm with the shared options, any functions among them traced."""
        initial, search = options["hess_inv0"], options["line_search"]
        # Concrete options stay concrete under an outer `jit`, so that they can be checked.
        with jax.ensure_compile_time_eval():
            algorithm = self.recipe(layout, initial)
            is_fixed = checked_fixed(options["fixed"], layout)
        method = dataclasses.replace(algorithm.method, epsilon=layout.epsilon)
        if is_function(initial, layout):
            x = example((layout.size,), layout.dtype, varies_as)
            operator = trace_operator(initial, x, layout)
            method = jax.tree.map(
                lambda v: operator if v is initial else v, method, is_leaf=lambda v: v is initial
            )
        if search is not None:
            if not (is_monotone(search) or isinstance(search, Fixed)):
                search = TracedSearch.of(search, example((), layout.dtype, varies_as))
            method = method.with_line_search(search)
        if setting is not Setting.STAGED:
            method = jax.tree.map(
                lambda v: v.shared(keeps_rules=True) if isinstance(v, Traced) else v,
                method,
                is_leaf=lambda v: isinstance(v, Traced),
            )
        limits = {name: options[name] for name in ("gtol", "xtol", "xrtol", "ftol")}
        limits |= {name: as_int32(options[name]) for name in ("max_iter", "max_evals")}
        if limits["gtol"] is not None and layout.has_complex:
            limits["gtol"] /= 2**0.5  # The solver sees real and imaginary parts, not the modulus.
        return dataclasses.replace(
            algorithm,
            method=method,
            limits=dataclasses.replace(algorithm.limits, **limits),
            is_fixed=is_fixed,
            layout=layout,
            name=options["module"],
            supplies_gradient=options["value_and_grad"],
        )

    def problem(
        self,
        layout: Layout,
        params: PyTree,
        args: tuple,
        options: Mapping,
        setting: Setting,
        use: Use,
    ) -> tuple[Problem, Setting]:
        """The problem, and the `setting` given what `f` and the options have turned out to hold."""
        if (functions := self.functions) is None:
            raise TypeError(
                "`f` must be callable, got None. With no `f`, use `start`, `ask`, `tell`."
            )

        def traced(varies_as: PyTree) -> tuple[Any, Algorithm, Objective]:
            x = example((layout.size,), layout.dtype, varies_as)
            algorithm = self.algorithm(layout, options, setting, varies_as)
            roles = zip(functions.values(), _roles(functions, algorithm, options), strict=True)
            if jit_is_disabled() and setting_of(algorithm, setting) is Setting.EAGER:
                x = layout.flatten(arrays_of(params))
                x = algorithm.anchored(x).method.feasible_set.project(x)
                each = [
                    untraced_function(on_vector(f, layout, params, role), args, x, role)
                    for f, role in roles
                ]
            else:
                each = [trace_function(f, layout, params, x, args, role) for f, role in roles]
            objective = Objective(each[0], tuple(each[1:]), algorithm.problem_type)
            algorithm, objective = self.adapted(algorithm, objective, params, use)
            algorithm.problem_type.check_size(layout.size, [function.size for function in each])
            return x, algorithm, objective

        with tracing_mesh((params, args)):
            x, algorithm, objective = traced(params)
            everything = params, algorithm, objective
            if jax.typeof(x) != jax.typeof(example(x.shape, x.dtype, everything)):
                x, algorithm, objective = traced(everything)
            setting = setting_of((algorithm, objective), setting)
            if setting is Setting.EAGER:
                objective = objective.shared_for_solving(x, algorithm.method.needs_hessian)
            elif setting is Setting.TRANSFORMED:
                objective = objective.with_each(lambda function: function.shared(keeps_rules=True))
        return Problem(
            objective, algorithm, _observer(options, layout), lanes=options["lanes"]
        ), setting


def _roles(functions: Mapping[str, Callable], algorithm: Algorithm, options: Mapping) -> list[Role]:
    """The role of `f`, then those of the constraints."""
    (own, *others), forward_only = functions, options["autodiff"] == "forward"
    first = Role(
        name=own,
        function_type=algorithm.problem_type.objective_type,
        has_aux=options["has_aux"],
        supplies_derivative=options["value_and_grad"],
        forward_only=forward_only,
        meets_bounds=isinstance(algorithm.method.feasible_set, Box),
    )
    return [first, *(Role(name, VectorFunction, forward_only=forward_only) for name in others)]


def _observer(options: Mapping, layout: Layout) -> Observer:
    rows, with_x = (
        most_iterations(options) + 1 if options["trace"] else 0,
        options["trace"] == "full",
    )
    entries = rows * (3 + (layout.size if with_x else 0))
    what = f"A trace of {rows:,} iterations"
    check_memory(entries * layout.dtype.itemsize, what, "Lower `max_iter`.")
    callback = None if options["callback"] is None else Same(options["callback"])
    return Observer(rows=rows, with_x=with_x, callback=callback, progress=options["progress"])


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
