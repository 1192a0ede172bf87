"""Local regularized zero-forcing."""

import numpy as np

from radio.arrays import ComplexArray
from radio.combining.equalizer import Equalizer
from radio.combining.regularized import regularized_combiners
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.schemes.families.local import LocalScheme


class LocalRzf(LocalScheme):
    """Local regularized zero-forcing."""

    def combine(
        self, knowledge: StatisticalCsi, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        noise = np.eye(estimates.channels.shape[-1], dtype=complex)
        return regularized_combiners(estimates.channels, knowledge.data_powers_w, noise)
