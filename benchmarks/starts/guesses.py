"""The starts that people give."""

import numpy as np

STARTS = 100


def single(v: np.ndarray) -> np.ndarray:
    """Rounded to float32, so that both dtypes solve one problem."""
    return v.astype(np.float32).astype(float)


def guesses(truth: np.ndarray, is_offset: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One is all ones. The rest are off by up to 3 times: as they are, rounded to one digit,
    rounded to a power of ten, or with zeros for the offsets."""
    starts, turn = truth * 3 ** rng.uniform(-1, 1, (STARTS, truth.size)), np.arange(STARTS)
    powers = 10 ** np.floor(np.log10(np.abs(starts)))
    starts[1::4] = (np.round(starts / powers) * powers)[1::4]
    starts[2::4] = (np.sign(starts) * 10 ** np.round(np.log10(np.abs(starts))))[2::4]
    starts[(turn % 4 == 3) | (turn % 8 == 2)] *= ~is_offset
    starts[0] = 1
    return single(starts)
