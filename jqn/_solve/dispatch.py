"""Send a solve, or a `vmap` of solves, to the driver that suits it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jqn._base.tree import total_bytes
from jqn._solve import advance
from jqn._solve.batch import Batch
from jqn._solve.observer import Trace
from jqn._solve.pool import solve_pooled
from jqn._solve.problem import Problem
from jqn._solve.queue import solve_queued
from jqn._solve.run import Snapshot
from jqn._solve.sharded import solve_on_each_device
from jqn._xla.kernel import as_one_kernel, fits_one_kernel
from jqn._xla.platforms import by_platform, for_cpu

Outputs = tuple[Snapshot, Trace | None]

# A state of this size fills a CPU's cache.
_BULKY_BYTES = 2**20


def solve(problem: Problem) -> Outputs:
    leaves, structure = jax.tree.flatten(problem)
    # Each `vmap` traces the solve again, so its trace for each platform is kept here.
    jitted = functools.cache(lambda on_cpu: jax.jit(lambda problem: advance.solve_one(problem)))

    def at_depth(
        shape: tuple[int, ...], varies: tuple[tuple[bool, ...], ...], leaves: Any
    ) -> Outputs:
        @custom_vmap
        def here(*leaves: Any) -> Outputs:
            return _route(Batch(shape, varies, structure, leaves), jitted)

        @here.def_vmap
        def one_deeper(size: int, batched: list[bool], *leaves: Any) -> tuple[Outputs, Any]:
            deeper = tuple((new, *old) for new, old in zip(batched, varies, strict=True))
            outputs = at_depth((size, *shape), deeper, leaves)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return here(*leaves)

    return at_depth((), ((),) * len(leaves), leaves)


def _route(batch: Batch, jitted: Callable[[bool], Callable]) -> Outputs:
    def solve_share(batch: Batch, local: bool) -> Outputs:
        return by_platform(lambda batch: _solve_share(batch, jitted(for_cpu()), local), batch)

    # A callback or a progress bar refers to the whole batch, which must then stay in one loop.
    if not batch.shape or batch.problem(batch.own_shapes()).observer.calls_host:
        return solve_share(batch, False)
    return solve_on_each_device(batch, solve_share)


def _solve_share(batch: Batch, solve_one: Callable[[Problem], Outputs], local: bool) -> Outputs:
    problem = batch.problem(batch.own_shapes())
    in_kernel = jax.jit(lambda problem: solve_one(problem.for_kernel()))
    if not batch.shape:
        return (
            as_one_kernel(in_kernel, problem) if _fits(in_kernel, problem) else solve_one(problem)
        )
    may_queue = for_cpu() and problem.lanes == "auto" and not problem.observer.calls_host
    if may_queue and not batch.has_symbolic_size and batch.size:
        shapes = jax.eval_shape(lambda problem: problem, problem)
        if _fits(in_kernel, shapes, local):
            return solve_queued(batch, in_kernel, True)
        if _is_bulky(shapes):
            return solve_queued(batch, solve_one, False)
    return solve_pooled(batch)


def _fits(in_kernel: Callable, problem: Problem, local: bool = False) -> bool:
    def evaluate(problem: Problem) -> Any:
        return problem.for_kernel().objective.evaluate(problem.x0)

    # The objective alone is far quicker to trace, and is what fails as a rule.
    return fits_one_kernel(evaluate, problem, local) and fits_one_kernel(in_kernel, problem, local)


def _is_bulky(problem: Problem) -> bool:
    """Whether a problem's state fills a CPU's cache and outweighs the data that `f` reads."""
    state = total_bytes(jax.eval_shape(Problem.first_snapshot, problem))
    return state > max(_BULKY_BYTES, total_bytes((problem.objective, problem.algorithm)))
