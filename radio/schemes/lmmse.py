"""Local MMSE and regularized zero-forcing, which an AP forms from each block's estimates."""

from radio.arrays import ComplexArray
from radio.combining.equalizer import Equalizer
from radio.combining.regularized import regularized_combiners
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.schemes.families.local import LocalScheme


class LocalMmse(LocalScheme):
    """Local MMSE combining."""

    def combine(
        self, knowledge: StatisticalCsi, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        powers_w = knowledge.data_powers_w
        return regularized_combiners(estimates.channels, powers_w, knowledge.error_and_noise)
