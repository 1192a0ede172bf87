"""The power that the APs radiate, measured on their antennas' samples."""

import numpy as np

from radio.arrays import RealArray


class PowerMeter:
    """Running sums over the blocks of one span, for each AP."""

    def __init__(self) -> None:
        self.blocks = 0
        self.total: RealArray = np.zeros(1)
        self._squares: RealArray = np.zeros(1)

    def add(self, powers_w: RealArray) -> None:
        """Add each AP's mean power in B blocks, (B, M). NaN stands for one that is not known."""
        self.blocks += len(powers_w)
        with np.errstate(over="ignore"):
            self.total = self.total + powers_w.sum(axis=0)
            self._squares = self._squares + (powers_w**2).sum(axis=0)

    @property
    def variance_of_total(self) -> RealArray:
        """From the spread between the blocks, which are independent."""
        with np.errstate(over="ignore", invalid="ignore"):
            spread = (self._squares - self.total**2 / self.blocks).clip(0)
        variance: RealArray = spread * self.blocks / max(1, self.blocks - 1)
        return variance
