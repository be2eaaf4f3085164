"""Turn a least-squares problem into a large one, if its size and its `sparsity` call for that."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jqn._base.layout import arrays_of
from jqn._base.numerics import where
from jqn._base.tree import PyTree
from jqn._feasible.box import Box
from jqn._interface.pattern_check import is_pattern_right
from jqn._interface.problems import Use
from jqn._interface.sparsity import Sparsity
from jqn._methods.large_fits.iteration import LargeLevenbergMarquardt
from jqn._methods.large_fits.objective import LargeSquares
from jqn._methods.large_fits.stopping import LargeFitRule
from jqn._objective.objective import Objective
from jqn._solve.algorithm import Algorithm
from jqn._sparsity.pattern import Pattern
from jqn._storage import records


def adapted(
    sparsity: Sparsity, algorithm: Algorithm, objective: Objective, params: PyTree, use: Use
) -> tuple[Algorithm, Objective]:
    """A state keeps the kind that it has. Unless the limit forbids it, `init` gives a dense one,
    since that is what users' checkpoints of such fits hold."""
    is_large = isinstance(objective, LargeSquares)  # `step` adapts a kept problem to new `args`.
    f = objective.as_given if isinstance(objective, LargeSquares) else objective.f
    layout, saved = algorithm.layout, getattr(use.state, "curvature", None)
    was_large = sparsity.is_automatic and use.has_large_state
    needs_dense = use.is_stepping or use.is_unrolled or isinstance(saved, records.Structured)
    needs_dense &= sparsity.is_automatic and sparsity.allows_dense(f.size, layout.size)
    if not f.size or (needs_dense and not (was_large or is_large)):
        return algorithm, objective
    squares: Any = algorithm.problem_type
    if (large := sparsity.objective(f, squares, layout, was_large or is_large)) is None:
        return algorithm, objective

    feasible_set = algorithm.method.feasible_set
    if isinstance(sparsity.option, Pattern) and not (use.is_stepping and saved is not None):
        x = layout.flatten(arrays_of(params))
        if (is_right := is_pattern_right(large, feasible_set, x)) is not True:
            # A traced check cannot raise an error. An empty set gives the status `INVALID_OPTION`.
            sides = (
                getattr(feasible_set, *each) for each in (("lower", -jnp.inf), ("upper", jnp.inf))
            )
            feasible_set = Box(*(where(is_right, jnp.asarray(v, x.dtype), jnp.nan) for v in sides))
    method = LargeLevenbergMarquardt(feasible_set=feasible_set, epsilon=algorithm.method.epsilon)
    changes = {"method": method, "problem_type": large.problem_type, "rule_type": LargeFitRule}
    return dataclasses.replace(algorithm, **changes), large
