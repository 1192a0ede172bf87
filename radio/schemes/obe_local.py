"""The optimal bilinear equalizer that each AP designs from its own links alone."""

from radio.arrays import BoolArray
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import StatisticalCsi
from radio.schemes.families.local import LocalScheme
from radio.schemes.obe import optimal_bilinear


class LocalObe(LocalScheme):
    """The optimal bilinear equalizer of one AP on its own."""

    def design(self, knowledge: StatisticalCsi, serving: BoolArray) -> Equalizer:
        return optimal_bilinear(knowledge, serving)
