"""Local partial MMSE combining."""

import numpy as np

from radio.arrays import ComplexArray
from radio.combining.equalizer import Equalizer
from radio.combining.regularized import regularized_combiners
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.schemes.families.local import LocalScheme


class LocalPartialMmse(LocalScheme):
    """Local MMSE over the UEs that the AP serves, as in the textbook."""

    report_kind = "statistics"
    option = "lp_mmse"

    def combine(
        self, knowledge: StatisticalCsi, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        served = True if knowledge.serving is None else knowledge.serving
        powers_w = knowledge.data_powers_w * served
        errors = knowledge.errors
        noise = np.tensordot(powers_w, errors, 1) + np.eye(errors.shape[-1])
        return regularized_combiners(estimates.channels, powers_w, noise)
