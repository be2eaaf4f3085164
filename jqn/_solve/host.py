"""The programs of a solve that Python drives, one evaluation at a time.

The `evaluator` holds the user's functions and nothing of the solver, and `advance` the opposite. So
an edited `f` compiles only the first. `fused` is the loop over both, for a model in heavy use.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.status import Status
from jqn._base.tree import pytree, static, zeros
from jqn._objective.function import Evaluation
from jqn._objective.objective import Objective
from jqn._objective.problem_type import ProblemType
from jqn._solve import advance as stages
from jqn._solve.observer import Trace
from jqn._solve.problem import Problem
from jqn._solve.run import Run
from jqn._xla.compiling import is_light
from jqn._xla.kernel import fits_one_kernel, in_one_kernel_if_it_fits
from jqn._xla.packing import Contents, Packed


@pytree
class EvaluatedElsewhere:
    """It stands in for the objective in the solver's programs, which need only a point's shapes."""

    point: Contents = static()

    hessian = None

    def zero_point(self, x: Array) -> Point:
        return zeros(self.point.shapes)


class Counts(NamedTuple):
    """What Python reads after each call. It travels as one vector."""

    n_evals: Any
    n_iter: Any
    done: Any


class Pending(NamedTuple):
    """A solve that waits for an evaluation."""

    run: Packed
    x: Array  # where `f` is to be evaluated
    counts: Array

    @staticmethod
    def of(problem: Problem, run: Run, contents: Contents | None = None) -> "Pending":
        counts = Counts(run.n_evals, run.visible.progress.n_iter, run.progress.done)
        return Pending(
            run=Packed.of(run, contents),
            x=stages.trial_point(problem.algorithm, run),
            counts=jnp.stack([count.astype(jnp.int32) for count in counts]),
        )


def _whole_point(objective: Objective, x: Array) -> Packed:
    return Packed.of(objective.evaluate(x))


def _point_of(problem_type: ProblemType, x: Array, evaluations: list[Evaluation]) -> Packed:
    return Packed.of(problem_type.point(x, *evaluations))


def evaluator(objective: Objective, n: int, compiled: Callable) -> Callable[..., Packed]:
    """A function that evaluates the objective, by the programs `compiled(function, kind)`."""
    if not (objective.has_jacobian and is_light(objective.work(n))):
        return compiled(_whole_point, objective)
    # The factorisation of a small Jacobian takes longer to compile than `f`, so models share it.
    differentiated = compiled(Objective.differentiated, objective)
    point = compiled(_point_of, objective.problem_type)
    return lambda objective, x: point(objective.problem_type, x, differentiated(objective, x))


def advance(problem: Problem, run: Packed, trial: Packed) -> Pending:
    hessian = problem.objective.hessian
    after = stages.advance(problem.algorithm, run.unpacked(), trial.unpacked(), hessian)
    return Pending.of(problem, after, run.contents)


def record(problem: Problem, trace: Trace, old_counts: Array, run: Packed) -> Trace:
    """With a row for the start or the iteration that has followed the `old_counts`, if any has."""
    old, after = Counts(*old_counts), run.unpacked().visible
    status = where(old.done > 0, after.progress.status, Status.RUNNING.value)
    before = after.with_progress(status=status, n_iter=old.n_iter, n_evals=old.n_evals)
    return problem.observer.observe_one(problem.algorithm, trace, before, after)[1]  # type: ignore[return-value]


def fused(
    parts: tuple[Problem, Objective], carry: tuple[Pending, Trace | None], last_evaluation: Array
) -> tuple[Pending, Trace | None]:
    """Go on to the end or to the `last_evaluation`. It is for a program that is optimised.

    Each part is compiled as it would be alone, so that the arithmetic is the same to the last bit.
    """
    return _loop(in_one_kernel_if_it_fits, parts, carry, last_evaluation)


def fused_unoptimised(*arguments: Any) -> tuple[Pending, Trace | None]:
    """The same in a single kernel if it fits. Only an optimiser would mix the parts there."""
    whole = jax.jit(lambda arguments: _loop(operator.call, *arguments))
    return whole(arguments) if fits_one_kernel(whole, arguments) else fused(*arguments)


def _loop(
    call: Callable,
    parts: tuple[Problem, Objective],
    carry: tuple[Pending, Trace | None],
    last_evaluation: Array,
) -> tuple[Pending, Trace | None]:
    problem, objective = parts

    def alone(program: Any, *arguments: Any) -> Any:
        return lax.optimization_barrier(call(program, *lax.optimization_barrier(arguments)))

    evaluate = evaluator(objective, problem.layout.size, lambda f, _: functools.partial(alone, f))

    def goes_on(carry: tuple) -> Array:
        counts = Counts(*carry[0].counts)
        return (counts.done == 0) & (counts.n_evals < last_evaluation)

    def by_evaluation(carry: tuple) -> tuple:
        old, trace = carry
        new = alone(advance, problem, old.run, evaluate(objective, old.x))
        return new, None if trace is None else record(problem, trace, old.counts, new.run)

    return lax.while_loop(goes_on, by_evaluation, carry)
