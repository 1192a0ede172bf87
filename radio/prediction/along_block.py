"""The SINR at every use of a block in which the channel ages, from a few instants of it.

The mean gain varies no faster than the Doppler frequency f_D, and each power no faster than 2 f_D.
So a polynomial through a few instants gives them at all uses. The SINR itself is not that smooth,
and is formed afterwards. See "The prediction" in docs/explanation/ageing.md.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from radio.arrays import RealArray, power, ratio
from radio.phy.frame import Direction
from radio.prediction.sinr import Prediction, SinrSums

_LOG_TOLERANCE = math.log(1e-9)
"""The polynomial may miss a term by this share of that term's size."""
_FEWEST_INSTANTS = 4


def instant_count(uses: int, cycles_a_use: float) -> int:
    """Return how many instants describe so many uses, at f_D times the duration of a use.

    Over the block a power turns by at most ±x = ±2π f_D × its duration. Its n-th Chebyshev
    coefficient is then of the order (x / 2)ⁿ / n!.
    """
    log_half_turn = math.log(math.pi * cycles_a_use * uses)
    for count in range(_FEWEST_INSTANTS, uses):
        if count * log_half_turn - math.lgamma(count + 1) < _LOG_TOLERANCE:
            return count
    return uses


def instants_of(uses: range, cycles_a_use: float) -> RealArray:
    """Return the instants (T,), in uses after the pilots: Chebyshev points, or else all uses."""
    count = instant_count(len(uses), cycles_a_use)
    if count == len(uses):
        return np.array(uses, float)
    instants: RealArray = np.interp(chebyshev.chebpts2(count), (-1, 1), (uses[0], uses[-1]))
    return instants


def along_the_block(at_instants: Sequence[SinrSums], direction: Direction, uses: int) -> Prediction:
    """Return each UE's SINR and mean gain at each use, (K, τ), from the sums of `instants_of`."""
    gains = _at_each_use(np.array([sums.gains(direction) for sums in at_instants]), uses)
    couplings = [sums.couplings(direction) for sums in at_instants]
    rest = np.array([each.interference.sum(axis=1) + each.noise for each in couplings])
    return Prediction(ratio(power(gains), _at_each_use(rest, uses)).T, gains.T)


def _at_each_use(values: NDArray[Any], uses: int) -> NDArray[Any]:
    """Interpolate from the instants (T, K) to all uses (τ, K)."""
    if (count := len(values)) == uses:
        return values
    known = chebyshev.chebvander(chebyshev.chebpts2(count), count - 1)
    wanted = chebyshev.chebvander(np.linspace(-1, 1, uses), count - 1)
    interpolated: NDArray[Any] = wanted @ np.linalg.solve(known, values)
    return interpolated
