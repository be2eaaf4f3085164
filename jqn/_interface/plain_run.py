"""A call of `run` that no transformation surrounds.

Python passes each trial point to a program for `f`, and what that gives to a program for the
solver. So Ctrl-C, callbacks and the progress bar get their turn, and a new `f` compiles quickly.
"""

import dataclasses
import functools
import math
from typing import Any

import jax

from jqn._base.status import Status
from jqn._base.tree import PyTree
from jqn._interface import plain_calls
from jqn._interface.host_solve import HostSolve
from jqn._interface.result import Result
from jqn._solve import host
from jqn._solve.observer import call_back
from jqn._solve.problem import Problem
from jqn._solve.progress_bar import Bar
from jqn._storage.state import State
from jqn._xla.cache import Cache
from jqn._xla.compiling import eagerly, is_light, jit_is_disabled
from jqn._xla.mesh import on_one_device
from jqn._xla.packing import Contents

# A model gets a fused program after so many evaluations. Passing their arguments has by then taken
# about a quarter of the time to compile it. Few solves of an edited model get that far.
FUSED_AFTER = 2_000
# One call of a fused program touches about so many numbers, which takes a fraction of a second.
# Then Ctrl-C and the progress bar get their turn.
_WORK_OF_A_CALL = 1e8
# The solver's scalar arithmetic counts as so many numbers touched in each evaluation.
_SCALAR_WORK = 3e3
# With fewer evaluations in a call, each takes far longer than the passing of its arguments.
_FEWEST_IN_A_CALL = 20
# Waiting for a program takes as long as dispatching it. So a light solve makes so many evaluations
# between two looks at its status. Those after its end are of its last point, and are not counted.
_BETWEEN_LOOKS = 4


@dataclasses.dataclass
class _Model:
    """What the solves have in common that differ only in their data."""

    stand_in: Any  # for the objective in the solver's programs, or `None`
    n_evals: int = 0  # in all of them


_models = Cache(capacity=128)


def run(problem: Problem, x0: PyTree, warm: State | None) -> Result:
    observer, work = problem.observer, plain_calls.work(problem)
    problem = plain_calls.without_host_calls(problem, work)
    problem, x0, warm = on_one_device((problem, x0, warm), is_large=not is_light(work))
    objective = problem.objective
    evaluate = host.evaluator(objective, problem.layout.size, functools.partial(eagerly, work=work))
    model = _model_of(problem, work)
    solve = HostSolve(dataclasses.replace(problem, objective=model.stand_in or objective), x0, warm)

    # The same call must give the same answer. So earlier solves count only if the fused program is
    # compiled with the options of the separate ones, and so has the same arithmetic.
    earlier = model.n_evals if is_light(work) == is_light(solve.work) else 0
    in_a_call = int(_WORK_OF_A_CALL / (work + _SCALAR_WORK))
    may_fuse = in_a_call >= _FEWEST_IN_A_CALL and observer.callback is None
    fused_from = FUSED_AFTER - earlier if may_fuse else math.inf
    between_looks = _BETWEEN_LOOKS if is_light(work) and not observer.calls_host else 1

    counts, status = solve.counts(), Status.RUNNING
    with Bar(None) as bar:
        while not counts.done and status is Status.RUNNING:
            with plain_calls.passing_on_interrupts():
                if counts.n_evals >= fused_from:
                    solve.run_fused(objective, work, in_a_call)
                else:
                    for _ in range(between_looks):
                        solve.tell(evaluate(objective, solve.x))
                old, counts = counts, solve.counts()
            has_stepped = counts.n_iter > old.n_iter
            if observer.progress and (has_stepped or old.n_evals == 0):
                bar.show(False, counts.n_iter, False, solve.iterate().fun)
            if has_stepped and observer.callback:
                stops = call_back(observer.callback.value, solve.iterate())
                status = Status.STOPPED if stops else status
    model.n_evals += counts.n_evals
    return solve.result(status)


def _model_of(problem: Problem, work: float) -> _Model:
    if jit_is_disabled():  # The structure of the problem then holds the user's data.
        return _Model(_stand_in(problem, work))
    return _models.get(jax.tree.structure(problem), lambda: _Model(_stand_in(problem, work)))


def _stand_in(problem: Problem, work: float) -> host.EvaluatedElsewhere | None:
    """A method that needs Hessians has none, as its programs must hold `f` itself."""
    if problem.algorithm.method.needs_hessian:
        return None
    objective, layout = problem.objective, problem.layout
    x: Any = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    if jit_is_disabled():
        return host.EvaluatedElsewhere(Contents.of(objective.zero_point(x)))
    # The compiled programs reuse these traces.
    shapes = host.evaluator(objective, x.size, lambda f, kind: eagerly(f, kind, work).eval_shape)
    return host.EvaluatedElsewhere(shapes(objective, x).contents)
