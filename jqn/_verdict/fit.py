"""The verdict on a sum of squares. Where the Jacobian proves a minimiser, no audit is needed."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.control import when
from jqn._backend.orthogonal import triangular_factor
from jqn._backend.reductions import column_norms, max_abs, norm
from jqn._base.numerics import diagonal_matrix, diagonal_of, divide, epsilon, tiny, where
from jqn._base.status import Status, is_success
from jqn._base.tree import pytree
from jqn._curvature.levenberg import Linear
from jqn._regions.region import Region
from jqn._verdict import thresholds as at
from jqn._verdict.protocol import Ending, Memory
from jqn._verdict.smooth import Smooth
from jqn._verdict.watch import Watch


def _has_underflowed(watch: Watch, value: Array) -> Array:
    """Whether `f` has lost digits to underflow before it could fall as far as an exact fit does."""
    eps = epsilon(value)
    return (value < tiny(value) / eps) & (watch.start_value < tiny(value) / eps**2)


@pytree
class Fit(Smooth):
    """Its record is the first `n` steps, the newest on top."""

    least_level = 0.0  # A sum of squares has a natural zero, so `ftol` is relative.

    def remember(self, x: Array, value: Array) -> Memory:
        return super().remember(x, value)._replace(bundle=jnp.zeros((x.size,) * 2, x.dtype))

    def note(self, memory: Memory, region: Region, end: Ending) -> tuple[Memory, Any]:
        memory, measures = super().note(memory, region, end)
        if not self.is_default:
            return memory, (measures, jnp.asarray(False))
        steps = where(end.is_afresh, 0, memory.bundle)
        pushed = jnp.concatenate([lax.stop_gradient(end.pair.s)[None, :], steps[:-1]])
        memory = memory._replace(bundle=where(end.moved & (max_abs(steps[-1]) == 0), pushed, steps))
        known = jnp.isfinite(measures[0])  # A slope that is NaN on a bound needs the audit.
        proven = self._is_proven(*lax.stop_gradient((memory, region, region.usable(end.point))))
        return memory, (measures, known & proven)

    def _is_proven(self, memory: Memory, region: Region, point: Any) -> Array:
        watch, precision, x = memory.watch, self.precision, point.x
        lengths, misfit = column_norms(point.factor), norm(point.projected)
        units = divide(1.0, lengths)
        model = Linear(point.factor[:-1] * units[None, :], point.projected[:-1])
        free, unknown = (
            region.open_part(x, point.grad, jnp.ones_like(x)) != 0,
            region.unknown(point),
        )
        if unknown is not None:
            model = model.among(free, jnp.zeros_like(x))
        # What a step could explain of the residuals, and what the last bits of `x` do to them.
        offset, blur = norm(model.projected), precision.epsilon * jnp.sum(lengths * jnp.abs(x))
        exact = misfit <= at.SCATTER_MARGIN * blur + precision.step_tolerance * norm(
            lengths * precision.least_size * watch.peak
        )
        least, most = precision.offset_tolerance * misfit, at.LARGEST_OFFSET * misfit
        level = offset <= jnp.clip(blur, least, most)

        def holds(_: Array) -> Array:
            step = jnp.abs(units * model.minimiser())
            share = where(
                exact, precision.step_tolerance, jnp.asarray(precision.probe_length, x.dtype)
            )
            short = jnp.all(step <= share * watch.extents(x)) & model.has_full_rank(free)
            # A saddle repels the iteration, so no step can have had much of its way down in it.
            wide = at.SPREAD_MARGIN * jnp.maximum(offset, blur)
            moves = where(
                free[:, None], memory.bundle.T * (lengths * divide(1.0, wide))[:, None], 0
            )
            held = diagonal_matrix(2 * (~free).astype(x.dtype))
            spread = diagonal_of(triangular_factor(jnp.concatenate([moves, held], axis=1)))
            return short & (exact | jnp.all(spread > 1))

        level &= ~_has_underflowed(watch, point.value)
        due = (exact | level) & jnp.isfinite(point.value + point.grad.sum())
        vanishes = (point.value == 0) & (max_abs(point.projected) == 0)
        return when(due, holds, jnp.zeros_like(due)) | vanishes

    def decide(
        self, memory: Memory, measures: Any, end: Ending, found: Array
    ) -> tuple[Memory, Array]:
        measures, proven = measures
        started = found != Status.NONFINITE_START.value
        found = where(proven & started, Status.CONVERGED.value, found)
        memory, status = super().decide(memory, measures, end, found)
        blind = _has_underflowed(memory.watch, end.point.value) & ~proven
        blind &= (max_abs(end.point.projected) > 0) & self.is_default
        judged = is_success(status) | (status == Status.SEARCH_FAILED.value)
        return memory, where(blind & judged, Status.IMPRECISE.value, status)
