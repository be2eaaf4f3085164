"""The verification of convergence: it runs the method again, from starts that it chooses.

When a descent stops, its status is tentative, and its point becomes the incumbent.

1. The incumbent is perturbed. The response of `f` corrects the lengths of the perturbation, and
   then shows how `f` curves around the incumbent.
2. The method descends from the perturbed point. At a minimiser it comes back. At a saddle, or in a
   valley that rounding had hidden, it does not, and the opposite perturbation is tried too.
3. If doubt remains, the method restarts with a new model. Parameters that have lost their effect
   on `f` go back to their earlier values for that.

If any of these finds a lower point, the solve goes on from there. Otherwise the status becomes
final. `decisions.py` has the rules, `situation.py` their conditions, and `evidence.py` the
quantities that those read.

The verification must end, because these four numbers fall in lexicographic order at every
evaluation:

1. the iterations that are left. Every lower point that is accepted counts as one.
2. whether the solve may resume from the incumbent itself. It may do so once, since it cannot pause
   again before it has taken a step, nor level off again before `f` has fallen.
3. the phases that are left for the incumbent. Its `Counts` only rise, `constants.py` bounds the
   widenings, the shortenings and the descents, and the stopping rule bounds the restarts.
4. the evaluations that are left to the phase, which `Situation.is_over` bounds.

Beside that argument, every solve and every `step` has a limit on its evaluations.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import where
from jqn._base.status import Status, first_that_holds
from jqn._base.step import Purpose
from jqn._base.tree import select, zeros
from jqn._stopping import constants, decisions, evidence, perturbation
from jqn._stopping.decisions import Action
from jqn._stopping.evidence import LocalCurvature
from jqn._stopping.monitor import Progress
from jqn._stopping.next_start import next_start
from jqn._stopping.perturbation import Balance
from jqn._stopping.phases import Phase, Verification
from jqn._stopping.rule import ProposedStep, StoppingRule
from jqn._stopping.situation import Situation
from jqn._xla.control import branch
from jqn._xla.reductions import totals


class Verified(NamedTuple):
    state: Any  # the method's, with the point from which it goes on
    progress: Progress  # A status other than `RUNNING` is final.
    verification: Verification
    starts_descent: Array  # The method must evaluate `f` at its point before it takes a step.
    purpose: Array  # of that evaluation


def verify(
    rule: StoppingRule,
    state: Any,
    progress: Progress,
    verification: Verification,
    proposed: ProposedStep,
) -> Verified:
    """Call this when a descent has stopped, and after each search of an active verification."""
    is_active = verification.is_active
    begun = _begun(verification, state.point, progress, proposed)
    verification = select(is_active, verification, begun)
    # The verification only chooses points, so no derivative passes through what it looks at.
    seen = lax.stop_gradient((state, progress, verification, proposed.direction))
    now, is_insensitive, gradient_size = _situation(rule, *seen)

    decision = branch(
        is_active,
        # A copy, because the conditions that it caches must not leave the branch.
        lambda _: decisions.while_verifying(dataclasses.replace(now)),
        decisions.after_descent(rule, now.progress),
    )
    if rule.checks_gradient:
        verification = _with_lower_incumbent(now, verification, state.point)
    is_to = {action: decision.action == action.value for action in Action}
    start = next_start(now, is_to, decision.counts, seen[3], is_insensitive)
    verification = dataclasses.replace(
        verification,
        lengths=start.lengths,
        balanced_lengths=now.verification.balanced_lengths,
        distances=start.scales,
        curvature=now.local,
        counts=decision.counts,
        has_run_away=decision.has_run_away,
    )
    status = _final_status(rule, decision.status, gradient_size)
    return _carried_out(now, is_to, status, start.step, state, verification, proposed)


def _begun(
    verification: Verification, point: Any, progress: Progress, proposed: ProposedStep
) -> Verification:
    """With the point at which a descent has stopped as the incumbent."""
    # Where `f` levels off, every descent gains the little that is left of its tail.
    monitor, slope, value = lax.stop_gradient((progress.monitor, proposed.slope, point.value))
    tail = monitor.rounding(value) - constants.TAIL_DECREASE * slope
    return dataclasses.replace(
        verification,
        incumbent=point,
        incumbent_n_iter=progress.n_iter,
        tentative_status=progress.status,
        balanced_lengths=zeros(point.x),
        curvature=LocalCurvature.unknown(tail),
    )


def _with_lower_incumbent(now: Situation, verification: Verification, point: Any) -> Verification:
    """While a supplied gradient is under suspicion, a lower point only replaces the incumbent."""
    n_iter = verification.incumbent_n_iter + 1
    is_better = now.is_suspiciously_lower & ~now.rule.limits.out_of_iterations(n_iter)
    moved = dataclasses.replace(verification, incumbent=point, incumbent_n_iter=n_iter)
    return select(is_better, moved, verification)


def _situation(
    rule: StoppingRule, state: Any, progress: Progress, verification: Verification, next_step: Array
) -> tuple[Situation, Array, Array]:
    """Also which parameters are insensitive, and the size of the incumbent's gradient."""
    incumbent, monitor, lengths = verification.incumbent, progress.monitor, verification.lengths
    is_perturbed = verification.is_in(Phase.PERTURB)
    secant, weights = evidence.secant_between(rule, incumbent, state, monitor, next_step, lengths)

    def measure(last: tuple[LocalCurvature, Balance]) -> tuple[LocalCurvature, Balance]:
        value = incumbent.value
        found = Balance.of(rule, monitor, value, secant)
        local = evidence.local_curvature(rule, monitor, value, secant, found.is_too_long, last[0])
        return local, found._replace(is_too_short=found.is_too_short & ~local.is_nonquadratic)

    no = jnp.zeros_like(is_perturbed)
    unmeasured = verification.curvature, Balance(no, no, secant.total_weight)
    local, balance = branch(is_perturbed, measure, unmeasured)
    balanced = perturbation.balanced(lengths, weights, balance.wanted, rule.epsilon)
    balanced = where(local.is_nonquadratic, lengths, balanced)
    balanced = where(is_perturbed, balanced, verification.balanced_lengths)

    travel = jnp.abs(monitor.earlier_x - incumbent.x)
    is_insensitive = perturbation.is_insensitive(lengths, balanced, travel)
    slopes = jnp.abs(rule.feasible_set.projected_gradient(incumbent.x, incumbent.grad))
    # Along a tail the derivative outweighs its change. At a degenerate minimiser it does not.
    fading = rule.of_essential(state, slopes * balanced * (balanced / lengths))
    extent, gradient_size, insensitive_travel, fading = totals(
        [], [jnp.abs(incumbent.x), slopes, *(where(is_insensitive, v, 0) for v in (travel, fading))]
    )
    now = Situation(
        rule=rule,
        state=state,
        progress=progress,
        verification=dataclasses.replace(verification, curvature=local, balanced_lengths=balanced),
        secant=secant,
        balance=balance,
        recovery=rule.recovery(progress, incumbent, verification.counts.restarts),
        is_perturbed=is_perturbed,
        levels_off=verification.tentative_status == Status.LEVELLED_OFF.value,
        was_proportional=verification.curvature.is_proportional,
        extent=extent,
        has_insensitive=insensitive_travel > 0,
        has_fading=constants.SMOOTH_RATIO * lengths.size * fading > local.total_weight,
    )
    return now, is_insensitive, gradient_size


