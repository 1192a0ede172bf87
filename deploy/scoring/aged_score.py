"""Measured SE in blocks whose channel ages, so that each data use has a gain of its own.

See "Measured SE" in docs/explanation/ageing.md.
"""

import math
from typing import NamedTuple

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, power, ratio
from radio.phy.symbols import tabulated_information

GROUPS = 61
"""Block b belongs to group b mod this. A prime spreads any regular pattern of loss evenly."""
FEWEST_BLOCKS = 3
"""With fewer, leaving one block out leaves no spread between blocks."""
_RUNS_IN_A_CYCLE = 512
"""A long block is measured in so many runs of uses, or so many in each Doppler cycle."""
_FEWEST_SAMPLES = 8
"""With few blocks, neighbouring uses are pooled until each gain has so many symbols."""


class _Totals(NamedTuple):
    """Sums over blocks of the bits in a symbol, Gaussian and QAM, and the first's variance."""

    bits: RealArray
    """(2, K)"""
    variance: RealArray
    """(K,)"""


class AgedScore:
    """Measures each UE's use-and-then-forget SINR at each use, with no help from the prediction.

    With c = Σ r s*, e = Σ |r|² and q = Σ |s|² over n symbols of one use,

        ln(1 + SINR) = ln(q e / (q e - |c|²)) - 1 / (n - 1)

    The last term is the exact bias for Gaussian signals. A jackknife over groups of blocks takes
    off what fading adds to that bias, and gives the standard error, however the uses of a block
    are correlated. It has the methods of `Score`. `cycles` are the block's, at the largest Doppler
    frequency.
    """

    def __init__(
        self, ues: int, uses: int, data_share: float, bits_per_symbol: int, cycles: float = 1
    ) -> None:
        self._cycles = cycles
        self._runs = math.ceil(_RUNS_IN_A_CYCLE * max(1, cycles))
        self._ues = ues
        self._uses = uses
        self._data_share = data_share
        self._bits_per_symbol = bits_per_symbol
        self._blocks = 0
        self._closed = _Totals(np.zeros((2, ues)), np.zeros(ues))
        self._sums: dict[int, RealArray] = {}
        """For each group, (Re c, Im c, e, q) of each UE and run, (4, K, runs)."""
        self._counts: dict[int, IntArray] = {}
        """For each group, its blocks and those of them that arrived."""

    def emptied(self) -> "AgedScore":
        """Return a score of the same kind that has no blocks."""
        return AgedScore(
            self._ues, self._uses, self._data_share, self._bits_per_symbol, self._cycles
        )

    def add(
        self,
        sent: ComplexArray,
        received: ComplexArray,
        arrived: BoolArray,
        chances: RealArray,
        first_block: int = 0,
    ) -> None:
        """Add consecutive blocks of symbols, each (B, K, τ). The groups stand in for `chances`."""
        self._blocks += len(sent)
        for row, has_arrived in enumerate(arrived.tolist()):
            s = sent[row].astype(complex)
            r = received[row].astype(complex)
            cross = r * s.conj()
            values = np.array([cross.real, cross.imag, power(r), power(s)])
            group = (first_block + row) % GROUPS
            sums = _pooled(values, self._runs) * has_arrived
            self._sums[group] = self._sums.get(group, 0) + sums
            self._counts[group] = self._counts.get(group, 0) + np.array([1, has_arrived])

    def close(self) -> None:
        """Keep the figures so far, and free the groups. Further blocks are measured apart."""
        self._closed = self._totals()
        self._sums = {}
        self._counts = {}

    def spectral_efficiency(self, *, debias: bool = True) -> tuple[RealArray, RealArray]:
        """Return each UE's SE in bit/s/Hz and its standard error. It is always debiased."""
        bits, variance = self._totals()
        scale = self._data_share / self._blocks
        return scale * bits[0], scale * np.sqrt(variance)

    def with_constellation(self, efficiency: RealArray, bits: int) -> RealArray:
        """Return what QAM carries at the measured SINR of each use."""
        carried: RealArray = self._data_share / self._blocks * self._totals().bits[1].clip(0)
        return carried

    def _totals(self) -> _Totals:
        """Return the closed totals, and those of the open groups by the jackknife.

        Leaving out a group of m of the n blocks lowers the total by its share. The shares add up to
        a total without the bias, whose variance is the mean of (share - m total / n)² n² / m (n-m).
        """
        if not self._sums:
            return self._closed
        groups = sorted(self._sums)
        sizes, arrivals = np.transpose([self._counts[group] for group in groups])
        blocks = sizes.sum()
        arrived = arrivals.sum()
        runs = max(1, self._uses // math.ceil(_FEWEST_SAMPLES / max(1, arrived - 1)))
        each_group = [_pooled(self._sums[group], runs) for group in groups]
        lengths = _pooled(_pooled(np.ones(self._uses), self._runs), runs)
        sums = np.sum(each_group, axis=0)
        whole = self._bits(sums, arrived, lengths)
        if len(groups) == 1:
            return self._closed._replace(bits=self._closed.bits + whole)
        rests = zip(each_group, arrivals, strict=True)
        without = np.array([self._bits(sums - own, arrived - n, lengths) for own, n in rests])
        shares = whole - without
        total = shares.sum(axis=0)
        deviations = shares[:, 0] - np.outer(sizes / blocks, total[0])
        variance = (blocks**2 / sizes / (blocks - sizes)) @ deviations**2 / len(groups)
        return _Totals(self._closed.bits + total, self._closed.variance + variance)

    def _bits(self, sums: RealArray, arrived: int, lengths: RealArray) -> RealArray:
        """Return the bits (2, K) of a mean use, added up over the blocks that arrived."""
        real, imaginary, received, sent = sums
        signal = real**2 + imaginary**2
        distortion = np.maximum(sent * received - signal, 1e-15 * signal)
        samples = arrived * lengths
        nats = np.log1p(ratio(signal, distortion)) - ratio(signal > 0, samples - 1)
        nats *= samples > 1
        bits = nats / np.log(2)
        qam = tabulated_information(nats, self._bits_per_symbol) if self._bits_per_symbol else bits
        totals: RealArray = arrived * np.array([bits, qam]) @ lengths / self._uses
        return totals


def _pooled(values: RealArray, runs: int) -> RealArray:
    """Add up neighbours along the last axis, into at most so many runs of nearly one length."""
    if (count := values.shape[-1]) <= runs:
        return values
    return np.add.reduceat(values, np.arange(runs) * count // runs, axis=-1)
