"""The baseband processor: where an AP estimates its channels and applies its own matrices W."""

from collections.abc import Mapping
from dataclasses import dataclass

from radio.arrays import ComplexArray, IntArray
from radio.combining.equalizer import Equalizer
from radio.combining.stage import CombiningStage, LocalCombiners, StageConfig
from radio.phy.estimators import StatisticalCsi
from radio.phy.interface import AirInterface
from radio.phy.symbols import BITS_PER_SYMBOL, constellation
from radio.schemes.families.network import NetworkScheme


@dataclass(frozen=True)
class BasebandProcessor:
    """A node's signal processing in one direction, with all that stays fixed in an epoch.

    A hub has no antennas, and so has neither `csi` nor an `equalizer`.
    """

    scheme: NetworkScheme
    interface: AirInterface
    stage_config: StageConfig
    csi: StatisticalCsi | None = None
    equalizer: Equalizer | None = None
    """This AP's matrices W_mk, (K, N, N), if the scheme has any."""

    def form_combiners(self, pilots: ComplexArray | None) -> LocalCombiners | None:
        """Estimate the channels of B blocks from their pilots (B, N, τ_p), and form the combiners.

        For OBE the combiners are v_mk = W_mk ĝ_mk, (B, K, N). They are formed in double precision,
        because W can be badly scaled. The estimates ĝ never leave the AP. A node that has received
        no pilots has no combiners.
        """
        if self.csi is None or pilots is None:
            return None
        despread = self.interface.pilots.despread(pilots)
        estimates = self.csi.estimate(despread)
        # Unless the scheme has a `combine` of its own, this is `self.equalizer.apply(estimates)`.
        combiners = self.scheme.combine(self.csi, self.equalizer, estimates)
        return LocalCombiners(self.csi, estimates, combiners)

    def combining_stage(
        self, local: LocalCombiners | None, covariances: Mapping[int, ComplexArray]
    ) -> CombiningStage:
        """Return the node's linear step: its combiners, and what it does to its children's rows.

        Any fusion weights, or in the downlink the precoders' scales η, are multiplied in here.
        """
        return self.scheme.combining_stage(self.stage_config, local, covariances)

    def modulate(self, labels: IntArray) -> ComplexArray:
        """Return the symbols that QAM labels stand for, in the labels' shape."""
        return constellation(BITS_PER_SYMBOL[self.interface.modulation]).take(labels)
