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
    """Return the points of a Gray-mapped square QAM of unit power, by label, shape (2^bits,).

    A label's upper bits choose the real part, and its lower bits the imaginary part. With
    Q = 2^bits points, the levels on each axis are ±1, ±3, ..., ±(√Q - 1) times √(1.5 / (Q - 1)).
    """
    gray, unit = _axis(bits)
    amplitudes = (2 * np.argsort(gray) - (len(gray) - 1)) * unit
    points: ComplexArray = (amplitudes[:, None] + 1j * amplitudes).ravel().astype(np.complex64)
    return points


def nearest_labels(symbols: ComplexArray, bits: int) -> Labels:
    """Return the label of the constellation point nearest to each symbol, in the same shape."""
    gray, unit = _axis(bits)
    upper, lower = (
        gray[np.floor(part / (2 * unit) + len(gray) / 2).clip(0, len(gray) - 1).astype(np.intp)]
        for part in (symbols.real, symbols.imag)
    )
    return np.asarray((upper << (bits // 2)) | lower, np.uint8)


def mutual_information(sinr: RealArray, bits: int) -> RealArray:
    """Return the bits that a QAM symbol carries at each SINR, (K,) in and out.

    The Q = 2^bits points x_i are used equally often, and the noise n is CN(0, 1 / SINR):

        I = log2 Q - Σ_i E{log2 Σ_j exp(-SINR (|x_i - x_j + n|² - |n|²))} / Q

    Source: docs/explanation/mathematics.md, "The SE of a constellation".
    """
    gray, unit = _axis(bits)
    levels = 2 * unit * np.arange(len(gray))
    noise, weights = _gauss_hermite()
    # The real and imaginary parts are independent, so one of them is worked out.
    # The array's axes are the SINR, the sent level, another level, and the noise.
    gaps = np.sqrt(sinr)[:, None, None, None] * (levels[:, None] - levels)[..., None]
    likelihood_ratios = np.exp(-gaps * (gaps + 2 * noise))
    lost_on_one_axis = np.log2(likelihood_ratios.sum(axis=2)).mean(axis=1) @ weights
    information: RealArray = bits - 2 * lost_on_one_axis
    # Near SINR 0, the difference is rounding alone.
    return information.clip(0, np.log1p(sinr) / np.log(2))


def tabulated_information(nats: RealArray, bits: int) -> RealArray:
    """Return `mutual_information` from a table, for ln(1 + SINR) in an array of any shape.

    A noisy estimate of that logarithm may be below 0. The curve goes on there with its slope at 0.
    """
    information: RealArray = np.interp(nats, *_information_table(bits))
    information += nats.clip(max=0) / np.log(2)
    return information


@cache
def _information_table(bits: int) -> tuple[RealArray, RealArray]:
    """Straight lines between these points are within 2e-5 bit. At the last, 64-QAM is full."""
    nats = np.linspace(0, 8, 801)
    return nats, mutual_information(np.expm1(nats), bits)


@cache
def _gauss_hermite() -> tuple[RealArray, RealArray]:
    """Points and weights for the mean over a real Gaussian of variance 1/2."""
    points, weights = np.polynomial.hermite.hermgauss(_NOISE_POINTS)
    return points, weights / np.sqrt(np.pi)


class SymbolSource:
    """Draws the symbols of all UEs in one direction. Every process with the seed gets the same."""

    def __init__(
        self, seed: int, direction: Direction, modulation: Modulation, ues: int, frame: Frame
    ) -> None:
        self.bits = BITS_PER_SYMBOL[modulation]
        self._shape = (ues, frame.symbols(direction))
        self._generator = BlockGenerator(seed, Purpose.SYMBOLS, DIRECTIONS.index(direction))

    def labels(self, blocks: range) -> Labels:
        """Return the QAM labels that the UEs' symbols carry in these blocks, shape (B, K, τ)."""
        size = self._shape[0] * self._shape[1]
        words_per_block = (size + 7) // 8  # Each label takes one of a word's 8 bytes.
        octets = self._generator.words(blocks, words_per_block).view(np.uint8)
        labels = np.asarray(octets[:, :size] >> (8 - self.bits), np.uint8)
        return labels.reshape(len(blocks), *self._shape)

    def symbols(self, blocks: range) -> ComplexArray:
        """Return the unit-power symbols s of these blocks, QAM or CN(0, 1), shape (B, K, τ)."""
        if self.bits:
            return constellation(self.bits).take(self.labels(blocks))
        return self._generator.gaussian(blocks, self._shape)
