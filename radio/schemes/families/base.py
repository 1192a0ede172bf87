"""The two steps that make a beamforming scheme, built in or a user's."""

from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from radio.arrays import BoolArray, ComplexArray
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import Estimates, StatisticalCsi


class Scheme:
    """The base class of a beamforming scheme. Override `design`, `combine` or both.

    `design` runs once an epoch, on the statistical CSI, and `combine` runs on each block's channel
    estimates. With neither overridden, the scheme is maximum-ratio combining.
    """

    designed_at: ClassVar[Literal["ap", "cpu"]] = "ap"
    """Where `design` runs: at each AP on its own links, or at the CPU on everyone's."""

    def design(self, knowledge: StatisticalCsi, serving: BoolArray) -> Equalizer | None:
        """Return the equalizer of M APs, or None if `combine` needs none.

        `knowledge` is their statistical CSI, and `serving` (M, K) says which AP serves which UE.
        At an AP, M is 1. The equalizer has matrices (M, K, N, N), and may have offsets (M, K, N).
        """
        return None

    def combine(
        self, knowledge: StatisticalCsi, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        """Return one AP's combiners v (B, K, N) for B blocks, from its estimates ĝ (B, K, N).

        The AP's soft estimate of UE k's symbol is then v_kᴴ y. By default v is the equalizer's
        W ĝ or u + T ỹ, and with no equalizer it is ĝ.
        """
        return estimates.channels if equalizer is None else equalizer.apply(estimates)

    @cached_property
    def has_closed_form(self) -> bool:
        """Whether the combiners are affine in the pilots, so that no Monte Carlo is needed."""
        return type(self).combine is Scheme.combine

    def design_alone(self, knowledge: StatisticalCsi) -> Equalizer | None:
        """Return any equalizer, with matrices (K, N, N), that one AP designs from its own links."""
        everyone = np.ones((1, len(knowledge.pilots.assignment)), bool)
        equalizer = self.design(knowledge[None], everyone)
        return None if equalizer is None else equalizer[0]
