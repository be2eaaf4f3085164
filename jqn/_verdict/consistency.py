"""The check that a supplied gradient belongs to its values, before a success is reported.

A wrong slope opens a gap between the values and what the slopes imply, in proportion to the step.
The error of the trapezoid rule shrinks as its cube, and rounding not at all, so ever shorter probes
tell the three apart. Where the first shows no gap, it is the only one.
"""

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, where
from jqn._base.status import Status, is_success
from jqn._verdict import thresholds as at
from jqn._verdict.audit import Audit
from jqn._verdict.protocol import CHECK, Course, Trial


def shortening(audit: Audit) -> Array:
    """The length of the next probe, as a share of the first."""
    return at.CHECK_SHORTENING ** audit.probes.astype(audit.gap.dtype)


def after_probe(audit: Audit, course: Course, trial: Trial, rounding: Array) -> Audit:
    gap, bend = trial.measured - trial.implied, jnp.abs(trial.slope - course.slope)
    first, last = audit.probes == 0, audit.probes == at.CHECKS - 1
    ratio = divide(gap, audit.gap) / at.CHECK_SHORTENING
    linear = first | ((ratio < at.CHECK_SLACK) & (ratio > 1 / at.CHECK_SLACK))
    share = where(last, jnp.full_like(gap, at.CONVEX_GAP), at.SUSPECT_GAP)
    suspect = linear & (jnp.abs(gap) > share * bend + where(first, rounding, 0))
    suspect &= trial.measured != 0
    return audit._replace(
        stage=where(suspect & ~last, jnp.int32(CHECK), 0),
        probes=audit.probes + 1,
        claim=where(suspect & last, Status.GRADIENT_MISMATCH.value, audit.claim),
        gap=gap,
    )


def withhold(audit: Audit, status: Array, checked: Array, affordable: Array) -> tuple[Audit, Array]:
    """The status once the check has had its say; `checked` if the search was one of its probes."""
    due = ~checked & is_success(status)
    audit = audit._replace(
        stage=where(due, CHECK, audit.stage),
        probes=where(due, 0, audit.probes),
        claim=where(due, status, audit.claim),
    )
    waiting = (audit.stage == CHECK) & affordable
    # A suspicion that the budget leaves open is no success.
    cut_short = checked & (audit.stage == CHECK)
    released = where(cut_short, Status.MAX_EVALS.value, where(checked, audit.claim, status))
    return audit, where(waiting, Status.RUNNING.value, released)