def _final_status(rule: StoppingRule, status: Array, gradient_size: Array) -> Array:
    """`CONVERGED` is reserved for the default rule, and a gradient of zero meets any `gtol`."""
    usual = Status.CONVERGED if rule.limits.is_default else Status.ROUNDING
    converged = first_that_holds([(gradient_size == 0, Status.CONVERGED_GTOL)], usual)
    return where(status == Status.CONVERGED.value, converged, status)


def _needs_new_model(now: Situation, is_to: dict[Action, Array], proposed: ProposedStep) -> Array:
    monitor, value = now.progress.monitor, now.verification.incumbent.value
    # The model has stopped short of a perturbation, or has gained little more than its check did.
    is_stuck = now.is_perturbed | (
        monitor.decrease(value) < -constants.STUCK_DECREASE * now.secant.change
    )
    # A model that has given no descent direction is of no use for another descent.
    is_broken = (now.progress.status == Status.ROUNDING.value) & ~(proposed.slope < 0)
    descends = is_to[Action.DESCEND_AGAIN] | is_to[Action.MIRROR]
    is_stuck &= is_to[Action.ACCEPT] & ~now.levels_off
    return is_to[Action.RESTART] | is_stuck | (descends & is_broken)


def _carried_out(
    now: Situation,
    is_to: dict[Action, Array],
    final_status: Array,
    step: Array,
    state: Any,
    verification: Verification,
    proposed: ProposedStep,
) -> Verified:
    """Act on the decision. A descent that it starts begins at the incumbent plus `step`."""
    rule, progress, incumbent = now.rule, now.progress, verification.incumbent
    accepts, resumes = is_to[Action.ACCEPT], is_to[Action.RESUME]
    leaves = accepts | resumes  # The verification ends, and the solve goes on.
    n_iter = verification.incumbent_n_iter + accepts.astype(jnp.int32)

    # A descent that the budget has cut short proves nothing.
    is_cut_short = (progress.status == Status.MAX_EVALS.value) & ~now.is_perturbed
    budgets = first_that_holds(
        rule.limits.budget_tests(where(leaves, n_iter, -1), progress.n_evals)
    )
    status = where(is_to[Action.FINISH] & ~is_cut_short, final_status, budgets)
    # If a descent finds a lower point just as it stops, `f` is evaluated there again, so that the
    # stopping rule examines that point as it would any other.
    restarts = _needs_new_model(now, is_to, proposed)
    starts = (status == Status.RUNNING.value) & ~is_to[Action.CONTINUE]
    starts &= progress.done | ~accepts | restarts

    step = lax.stop_gradient(rule.feasible_set.clip_step(incumbent.x, step))
    point = select(resumes, incumbent, state.point)
    x = where(starts & ~accepts, rule.feasible_set.move(incumbent.x, step), point.x)
    monitor, was_premature = progress.monitor, accepts & ~now.levels_off
    monitor = dataclasses.replace(
        monitor,
        resumed_value=where(leaves, now.verification.incumbent.value, monitor.resumed_value),
        premature_stops=monitor.premature_stops + was_premature.astype(jnp.int32),
    )
    # A perturbation against which no rule speaks is at once the start of the descent from it.
    descends = is_to[Action.DESCEND_AGAIN] | is_to[Action.MIRROR] | (now.is_perturbed & ~starts)
    phases = [
        (leaves, Phase.DESCEND),
        (descends, Phase.DESCEND_AGAIN),
        (~starts, verification.phase),
        (restarts, Phase.RESTART),
        (is_to[Action.EXTRAPOLATE], Phase.EXTRAPOLATE),
    ]
    uses_scales = restarts | now.levels_off
    return Verified(
        state=dataclasses.replace(state, point=dataclasses.replace(point, x=x)),
        progress=dataclasses.replace(
            progress,
            status=status,
            n_iter=where(leaves, n_iter, where(starts, 0, progress.n_iter)),
            monitor=monitor,
        ),
        verification=dataclasses.replace(
            verification,
            phase=first_that_holds(phases, Phase.PERTURB),
            first_evaluation=where(starts, progress.n_evals, verification.first_evaluation),
            distances=where(uses_scales, verification.distances, verification.lengths),
        ),
        starts_descent=starts,
        purpose=first_that_holds([(restarts, Purpose.RESTART)], Purpose.JUMP),
    )
