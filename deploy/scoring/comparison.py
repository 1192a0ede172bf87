"""Whether measured figures differ from their prediction by more than chance explains."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deploy.scoring.student import two_sided_quantile
from radio.arrays import BoolArray, RealArray, ratio

NOTABLE_GAP = 0.03
_FALSE_ALARM_CHANCE = 1e-5
"""For all figures of one comparison, if their errors were Gaussian. Fading has heavier tails."""


@dataclass(frozen=True)
class Comparison:
    """One figure of each UE, AP or link, as measured and as predicted.

    `error` is the standard error of `measured`, found from the spread between blocks with
    `degrees_of_freedom`. The prediction's own is `prediction_error_ratio` times that. A gap under
    `negligible` is none, however small the figure, and `measured` may be too high by `bias`.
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
        unexplained = gaps - self.bias * (self.measured > self.predicted)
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
