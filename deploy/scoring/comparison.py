"""Whether measured figures differ from their prediction by more than chance explains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from radio.arrays import BoolArray, RealArray, ratio

NOTABLE_GAP = 0.03
_FALSE_ALARM_CHANCE = 1e-5
"""For all figures of one comparison, if their errors were Gaussian. Fading has heavier tails."""
_MOST_DEGREES = 10_000
"""More change a quantile by under 0.1%, and each takes time."""


@dataclass(frozen=True)
class Comparison:
    """One figure of each UE, AP or link, as measured and as predicted.

    `error` is the standard error of `measured`, found from the spread between blocks with
    `degrees_of_freedom`. The prediction's own is `prediction_error_ratio` times that. A gap under
    `negligible` is none, however small the figure, and `measured` may be too high by `bias`.
    If it `errs_both_ways`, it may also be too low by that.
    """

    figure: str
    owner: Callable[[int], str]
    unit: str
    measured: RealArray
    predicted: RealArray
    error: RealArray | None = None
    degrees_of_freedom: int = 1
    prediction_error_ratio: float = 0.0
    negligible: float = 0.0
    bias: float = 0.0
    errs_both_ways: bool = False

    def worst_gap(self) -> str | None:
        """Name the largest gap that is notable and beyond chance, or else such a gap on average."""
        return self._largest_gap() or self._averaged()._largest_gap()

    def _averaged(self) -> "Comparison":
        """However the errors are correlated, that of the mean is at most their mean."""
        return replace(
            self,
            owner=lambda _: "all on average",
            measured=self.measured.mean(keepdims=True),
            predicted=self.predicted.mean(keepdims=True),
            error=None if self.error is None else self.error.mean(keepdims=True),
        )

    def _largest_gap(self) -> str | None:
        gaps = np.abs(self.measured - self.predicted)
        is_notable = gaps > np.maximum(NOTABLE_GAP * self.predicted, self.negligible)
        unexplained = gaps - self.bias * (self.errs_both_ways | (self.measured > self.predicted))
        differs = self._is_beyond_chance(unexplained * is_notable)
        if not differs.any():
            return None
        worst = int((gaps * differs).argmax())
        margin = "" if self.error is None else f" ± {self.error[worst]:.2g}"
        others = f", with such a gap for {differs.sum() - 1} more" if differs.sum() > 1 else ""
        return (
            f"the {self.figure} of {self.owner(worst)} is {self.measured[worst]:.4g}{margin} "
            f"{self.unit} against a predicted {self.predicted[worst]:.4g}{others}"
        )

    def _is_beyond_chance(self, gaps: RealArray) -> BoolArray:
        if self.error is None:
            return gaps > 0
        error = self.error * np.hypot(1, self.prediction_error_ratio) * self._skew_allowance()
        threshold = two_sided_quantile(_FALSE_ALARM_CHANCE / len(gaps), self.degrees_of_freedom)
        is_beyond: BoolArray = gaps > threshold * error
        return is_beyond

    def _skew_allowance(self) -> RealArray:
        """A run that misses the rare large blocks has both too low a mean and too low an error.

        So where it falls short, the error is taken as a share, and the gap between logarithms.
        """
        factor = ratio(self.predicted, self.measured).clip(1 + 1e-9)
        allowance: RealArray = (factor - 1) / np.log(factor)
        return allowance


@cache
def two_sided_quantile(chance_beyond: float, degrees_of_freedom: int) -> float:
    """Return the t for which |T| exceeds t with this chance, under Student's t distribution.

    SciPy's version is slow to load, and can hang under a tight `ulimit -v`.
    """
    freedom = min(degrees_of_freedom, _MOST_DEGREES)
    low = 0.0
    high = math.pi / 2
    for _ in range(60):
        middle = (low + high) / 2
        is_short = _probability_within(middle, freedom) < 1 - chance_beyond
        low, high = (middle, high) if is_short else (low, middle)
    return math.sqrt(freedom) * math.tan(low)


def _probability_within(angle: float, freedom: int) -> float:
    """Return P(|T| ≤ √ν tan θ), a finite series in cos θ for whole ν."""
    odd = freedom % 2
    cosine = math.cos(angle)
    total = 0.0
    term = cosine**odd
    for power in range(odd, freedom - 1, 2):
        total += term
        term *= cosine**2 * (power + 1) / (power + 2)
    total *= math.sin(angle)
    return 2 / math.pi * (angle + total) if odd else total
