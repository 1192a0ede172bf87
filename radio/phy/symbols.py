"""The UEs' data: Gaussian or Gray-mapped square QAM symbols of unit power."""

from functools import cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from radio.arrays import ComplexArray, RealArray
from radio.phy.frame import DIRECTIONS, Direction, Frame
from radio.runtime.generators import BlockGenerator, Purpose

Modulation = Literal["gaussian", "qpsk", "16qam", "64qam"]
BITS_PER_SYMBOL: dict[Modulation, int] = {"gaussian": 0, "qpsk": 2, "16qam": 4, "64qam": 6}

Labels = NDArray[np.uint8]

_NOISE_POINTS = 48
"""So many points of Gauss-Hermite quadrature give the mutual information within 3e-5 bit."""


def _axis(bits: int) -> tuple[Labels, float]:
    """The Gray label of each level on one axis, from the lowest up, and half their spacing."""
    levels = np.arange(2 ** (bits // 2), dtype=np.uint8)
    return levels ^ (levels >> 1), float(np.sqrt(1.5 / (2**bits - 1)))


@cache
def constellation(bits: int) -> ComplexArray:
    """Return the point of each label. Its upper bits choose I, its lower bits Q."""
    gray, unit = _axis(bits)
    amplitudes = (2 * np.argsort(gray) - (len(gray) - 1)) * unit
    points: ComplexArray = (amplitudes[:, None] + 1j * amplitudes).ravel().astype(np.complex64)
    return points


def nearest_labels(symbols: ComplexArray, bits: int) -> Labels:
    """Return the label of the constellation point nearest to each symbol."""
    gray, unit = _axis(bits)
    upper, lower = (
        gray[np.floor(part / (2 * unit) + len(gray) / 2).clip(0, len(gray) - 1).astype(np.intp)]
        for part in (symbols.real, symbols.imag)
    )
    return np.asarray((upper << (bits // 2)) | lower, np.uint8)


def mutual_information(sinr: RealArray, bits: int) -> RealArray:
    """Return the bits that a symbol carries, with all points used alike, in Gaussian noise."""
    gray, unit = _axis(bits)
    levels = 2 * unit * np.arange(len(gray))
    noise, weights = _gauss_hermite()
    # I and Q are independent. The axes are the SINR, the sent level, another level, and the noise.
    gaps = np.sqrt(sinr)[:, None, None, None] * (levels[:, None] - levels)[..., None]
    likelihood_ratios = np.exp(-gaps * (gaps + 2 * noise))
    lost_on_one_axis = np.log2(likelihood_ratios.sum(axis=2)).mean(axis=1) @ weights
    information: RealArray = bits - 2 * lost_on_one_axis
    # Near SINR 0, the difference is rounding alone.
    return information.clip(0, np.log1p(sinr) / np.log(2))


@cache
def _gauss_hermite() -> tuple[RealArray, RealArray]:
    """Points and weights for the mean over a real Gaussian of variance 1/2."""
    points, weights = np.polynomial.hermite.hermgauss(_NOISE_POINTS)
    return points, weights / np.sqrt(np.pi)


class SymbolSource:
    """The symbols of all UEs in one direction. Every process with the seed draws the same."""

    def __init__(
        self, seed: int, direction: Direction, modulation: Modulation, ues: int, frame: Frame
    ) -> None:
        self.bits = BITS_PER_SYMBOL[modulation]
        self._shape = (ues, frame.symbols(direction))
        self._stream = BlockGenerator(seed, Purpose.SYMBOLS, DIRECTIONS.index(direction))

    def labels(self, blocks: range) -> Labels:
        """Return the QAM labels, shape (B, K, τ)."""
        size = self._shape[0] * self._shape[1]
        octets = self._stream.words(blocks, -(-size // 8)).view(np.uint8)
        labels = np.asarray(octets[:, :size] >> (8 - self.bits), np.uint8)
        return labels.reshape(len(blocks), *self._shape)

    def symbols(self, blocks: range) -> ComplexArray:
        """Return the symbols, shape (B, K, τ)."""
        if self.bits:
            return constellation(self.bits).take(self.labels(blocks))
        return self._stream.gaussian(blocks, self._shape)
