"""What an allocation of bits is to make as large as it can: `fronthaul.objective`.

A UE's rate is log(1 + SINR), which is its SE but for a factor. See "Objectives" in
docs/explanation/budgets.md.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from radio.arrays import BoolArray, RealArray

ObjectiveName = Literal["sum_se", "fair", "max_min"]
LEAST_RATE = 1e-9
"""A UE with less counts as not served."""
_STEEPNESS: dict[ObjectiveName, int] = {"sum_se": 0, "fair": 1, "max_min": 12}
_LEAST_SLOPE = 1e-9
_DIGITS = 8


class Merit(NamedTuple):
    """What allocations are ranked by, in this order."""

    served: int
    """The number of UEs that are served."""
    value: float
    """The mean, the geometric mean or the least of the rates."""
    mean_rate: float

    def exceeds(self, other: "Merit", margin: float) -> bool:
        """Return whether it serves more UEs, or else has a value that is this share higher."""
        return (self.served, self.value) > (other.served, other.value * (1 + margin))


@dataclass(frozen=True)
class Objective:
    """The mean of the UEs' rates, their geometric mean, or the least of them.

    Serving one more UE comes before each. The last two would be 0 as soon as one UE has no bits, so
    they are taken among the UEs that are served.
    """

    name: ObjectiveName = "sum_se"
    weights: RealArray | None = None
    """Each UE's weight (K,) in a geometric mean, if they are not equal."""

    def merit(self, rates: RealArray) -> Merit:
        """Return the merit of the rates (K,), rounded so that rounding errors decide nothing."""
        is_served = rates > LEAST_RATE
        value = mean = float((rates * is_served).mean())
        if self.name == "sum_se" or not is_served.any():
            return Merit(int(is_served.sum()), _rounded(value), _rounded(mean))
        if self.name == "max_min":
            value = float(rates[is_served].min())
        else:
            weights = self._weights(len(rates))[is_served]
            value = float(np.exp(np.average(np.log(rates[is_served]), weights=weights)))
        return Merit(int(is_served.sum()), _rounded(value), _rounded(mean))

    def slopes(self, rates: RealArray, among: BoolArray | None = None) -> RealArray:
        """Return how much a rise of each UE's rate is worth, (K,), with 1 for the most.

        `max_min` gets a steep power of the rates, so that the next to worst UEs count too. `among`
        marks the UEs whose rates can rise at all.
        """
        if self.name == "sum_se":
            return np.ones(len(rates))
        logs = -_STEEPNESS[self.name] * np.log(rates.clip(LEAST_RATE))
        logs += np.log(self._weights(len(rates)))
        most = logs.max() if among is None or not among.any() else logs[among].max()
        slopes: RealArray = np.exp((logs - most).clip(np.log(_LEAST_SLOPE), 0))
        return slopes

    def joined(self, so_far: RealArray | None, ue: int, rates: RealArray) -> RealArray:
        """Return a score that orders like `Merit.value`, once one more UE has these rates.

        `so_far` is the score of the UEs before it, and the two arrays broadcast.
        """
        is_served = rates > LEAST_RATE
        if self.name == "max_min":
            own = np.where(is_served, rates, np.inf)
            return own if so_far is None else np.minimum(so_far, own)
        own = rates
        if self.name == "fair":
            weight = 1 if self.weights is None else self.weights[ue]
            own = weight * np.log(np.where(is_served, rates, 1))
        return own if so_far is None else so_far + own

    def _weights(self, ues: int) -> RealArray:
        return np.ones(ues) if self.weights is None else self.weights


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}e}")
