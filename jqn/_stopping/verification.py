"""The verification of convergence: it runs the method again, from starts that it chooses.

When a descent stops, its status is tentative, and its point becomes the incumbent.

1. The incumbent is perturbed, and one evaluation shows how `f` curves around it.
2. The method descends from the perturbed point. At a minimiser it comes back. At a saddle, or in a
   valley that rounding had hidden, it does not, and the opposite perturbation is tried too.
3. If doubt remains, the method restarts from the incumbent with a new model.

If any of these finds a lower point, the solve goes on from there. Otherwise the status becomes
final. `decisions.py` has the rules, and `evidence.py` the quantities that they read.

The verification must end, because these four numbers fall in lexicographic order at every
evaluation:

1. the iterations that are left. Every lower point that is accepted counts as one.
2. whether the solve may resume from the incumbent itself. It may do so once, since it cannot pause
   again before it has taken a step, nor level off again before `f` has fallen.
3. the phases that are left for the incumbent. Its `Counts` only rise, and `constants.py` bounds
   the shortenings, the descents and the restarts among them.
4. the evaluations that are left to the phase, which `Situation.is_out_of_evaluations` bounds.

Beside that argument, every solve and every `step` has a limit on its evaluations.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import asymmetric_vector, where
from jqn._base.status import Status, first_that_holds
from jqn._base.step import Purpose
from jqn._base.tree import select, zeros
from jqn._stopping import constants, decisions, evidence
from jqn._stopping.decisions import Action, Decision, Situation
from jqn._stopping.monitor import Progress
from jqn._stopping.phases import Phase, Verification
from jqn._stopping.rule import PAUSED, ProposedStep, StoppingRule
from jqn._xla.control import branch, one_of
from jqn._xla.reductions import totals


class Verified(NamedTuple):
    state: Any  # the method's, with the point from which it goes on
    progress: Progress  # A status other than `RUNNING` is final.
    verification: Verification
    starts_descent: Array  # The method must evaluate `f` at its point before it takes a step.
    purpose: Array  # of that evaluation


class _Scales(NamedTuple):
    """The lengths by which the incumbent may be perturbed."""

    extent: Array  # the size of its largest parameter
    longest: Array  # No parameter is perturbed by more.
    generous: Array  # A parameter that tends to zero takes this from its past, or from the others.
    own: Array  # by the present size of each parameter


def verify(
    rule: StoppingRule,
    state: Any,
    progress: Progress,
    verification: Verification,
    proposed: ProposedStep,
) -> Verified:
    """Call this when a descent has stopped, and after each search of an active verification."""
    verification = _with_incumbent(verification, state.point, progress, proposed)
    is_perturbed, eps = verification.is_in(Phase.PERTURB), rule.epsilon
    # The verification only chooses points, so no derivative passes through what it looks at.
    seen = lax.stop_gradient((state, progress, verification, proposed))
    incumbent, monitor, next_step = seen[2].incumbent, seen[1].monitor, seen[3].direction

    sizes, share = monitor.strict_sizes(incumbent.x, eps), constants.local_share(eps)
    gradient = rule.feasible_set.projected_gradient(incumbent.x, incumbent.grad)
    extent, gradient_size = totals([], [sizes, jnp.abs(gradient)])
    longest = share * where(extent > 0, extent, 1)
    generous = where(sizes > 0, share * sizes, jnp.minimum(longest, share))
    scales = _Scales(extent, longest, generous, share * jnp.abs(incumbent.x))

    points, counts = (incumbent, seen[0].point), verification.counts
    secant, responses = evidence.secant_between(
        rule, monitor, points, next_step, seen[2].lengths, longest
    )
    measure = functools.partial(
        evidence.local_curvature, rule, monitor, incumbent.value, secant, counts.shortenings
    )
    curvature = branch(is_perturbed, measure, seen[2].curvature)
    recovery = rule.recovery_step(seen[1], incumbent, counts.restarts)
    now = Situation(
        rule=rule,
        state=seen[0],
        progress=seen[1],
        verification=dataclasses.replace(seen[2], curvature=curvature),
        secant=secant,
        extent=extent,
        has_insensitive=recovery is not None and (recovery != 0).any(),
    )
    decision, phase = _decision(now, was_proportional=verification.curvature.is_proportional)
    lengths, balanced_lengths = _next_lengths(now, decision, scales, responses, next_step)
    step = lengths * _next_shares(now, decision)

    # A lower value where `f` is far from quadratic does not show which way to go on. The
    # verification continues, but with the lowest point as its incumbent.
    n_iter = verification.incumbent_n_iter
    is_better = is_perturbed & curvature.is_nonquadratic & now.is_lower()
    is_better &= ~now.has_met_tolerance() & ~now.is_on_a_kink()
    is_better &= ~rule.limits.out_of_iterations(n_iter + 1)
    incumbent, n_iter = select(
        is_better, (state.point, n_iter + 1), (verification.incumbent, n_iter)
    )
    verification = dataclasses.replace(
        verification,
        phase=phase,
        incumbent=incumbent,
        incumbent_n_iter=n_iter,
        lengths=lengths,
        balanced_lengths=balanced_lengths,
        curvature=curvature,
        counts=decision.counts,
    )
    free_part = rule.feasible_set.free_part(incumbent.x, incumbent.grad, step)
    step = where(decision.is_to(Action.EXTRAPOLATE), step, free_part)
    step = where(decision.is_to(Action.ACCEPT, Action.RESUME), 0, step)
    step = where(decision.is_to(Action.RESTART), 0 if recovery is None else recovery, step)
    decision = decision._replace(status=_final_status(rule, decision.status, gradient_size))
    return _carried_out(rule, state, progress, verification, decision, step, proposed)


def _with_incumbent(
    verification: Verification, point: Any, progress: Progress, proposed: ProposedStep
) -> Verification:
    """If a descent has just stopped, its point becomes the incumbent."""
    begun = dataclasses.replace(
        verification,
        incumbent=point,
        incumbent_n_iter=progress.n_iter,
        tentative_status=progress.status,
        prediction=-proposed.slope,
        counts=zeros(verification.counts),
    )
    return select(verification.is_active, verification, begun)


def _decision(now: Situation, was_proportional: Array) -> tuple[Decision, Array]:
    """What the rules of the phase decide, and that phase.

    A perturbation against which no rule speaks is at once the start of the descent from it.
    """
    verification = now.verification
    is_perturbed = verification.is_in(Phase.PERTURB)
    undecided = Decision(jnp.int32(Action.CONTINUE.value), now.tentative, verification.counts)
    perturbed = branch(
        is_perturbed, lambda _: decisions.after_perturbation(now, was_proportional), undecided
    )
    descends = is_perturbed & perturbed.is_to(Action.CONTINUE)
    phase = where(descends, Phase.DESCEND_AGAIN.value, verification.phase)
    by_phase = [
        decisions.after_descent,
        lambda _: perturbed,
        decisions.while_descending_again,
        decisions.while_restarting,
    ]
    if now.rule.limits.is_default:  # With a tolerance, no descent stops for levelling off.
        by_phase.append(decisions.while_extrapolating)
    decision = one_of(phase, [functools.partial(rules, now) for rules in by_phase])
    resumes = (now.tentative == PAUSED) & decision.is_to(Action.FINISH)
    return decision._replace(action=where(resumes, Action.RESUME.value, decision.action)), phase


def _next_lengths(
    now: Situation, decision: Decision, scales: _Scales, responses: Array, next_step: Array
) -> tuple[Array, Array]:
    """The lengths of the next perturbation, and those at which all parameters weigh alike."""
    verification, lengths = now.verification, now.verification.lengths
    alike = now.secant.typical_weight(responses.size) / responses
    balanced = where((alike < jnp.inf) & ~verification.curvature.is_nonquadratic, alike, lengths)
    balanced = where(verification.is_in(Phase.PERTURB), balanced, verification.balanced_lengths)

    weights = evidence.weights_of_small_parameters(verification.incumbent.x, lengths, responses)
    shorter = where(weights > now.range_of_values(), scales.own, lengths) / constants.SHORTENING
    wider = jnp.maximum(jnp.fmin(alike, scales.longest), lengths)
    # A parameter that the next step would hardly change has its own size, however small.
    has_settled = jnp.abs(next_step) * constants.local_share(now.rule.epsilon) ** 0.5 < scales.own
    choices = [
        (decision.is_to(Action.SHORTEN), jnp.minimum(shorter, scales.generous)),
        (decision.is_to(Action.WIDEN), wider),
        (verification.is_in(Phase.DESCEND), where(has_settled, scales.own, scales.generous)),
        (decision.is_to(Action.EXTRAPOLATE), now.progress.extrapolation * next_step),
    ]
    for is_chosen, chosen in choices:  # The last that holds is taken.
        lengths = where(is_chosen, chosen, lengths)
    return lengths, balanced


def _next_shares(now: Situation, decision: Decision) -> Array:
    """The next perturbation, as a share of its length in each parameter."""
    verification, lengths = now.verification, now.verification.lengths
    # A model learns the way back from one perturbation, so each must have another direction.
    seed = verification.incumbent_n_iter + decision.counts.starts * lengths.size
    shares = where(decision.is_to(Action.EXTRAPOLATE), 1, asymmetric_vector(lengths, seed))
    largest = where(decision.is_to(Action.MIRROR), now.secant.largest_share, 1)
    opposite = (verification.incumbent.x - now.state.point.x) / (lengths * largest)
    return where(decision.is_to(Action.SHORTEN, Action.MIRROR), opposite, shares)


def _final_status(rule: StoppingRule, status: Array, gradient_size: Array) -> Array:
    """`CONVERGED` is reserved for the default rule, and a gradient of zero meets any `gtol`."""
    usual = Status.CONVERGED if rule.limits.is_default else Status.ROUNDING
    converged = first_that_holds([(gradient_size == 0, Status.CONVERGED_GTOL)], usual)
    return where(status == Status.CONVERGED.value, converged, status)


def _carried_out(
    rule: StoppingRule,
    state: Any,
    progress: Progress,
    verification: Verification,
    decision: Decision,
    step: Array,
    proposed: ProposedStep,
) -> Verified:
    """Act on the `decision`. A descent that it starts begins at the incumbent plus `step`."""
    incumbent, monitor = verification.incumbent, progress.monitor
    accepts, resumes = decision.is_to(Action.ACCEPT), decision.is_to(Action.RESUME)
    leaves = accepts | resumes  # The verification ends, and the solve goes on.
    n_iter = verification.incumbent_n_iter + accepts.astype(jnp.int32)

    # A descent that the budget has cut short proves nothing.
    is_cut_short = (progress.status == Status.MAX_EVALS.value) & ~verification.is_in(Phase.PERTURB)
    budgets = first_that_holds(
        rule.limits.budget_tests(where(leaves, n_iter, -1), progress.n_evals)
    )
    status = where(decision.is_to(Action.FINISH) & ~is_cut_short, decision.status, budgets)
    # If a descent finds a lower point just as it stops, `f` is evaluated there again, so that the
    # stopping rule examines that point as it would any other.
    starts = (status == Status.RUNNING.value) & ~decision.is_to(Action.CONTINUE)
    starts &= progress.done | ~accepts

    step = lax.stop_gradient(rule.feasible_set.clip_step(incumbent.x, step))
    point = select(resumes, incumbent, state.point)
    x = where(starts & ~accepts, rule.feasible_set.move(incumbent.x, step), point.x)
    was_premature = accepts & ~verification.is_in(Phase.EXTRAPOLATE)
    monitor = dataclasses.replace(
        monitor,
        resumed_value=where(leaves, lax.stop_gradient(incumbent.value), monitor.resumed_value),
        premature_stops=monitor.premature_stops + was_premature.astype(jnp.int32),
    )

    # A model that has given no descent direction is of no use for another descent.
    descends = decision.is_to(Action.DESCEND_AGAIN, Action.MIRROR)
    is_broken = (progress.status == Status.ROUNDING.value) & ~(proposed.slope < 0)
    is_restart = decision.is_to(Action.RESTART)
    restarts = is_restart | (descends & is_broken)
    phases = [
        (leaves, Phase.DESCEND),
        (~starts, verification.phase),
        (descends, Phase.DESCEND_AGAIN),
        (restarts, Phase.RESTART),
        (decision.is_to(Action.EXTRAPOLATE), Phase.EXTRAPOLATE),
    ]
    counts = verification.counts._replace(
        starts=verification.counts.starts + starts.astype(jnp.int32),
        restarts=verification.counts.restarts + is_restart.astype(jnp.int32),
    )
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
            distances=where(restarts, verification.balanced_lengths, step),
            counts=counts,
        ),
        starts_descent=starts,
        purpose=first_that_holds([(restarts, Purpose.RESTART)], Purpose.JUMP),
    )
