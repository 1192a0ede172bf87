"""What one node of the fronthaul does to the streams that pass it, in each block."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from radio.arrays import ComplexArray, RealArray, adjoint
from radio.equalizer import Equalizer
from radio.estimators import Estimates, Knowledge
from radio.scratch import product


@dataclass(frozen=True)
class Post:
    """A node's share of an epoch's design, for one direction.

    `gains` (K,) multiply its own combiners, and are 0 for a UE that it does not serve. `children`
    has the ρ (K,) of each link below it, which is 1 for a stream that is not sent. `filter` holds
    any K × K matrices of the scheme, and `outer` (K,) multiplies the streams from above.
    """

    gains: ComplexArray | RealArray | None = None
    children: Mapping[int, RealArray] = field(default_factory=dict)
    filter: ComplexArray | None = None
    outer: RealArray | None = None


class Local(NamedTuple):
    """What an AP has in hand for B blocks. A hub and the CPU have none of it."""

    knowledge: Knowledge
    equalizer: Equalizer | None
    estimates: Estimates


class Route(NamedTuple):
    """The sum of these children's streams goes on times a matrix (B or 1, K, K), or as it is."""

    matrix: ComplexArray | None
    children: tuple[int, ...]


@dataclass(frozen=True)
class Junction:
    """Upward, row k is v_kᴴ y plus row k of each route. Downward is the adjoint.

    `own` holds v, (B, K, N). `covariance` (B, K, K) goes up with the streams, if there is one.
    `rows` are the UEs whose streams a link carries, rising.
    """

    own: ComplexArray | None
    routes: list[Route]
    covariance: ComplexArray | None = None

    def up(
        self,
        rows: Sequence[int],
        samples: ComplexArray | None,
        arrived: Mapping[int, tuple[Sequence[int], ComplexArray]],
        silence: ComplexArray,
    ) -> ComplexArray:
        """Return (B, R, τ) from the antennas' samples and each child's rows and streams.

        `silence` is zeros of shape (B, K, τ), which need not be writable.
        """
        dtype = silence.dtype
        total: ComplexArray | None = None
        if self.own is not None and samples is not None:
            total = product(_taken(self.own, rows).conj().astype(dtype, order="C"), samples)
        for matrix, children in self.routes:
            if parts := [arrived[child] for child in children if child in arrived]:
                summed = _summed(parts, silence)
                if matrix is None:
                    part = _taken(summed, rows)
                else:
                    part = _taken(matrix, rows).astype(dtype, order="C") @ summed
                total = part if total is None else total + part
        return _taken(silence, rows).copy() if total is None else total

    def radiated(self, rows: Sequence[int], streams: ComplexArray, dtype: type) -> ComplexArray:
        """Return the antennas' samples (B, N, τ) for the streams (B, R, τ) from above."""
        assert self.own is not None
        return product(_taken(self.own, rows).swapaxes(1, 2).astype(dtype, order="C"), streams)

    @staticmethod
    def passed(matrix: ComplexArray, rows: Sequence[int], streams: ComplexArray) -> ComplexArray:
        """Return the K streams (B, K, τ) for the children of the route with this matrix."""
        return adjoint(_taken(matrix, rows)).astype(streams.dtype, order="C") @ streams


def _taken(values: ComplexArray, rows: Sequence[int]) -> ComplexArray:
    return values if len(rows) == values.shape[1] else values[:, list(rows)]


def _summed(parts: list[tuple[Sequence[int], ComplexArray]], silence: ComplexArray) -> ComplexArray:
    if len(parts) == 1 and parts[0][1].shape == silence.shape:
        return parts[0][1]
    total = np.zeros(silence.shape, silence.dtype)
    for rows, streams in parts:
        total[:, slice(None) if streams.shape == total.shape else list(rows)] += streams
    return total
