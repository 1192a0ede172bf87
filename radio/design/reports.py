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
    """The AP's ḡ and R and its estimator's A, from which the CPU designs the combiners."""

    estimator: ComplexArray

    def csi(self, interface: AirInterface) -> StatisticalCsi:
        """Return what the APs know, as the CPU has it."""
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
    """The moments of combiners that the AP forms on its own, and its links' gains β."""

    gains: RealArray

    def check(self) -> None:
        """Raise ValueError unless these can be moments."""
        if min(self.gains.min(), self.variance.min(), self.norm.min()) < 0:
            raise ValueError("a gain, variance or norm is negative")


Report = StatisticsReport | MomentsReport
REPORTS: dict[str, type[Report]] = {"statistics": StatisticsReport, "moments": MomentsReport}
