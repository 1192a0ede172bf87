"""What an AP reports to the CPU, once an epoch. `stacked` joins the reports of several."""

from dataclasses import dataclass

from radio.arrays import ComplexArray, RealArray
from radio.channel.covariance import repair_covariance
from radio.channel.statistics import LinkStatistics
from radio.phy.estimators import StatisticalCsi
from radio.phy.interface import AirInterface
from radio.prediction.moments import Moments


@dataclass(frozen=True)
class StatisticsReport(LinkStatistics):
    """An AP's statistical CSI, from which the CPU designs the combiners.

    It has the means ḡ (K, N), the covariances R (K, N, N) and the estimator's A (K, N, N). Stacked
    reports have a first axis of M APs.
    """

    estimator: ComplexArray

    def csi(self, interface: AirInterface) -> StatisticalCsi:
        """Return the APs' statistical CSI: this report, with the interface's pilots and powers."""
        parts = LinkStatistics(self.mean, self.covariance)
        links = parts.with_phase(unknown=interface.unknown_phase)
        return StatisticalCsi(links, self.estimator, interface.pilots, interface.data_powers_w)

    def check(self) -> None:
        """Raise ValueError unless each R of one AP is a covariance, and undo its rounding."""
        try:
            repair_covariance(self.covariance[None])
        except ValueError as error:
            raise ValueError(f"a covariance {error}") from None


@dataclass(frozen=True)
class MomentsReport(Moments):
    """The moments of combiners that the AP forms on its own, and its links' gains β (K,)."""

    gains: RealArray

    def check(self) -> None:
        """Raise ValueError unless these can be moments."""
        if min(self.gains.min(), self.variance.min(), self.norm.min()) < 0:
            raise ValueError("a gain, variance or norm is negative")


Report = StatisticsReport | MomentsReport
REPORTS: dict[str, type[Report]] = {"statistics": StatisticsReport, "moments": MomentsReport}
