"""The two steps that make a beamforming scheme, built in or a user's."""

from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from radio.arrays import BoolArray, ComplexArray
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import Estimates, StatisticalCsi


class Scheme:
    """A design step, once an epoch, and an apply step, once a block. Override either or both."""

    designed_at: ClassVar[Literal["ap", "cpu"]] = "ap"
    """Where `design` runs: at each AP on its own links, or at the CPU on everyone's."""

    def design(self, knowledge: StatisticalCsi, serving: BoolArray) -> Equalizer | None:
        """Return the equalizer of M APs, or None if `combine` needs none.

        `serving` (M, K) says which AP serves which UE. At an AP, M is 1.
        """
        return None

    def combine(
        self, knowledge: StatisticalCsi, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        """Return one AP's combiners v for B blocks, shape (B, K, N)."""
        return estimates.channels if equalizer is None else equalizer.apply(estimates)

    @cached_property
    def has_closed_form(self) -> bool:
        """Whether the combiners are affine in the pilots, so that no Monte Carlo is needed."""
        return type(self).combine is Scheme.combine

    def design_alone(self, knowledge: StatisticalCsi) -> Equalizer | None:
        """Return the equalizer that one AP designs from its own links."""
        everyone = np.ones((1, len(knowledge.pilots.assignment)), bool)
        equalizer = self.design(knowledge[None], everyone)
        return None if equalizer is None else equalizer[0]
