"""The combining stage: what one node does, in each block, to the streams that pass it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from radio.arrays import ComplexArray, RealArray, adjoint
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.runtime.scratch import product

ChildStreams = tuple[Sequence[int], ComplexArray]
"""The UEs whose streams a child has sent, rising, and those streams (B, R, τ)."""


@dataclass(frozen=True)
class StageConfig:
    """The part of an epoch's design from which a node forms its stage, in one direction."""

    gains: ComplexArray | RealArray | None = None
    """Factors (K,) on the node's own combiners. They are 0 for a UE that it does not serve."""
    children: Mapping[int, RealArray] = field(default_factory=dict)
    """The distortion ρ (K,) of the link to each child. It is 1 for a stream that is not sent."""
    filter: ComplexArray | None = None
    """Any K × K matrices that the scheme has designed for this node."""
    outer: RealArray | None = None
    """Factors (K,) on the streams from above."""
    only_adds: bool = False
    """Whether the node takes its children's streams as they are, since no covariance comes."""


class LocalCombiners(NamedTuple):
    """What an AP has made of the pilots of B blocks. A hub and the CPU have none of it.

    `combiners` (B, K, N) are the v that the scheme's `combine` gives for the `estimates`.
    """

    csi: StatisticalCsi
    estimates: Estimates
    combiners: ComplexArray


class Route(NamedTuple):
    """Children whose streams are added, and then multiplied by one matrix (B or 1, K, K).

    With no matrix, their sum goes on as it is.
    """

    matrix: ComplexArray | None
    children: tuple[int, ...]


@dataclass(frozen=True)
class CombiningStage:
    """One node's linear step in each of B blocks. It is the same at an AP, a hub and the CPU.

    In the uplink the node sends its parent, for each UE k,

        ŝ_k = v_kᴴ y + Σ_routes [M Σ_children ŝ_c]_k

    The downlink is the adjoint: the antennas send Σ_k v_k s_k, and a route's children get Mᴴ s.
    In every method, `rows` are the UEs whose streams the link to the parent carries, rising.
    """

    own: ComplexArray | None
    """The node's combiners v, (B, K, N), if it has antennas."""
    routes: list[Route]
    covariance: ComplexArray | None = None
    """The error covariance (B, K, K) that goes up with the streams, if the scheme sends one."""

    def combine(
        self,
        rows: Sequence[int],
        samples: ComplexArray | None,
        arrived: Mapping[int, ChildStreams],
        silence: ComplexArray,
    ) -> ComplexArray:
        """Return ŝ (B, R, τ), from the antennas' samples y (B, N, τ) and the children's streams.

        `silence` is zeros of shape (B, K, τ), in the precision to use. It need not be writable.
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

    def precode(self, rows: Sequence[int], streams: ComplexArray, dtype: type) -> ComplexArray:
        """Return the antennas' samples x = Σ_k v_k s_k, (B, N, τ), for the streams s (B, R, τ)."""
        assert self.own is not None
        return product(_taken(self.own, rows).swapaxes(1, 2).astype(dtype, order="C"), streams)

    def mix_for_children(
        self, rows: Sequence[int], streams: ComplexArray
    ) -> Iterator[tuple[tuple[int, ...], ComplexArray]]:
        """Yield the children of each route that has a matrix M, with their Mᴴ s, (B, K, τ)."""
        for matrix, children in self.routes:
            if matrix is not None and children:
                downward = adjoint(_taken(matrix, rows)).astype(streams.dtype, order="C")
                yield children, downward @ streams


def _taken(values: ComplexArray, rows: Sequence[int]) -> ComplexArray:
    return values if len(rows) == values.shape[1] else values[:, list(rows)]


def _summed(parts: list[ChildStreams], silence: ComplexArray) -> ComplexArray:
    if len(parts) == 1 and parts[0][1].shape == silence.shape:
        return parts[0][1]
    total = np.zeros(silence.shape, silence.dtype)
    for rows, streams in parts:
        total[:, slice(None) if streams.shape == total.shape else list(rows)] += streams
    return total
