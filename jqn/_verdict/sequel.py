"""What follows a search of an audit: another probe, a restart, or a status."""

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import where
from jqn._base.status import Status, first_that_holds
from jqn._base.tree import select
from jqn._verdict import thresholds as at
from jqn._verdict.audit import Audit
from jqn._verdict.probing import Findings
from jqn._verdict.protocol import EXPLORE, FAR, PASSED, SETTLED, Ending, Memory
from jqn._verdict.tolerances import Tolerances
from jqn._verdict.watch import Watch


def after_audit(
    rule: Tolerances, memory: Memory, end: Ending, found: Findings
) -> tuple[Watch, Audit, Array, Array, Array]:
    """The watch, the audit, the status, whether to restart, and the roots to restart with."""
    watch, audit, purpose, n = memory.watch, memory.audit, end.course.purpose, end.point.x.size
    searched, explored, doubted = ~end.course.is_probe, purpose == EXPLORE, found.doubted

    # If the search along the gradient finds no way down, the point is smooth or a stall.
    over = searched & (~end.moved | found.in_vain) & ~rule.out_of_evaluations(end.n_evals)
    smooth = (searched & (end.outcome == PASSED)) | (over & audit.is_smooth)
    stalled = over & ~smooth & (found.in_vain | ~doubted)
    converged = (purpose == SETTLED) & rule.is_default
    # Where the steps have met far softer directions than the gradient shows, a model that is stuck,
    # or has been before, is trusted only once a restart has gained nothing.
    stiffness = audit.rise / rule.precision.probe_length**2
    suspect = (~converged | jnp.isfinite(watch.audited_value)) & ~found.in_vain
    smooth &= ~(suspect & (stiffness > at.TAME_RATIO * watch.softest))
    claim = where(converged, jnp.int32(Status.CONVERGED.value), Status.ROUNDING.value)
    claim = where(searched, claim, audit.claim)
    claim = where(found.is_flat & (purpose != FAR), Status.CONVERGED_GTOL.value, claim)

    # Conjugate gradients need about n probes, and twice that in spite of rounding.
    probes = where(searched, 0, audit.probes + 1)
    earned = jnp.minimum(lax.div(end.n_evals - probes, jnp.int32(at.EVALUATIONS_PER_PROBE)), 2 * n)
    allowed = jnp.maximum(
        min(at.MOST_PROBES, n + 2), where(doubted & ~found.in_vain & (n < at.LEAN_FROM), earned, 0)
    )
    finished = explored & ~end.moved & (found.returned | (probes >= allowed))
    exploring = (smooth & ~found.needless) | (explored & ~end.moved & ~finished)
    looking = (purpose == FAR) & ~end.moved & ~found.returned & (probes < at.FAR_PROBES)
    stage = where(exploring, EXPLORE, where(looking, jnp.int32(FAR), 0))

    unsure = finished & ~found.returned & (doubted | found.promising)
    stationary = (smooth & found.needless) | (finished & (~unsure | found.in_vain))
    blur = rule.precision.epsilon * stiffness
    level = jnp.abs(end.point.value).astype(blur.dtype)
    unresolved = blur > jnp.maximum(watch.softest, at.IMPRECISE_SHARE * level)
    status = first_that_holds(
        [
            (purpose == FAR, claim),
            (((finished & ~found.returned) | stalled) & found.lost, Status.UNBOUNDED),
            (
                stationary & unsure & unresolved,
                Status.IMPRECISE,
            ),
            (stationary, claim),
            (stalled, Status.SEARCH_FAILED),
        ]
    )

    # A probe that led somewhere has taught the model, which then needs no restart.
    audited = (searched | explored) & ~exploring
    restart = audited & ~stationary & ~stalled & ~(explored & end.pair.has_curvature(None))
    watch = select(audited, watch.after_audit(end.origin.value, doubted & restart), watch)
    audit = audit._replace(
        stage=stage, probes=where(stage > 0, probes, 0), claim=claim, walk=found.walk
    )
    return watch, audit, status, restart, found.roots
