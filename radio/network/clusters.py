"""User-centric clusters: which AP serves which UE."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray


@dataclass(frozen=True)
class ClusterRule:
    """Limits on serving links. Each that is set narrows the choice, in the order listed."""

    allowed: list[list[int]] | None = None  # for each AP of the whole network, its UEs
    rule: Literal["dcc"] | None = None
    within_db: float | None = None
    aps_per_ue: int | None = None
    ues_per_ap: int | None = None

    def serving(self, gains: RealArray, aps: IntArray, pilots: IntArray) -> BoolArray:
        """Return whether each of these APs serves UE k, from their gains β, both (M, K)."""
        serving = np.ones(gains.shape, bool)
        if self.allowed is not None:
            serving = np.array([np.isin(range(gains.shape[1]), self.allowed[ap]) for ap in aps])
            gains = np.where(serving, gains, -1)
        if self.rule == "dcc":
            serving &= _dynamic_cooperation(gains, pilots)
            gains = np.where(serving, gains, -1)
        if self.within_db is not None:
            serving &= gains >= gains.max(axis=0) * 10 ** (-self.within_db / 10)
        if self.aps_per_ue is not None:
            serving &= _rank(gains, axis=0) < self.aps_per_ue
        if self.ues_per_ap is not None:
            serving &= _rank(np.where(serving, gains, -1), axis=1) < self.ues_per_ap
        return serving


def _dynamic_cooperation(gains: RealArray, pilots: IntArray) -> BoolArray:
    """Each UE's strongest AP, and each AP's strongest UE on each pilot. After the textbook."""
    serving = _rank(gains, axis=0) == 0
    for pilot in np.unique(pilots):
        serving[:, pilots == pilot] |= _rank(gains[:, pilots == pilot], axis=1) == 0
    return np.asarray(serving & (gains > 0))


def neighbours(serving: BoolArray) -> BoolArray:
    """Return whether UEs k and l have an AP in common, shape (K, K). Row k is the set S_k."""
    counts = serving.astype(float)
    return np.asarray(counts.T @ counts > 0)


def shared_clusters(serving: BoolArray, ues: Iterable[int]) -> list[tuple[BoolArray, IntArray]]:
    """Group UEs by their serving APs: each cluster (M,), with the UEs that have it."""
    groups: dict[bytes, list[int]] = {}
    for ue in ues:
        groups.setdefault(serving[:, ue].tobytes(), []).append(ue)
    return [(serving[:, together[0]], np.array(together)) for together in groups.values()]


def _rank(gains: RealArray, axis: int) -> RealArray:
    """0 for the strongest along the axis. Ties go to the lower index."""
    return np.argsort(np.argsort(-gains, axis=axis, kind="stable"), axis=axis).astype(float)
