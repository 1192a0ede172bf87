"""User-centric clusters: which AP serves which UE."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray
from radio.runtime.generators import Purpose
from radio.runtime.hooks import Hook, PluginContext, PluginInput


@dataclass(frozen=True)
class ClusterInput(PluginInput):
    """The argument of a clustering rule, which returns whether AP m serves UE k, (M, K)."""

    gains: RealArray
    """The links' gains β as the APs have reported them, relative to the noise, (M, K).

    A link that `clusters.serving` rules out has the gain 0.
    """
    pilots: IntArray
    """Each UE's pilot, (K,)."""


def dcc(network: ClusterInput) -> BoolArray:
    """Choose each UE's strongest AP, and each AP's strongest UE on each pilot.

    This is the textbook's dynamic cooperation clustering.
    """
    gains = network.gains
    serving = ranks(gains, axis=0) == 0
    for pilot in np.unique(network.pilots):
        senders = network.pilots == pilot
        serving[:, senders] |= ranks(gains[:, senders], axis=1) == 0
    return np.asarray(serving & (gains > 0))


CLUSTERS = Hook("clusters.rule", {"dcc": dcc})


@dataclass(frozen=True)
class ClusterRule:
    """The rule that chooses which AP serves which UE, from the links' gains β.

    With no field set, every AP serves every UE. Each that is set narrows the choice, in this order:

        allowed     the UEs that each AP of the whole network may serve
        rule        "dcc", or the import path of a user's rule
        within_db   keeps the links with β_mk ≥ max_m' β_m'k 10^(-within_db / 10)
        aps_per_ue  keeps so many of each UE's strongest APs
        ues_per_ap  keeps so many of the strongest UEs that each AP still serves

    Source: docs/explanation/mathematics.md, "Clusters".
    """

    allowed: list[list[int]] | None = None
    rule: str | None = None
    within_db: float | None = None
    aps_per_ue: int | None = None
    ues_per_ap: int | None = None

    def serving(
        self,
        gains: RealArray,
        aps: IntArray,
        pilots: IntArray,
        context: PluginContext | None = None,
    ) -> BoolArray:
        """Return whether each of these APs serves each UE, shape (M, K).

        It takes the gains β (M, K), the APs' ids (M,) and each UE's pilot (K,).
        """
        serving = np.ones(gains.shape, bool)
        if self.allowed is not None:
            serving[:] = False
            for row, ap in enumerate(aps):
                serving[row, self.allowed[ap]] = True
            gains = np.where(serving, gains, -1)
        if self.rule is not None:
            context = context or PluginContext()
            common = context.common_input(self.rule, Purpose.CLUSTER_RULE, aps)
            network = ClusterInput(**common, gains=gains.clip(0), pilots=pilots.copy())
            checked = partial(_checked, self.rule, aps, len(pilots))
            serving &= context.ask(CLUSTERS, self.rule, network, checked)
            gains = np.where(serving, gains, -1)
        if self.within_db is not None:
            serving &= gains >= gains.max(axis=0) * 10 ** (-self.within_db / 10)
        if self.aps_per_ue is not None:
            serving &= ranks(gains, axis=0) < self.aps_per_ue
        if self.ues_per_ap is not None:
            serving &= ranks(np.where(serving, gains, -1), axis=1) < self.ues_per_ap
        return serving


def _checked(rule: str, aps: IntArray, ues: int, value: Any) -> BoolArray:
    check = CLUSTERS.check(
        rule,
        f"Give true or false for each of the {len(aps)} APs in `aps` and each of the {ues} UEs.",
    )
    serving = check.array(value, "numbers or booleans", (len(aps), ues))
    check.require(np.isin(serving, (0, 1)), serving, aps)
    return serving.astype(bool)


def neighbours(serving: BoolArray) -> BoolArray:
    """Return whether UEs k and l have a serving AP in common, (K, K), from `serving` (M, K).

    Row k is the textbook's set S_k: see docs/explanation/textbook.md, "Schemes".
    """
    counts = serving.astype(float)
    return np.asarray(counts.T @ counts > 0)


def shared_clusters(serving: BoolArray, ues: Iterable[int]) -> list[tuple[BoolArray, IntArray]]:
    """Group these UEs by their serving APs, so that work on a cluster is done once.

    From `serving` (M, K), return each cluster as a mask (M,), with the UEs that have it.
    """
    groups: dict[bytes, list[int]] = {}
    for ue in ues:
        groups.setdefault(serving[:, ue].tobytes(), []).append(ue)
    return [(serving[:, together[0]], np.array(together)) for together in groups.values()]


def ranks(gains: RealArray, axis: int) -> RealArray:
    """Return 0 for the strongest along the axis. Ties go to the lower index."""
    return np.argsort(np.argsort(-gains, axis=axis, kind="stable"), axis=axis).astype(float)
