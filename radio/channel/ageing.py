"""How the channel changes between a block's pilots and its data: `channel.doppler_hz`.

A time t after the pilots, a link whose channel was g = ḡ + g̃ has

    g(t) = a(t) ḡ + ρ(t) g̃ + √(1 - ρ(t)²) z        ρ(t) = J₀(2π f_D t)        a(t) = exp(j 2π ν t)

z is a second draw of g̃, one for each block. f_D is the UE's Doppler frequency, and ν the shift of
a geometric LoS. A LoS of unknown phase is part of g̃.

Source: Zheng, Zhang, Björnson and Ai, "Impact of Channel Aging on Cell-Free Massive MIMO Over
Spatially Correlated Channels". docs/explanation/ageing.md adds the turning LoS.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from radio.arrays import ComplexArray, RealArray
from radio.channel.statistics import ApIndex

_ASYMPTOTIC_FROM = 200
"""From this argument on, J₀'s asymptotic form is within 1e-7."""


def bessel_j0(x: RealArray, precision: type = float) -> RealArray:
    """Return J₀(x) for x ≥ 0, with 1 - J₀ in this precision. A node's process has no SciPy.

    1 - J₀(x) is the mean of 2 sin²(x sin θ / 2) over a quarter circle. The midpoint rule is exact
    to rounding once it has somewhat more than x / 4 points.
    """
    near: RealArray = np.minimum(x, _ASYMPTOTIC_FROM).astype(precision)
    largest = float(near.max(initial=0))
    points = math.ceil(largest / 4 + 2 * largest ** (1 / 3)) + 2
    squares = np.zeros_like(near)
    for point in range(points):
        squares += np.sin(near * (math.sin((point + 0.5) * math.pi / 2 / points) / 2)) ** 2
    values: RealArray = 1 - 2 / points * squares.astype(float)
    far = x[x > _ASYMPTOTIC_FROM]
    values[x > _ASYMPTOTIC_FROM] = np.sqrt(2 / np.pi / far) * np.cos(far - np.pi / 4 - 1 / 8 / far)
    return values


class Age(NamedTuple):
    """How far some links have changed: the turn a of each LoS, and the correlation ρ."""

    turn: ComplexArray
    correlation: RealArray

    @property
    def renewal(self) -> RealArray:
        """The factor √(1 - ρ²) on the second draw."""
        factors: RealArray = np.sqrt((1 - self.correlation**2).clip(0))
        return factors


@dataclass(frozen=True)
class Ages:
    """The links' `Age` at each of T instants, as arrays (T, ..., K).

    The axis after the first, where there is one, counts APs. Indexing selects along it.
    """

    turns: ComplexArray
    correlations: RealArray

    def __len__(self) -> int:
        return len(self.turns)

    def __iter__(self) -> Iterator[Age]:
        return map(Age, self.turns, self.correlations)

    def __getitem__(self, aps: ApIndex) -> "Ages":
        return self if self is STILL else Ages(self.turns[:, aps], self.correlations[:, aps])


STILL = Ages(np.ones((1, 1), complex), np.ones((1, 1)))
"""One instant, at which every link is as it was at the pilots."""


@dataclass(frozen=True)
class Ageing:
    """How fast the links change.

    `doppler_hz` is each UE's f_D (K,), and `los_shift_hz` each link's ν (..., K). A channel use
    lasts `use_s`. The leading axis, where there is one, counts APs. Indexing selects along it.
    """

    doppler_hz: RealArray
    los_shift_hz: RealArray
    use_s: float

    def __getitem__(self, aps: ApIndex) -> "Ageing":
        return replace(self, los_shift_hz=self.los_shift_hz[aps])

    def at_instants(self, waits_s: RealArray, uses: RealArray) -> Ages:
        """Return M APs' ages (T, M, K), after each one's wait (M,) and T numbers of uses."""
        times_s = (waits_s + self.use_s * uses[:, None])[..., None]
        return Ages(self.turn(times_s), bessel_j0(2 * np.pi * self.doppler_hz * times_s))

    def turn(self, times_s: RealArray) -> ComplexArray:
        """Return each LoS's a(t), (..., K), at times (..., 1) after the pilots."""
        turns: ComplexArray = np.exp(2j * np.pi * self.los_shift_hz * times_s)
        return turns
