"""A line search for each independent block, all at once.

Among thousands of curves, a step that suits most ruins some, and the total does not show it. So
each block is judged by its own residuals. It shortens its own step, and has a damping of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, epsilon, where
from jqn._methods.large_fits import damping as dampings
from jqn._methods.large_fits.objective import Linearisation
from jqn._methods.large_fits.schur import Structure
from jqn._methods.large_fits.tiles import add_up, take
from jqn._xla.control import while_loop

# A poor step is shortened by this factor up to so many times, and then it is dropped.
_SHORTENING, _MOST_SHORTENINGS = 0.4, 3
# A step is poor if it achieves less than this share of the decrease that the model predicted.
_POOR_FIT = 0.5
_MAJOR_SHARE = 0.1  # A block with more of the residuals is no small part of the fit.


class Searched(NamedTuple):
    """Each field has an entry for each parameter."""

    step: Array
    is_shortened: Array
    own_damping: Array


class _Trial(NamedTuple):
    lengths: Array  # for each block, as a share of its step
    fits: Array
    is_poor: Array
    baseline: Array  # the cost of each block if only the shared parameters move
    n_trials: Array


def searched(at: Linearisation, step: Array, scales: Array, own_damping: Array) -> Searched:
    structure: Structure = at.jacobian.structure
    tiling, blocks = structure.tiling, structure.block_columns

    def by_parameter(values: Array, shared: float) -> Array:
        spread = jnp.broadcast_to(values[:, None], blocks.shape)
        return jnp.full_like(step, shared).at[blocks].set(spread, mode="drop")

    def costs(lengths: Array) -> Array:
        return structure.block_costs(at.residuals_after(by_parameter(lengths, 1) * step))

    terms, size = tiling.scaled(at.jacobian.tiles, step), blocks.shape[1]
    own, before = terms[:, :, :size].sum(axis=2), terms[:, :, size:].sum(axis=2)
    before += take(at.residuals, tiling.rows)
    slopes, curvatures, linear = map(structure.sums_by_block, (own * before, own**2, before**2 / 2))

    def judged(lengths: Array, found: Array, baseline: Array, n_trials: Array) -> _Trial:
        predicted = lengths * (slopes + lengths * curvatures / 2)
        is_visible = ~(found - baseline - predicted <= epsilon(step) ** 0.5 * baseline)
        fits = where(is_visible, divide(found - baseline, predicted, 1.0), 1)
        is_poor = is_visible & (predicted < 0) & ~(fits >= _POOR_FIT) & jnp.isfinite(baseline)
        return _Trial(lengths, fits, is_poor, baseline, n_trials)

    def next_trial(old: _Trial) -> _Trial:
        """The first takes the true baseline, as the shared parameters may have caused a miss."""
        is_first, shorter = old.n_trials == 0, where(old.is_poor, _SHORTENING, 1) * old.lengths
        found = costs(where(is_first, 0, shorter))
        lengths, found, baseline = (
            where(is_first, *each)
            for each in ((old.lengths, shorter), (whole, found), (found, old.baseline))
        )
        return judged(lengths, found, baseline, old.n_trials + 1)

    def goes_on(trial: _Trial) -> Array:
        return trial.is_poor.any() & (trial.n_trials <= _MOST_SHORTENINGS)

    whole = costs(ones := jnp.ones_like(slopes))
    first = judged(ones, whole, linear, jnp.int32(0))
    last = while_loop(goes_on, next_trial, first, _MOST_SHORTENINGS + 1)
    lengths = where(last.is_poor, 0, last.lengths)
    factors = 1 / where(last.is_poor, _SHORTENING * last.lengths, last.lengths)
    factors = where(
        lengths < 1, factors, dampings.factor_for(jnp.clip(jnp.nan_to_num(last.fits), _POOR_FIT, 1))
    )
    along = divide(-slopes, jnp.sum(take(scales * step, blocks) ** 2, axis=1))
    own_damping = dampings.changed(own_damping, by_parameter(factors, 0), by_parameter(along, 0))
    lengths = by_parameter(lengths, 1)
    return Searched(lengths * step, lengths < 1, own_damping)


def is_shared(at: Linearisation, like: Array) -> Array:
    """For each parameter: it is in no block, or in one that holds much of the whole fit."""
    everywhere = jnp.ones_like(like)
    if not at.jacobian.has_blocks:
        return everywhere
    blocks, tiles = at.jacobian.structure.block_columns, at.jacobian.structure.tile_blocks
    is_major = add_up(jnp.ones_like(tiles), tiles, len(blocks)) > int(_MAJOR_SHARE * len(tiles))
    return everywhere.at[blocks].set(jnp.broadcast_to(is_major[:, None], blocks.shape), mode="drop")
