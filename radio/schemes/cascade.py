"""Schemes whose nodes filter the streams that pass them, and their SINR by Monte Carlo."""

from collections.abc import Collection
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from radio import refinement as steps
from radio.arrays import ComplexArray, RealArray, adjoint, power
from radio.design import Brief, Combining, Design
from radio.equalizer import Equalizer
from radio.estimators import Knowledge
from radio.frame import DIRECTIONS, Direction
from radio.junction import Junction, Local, Route
from radio.moments import Draws
from radio.prediction import SinrSums
from radio.schemes.families import NetworkScheme
from radio.statistics import LinkStatistics
from radio.tree import ROOT


class CascadeScheme(NetworkScheme):
    """An AP's antennas then reach every stream on its link, and the downlink has a scale a UE."""

    fusions = ()
    has_closed_form = False

    def completed(self, brief: Brief, combining: Combining, powers_w: RealArray) -> Design:
        widened = replace(brief, serving=brief.streams[: len(brief.aps)])
        return super().completed(widened, combining, powers_w.sum(axis=0))

    def sinr_sums(
        self,
        design: Design,
        knowledge: Knowledge,
        equalizer: Equalizer | None,
        truth: LinkStatistics,
        draws: Draws,
        directions: Collection[Direction] = DIRECTIONS,
    ) -> SinrSums:
        sums, ues = SinrSums(knowledge.data_powers_w), len(knowledge.data_powers_w)
        means = {direction: np.zeros((ues, ues), complex) for direction in directions}
        totals = {direction: np.zeros(ues) for direction in directions}
        at_each_ap = [(knowledge[row], truth[row]) for row in range(len(design.aps))]
        for chunk in draws.chunks(max(1, len(design.tree) // 8) * ues**2):
            passes = [_Pass(self, design, direction) for direction in directions]
            for row in (*design.tree.upward, ROOT):
                local = channels = None
                if 0 <= row < len(design.aps):
                    (known, links), ap = at_each_ap[row], int(design.aps[row])
                    channels, despread = draws.channels_and_pilots(links, known.pilots, ap, chunk)
                    local = Local(known, None, known.estimate(despread))
                for one in passes:
                    one.add(row, local, channels)
            for one in passes:
                gains, noise = one.received(len(chunk))
                means[one.direction] += gains.sum(axis=0) / draws.count
                totals[one.direction] += (power(gains).sum(axis=2) + noise).sum(0) / draws.count
        for direction, mean in means.items():
            sums.add_to(direction, mean, (totals[direction] - power(mean).sum(axis=1)).clip(0))
        return sums


class _Pass:
    """One direction's draws, from the leaves up, by the junctions that the nodes apply.

    For each link it has the gains H (D, K, K) from the UEs and, for the uplink, the noise's
    covariance. The downlink is the adjoint: what is put on a link reaches the UEs by Hᴴ.
    """

    def __init__(self, scheme: NetworkScheme, design: Design, direction: Direction) -> None:
        self._scheme, self._design, self.direction = scheme, design, direction
        self._amplitudes = np.sqrt(design.brief.interface.data_powers_w)
        self._keeps_all = direction == "downlink" and design.brief.quantisation.downlink > 0
        self._gains: dict[int, ComplexArray] = {}
        self._noise: dict[int, ComplexArray] = {}
        self._covariances: dict[int, ComplexArray] = {}
        self._routes: dict[int, list[Route]] = {}

    def add(self, row: int, local: Local | None, channels: ComplexArray | None) -> None:
        """Take one node's step. `channels` (D, K, N) are the true ones at its antennas."""
        design, is_uplink = self._design, self.direction == "uplink"
        sent = design.cargo[self.direction].sent
        if not (sent if row == ROOT else sent[row]).any():
            return
        post, node = (
            design.post(row, self.direction),
            ROOT if row == ROOT else design.tree.nodes[row],
        )
        below = {c: self._covariances.pop(c) for c in post.children if c in self._covariances}
        junction = self._scheme.junction(post, local, below)
        gains, noise = self._through(junction, channels)
        if row != ROOT and is_uplink:
            gains, noise = steps.after_link(gains, noise, design.distortions["uplink"][row])
        elif row != ROOT:
            gains = gains * sent[row, :, None]
        self._gains[node], self._noise[node] = gains, noise
        if junction.covariance is not None:
            self._covariances[node] = junction.covariance
        if self._keeps_all:
            self._routes[node] = junction.routes

    def _through(
        self, junction: Junction, channels: ComplexArray | None
    ) -> tuple[ComplexArray, ComplexArray]:
        is_uplink = self.direction == "uplink"
        gains = noise = np.zeros((1, 1, 1), complex)
        if junction.own is not None and channels is not None:
            rows = junction.own.conj()
            gains = rows @ (channels.swapaxes(1, 2) * (self._amplitudes if is_uplink else 1))
            noise = rows @ adjoint(rows) if is_uplink else noise
        take = self._gains.__getitem__ if self._keeps_all else self._gains.pop
        for matrix, children in junction.routes:
            if children:
                summed, spread = (reduce(add, map(f, children)) for f in (take, self._noise.pop))
                gains = gains + (summed if matrix is None else matrix @ summed)
                if is_uplink:
                    noise = noise + (
                        spread if matrix is None else matrix @ spread @ adjoint(matrix)
                    )
        return gains, noise

    def received(self, count: int) -> tuple[ComplexArray, RealArray]:
        """Return each receiver's gains (D, K, K) from the unit symbols, and its noise (D, K)."""
        ues = len(self._amplitudes)
        if ROOT not in self._gains:
            return np.zeros((count, ues, ues), complex), np.zeros((count, ues))
        if self.direction == "uplink":
            return self._gains[ROOT], np.einsum("dkk->dk", self._noise[ROOT]).real
        noise = self._downlink_noise() if self._keeps_all else 0
        return adjoint(self._gains[ROOT]), np.zeros((count, ues)) + noise

    def _downlink_noise(self) -> RealArray:
        """Each route's streams are quantised once, so its children share one error."""
        design, brief = self._design, self._design.brief
        share = brief.quantisation.downlink_noise
        sent = dict(zip(design.tree.nodes.tolist(), design.cargo["downlink"].sent, strict=True))
        noise, pending = np.zeros(1), [(ROOT, np.eye(len(self._amplitudes), dtype=complex))]
        while pending:
            node, covariance = pending.pop()
            for matrix, children in self._routes[node]:
                passed = covariance if matrix is None else adjoint(matrix) @ covariance @ matrix
                if children and (matrix is not None or brief.interface.modulation == "gaussian"):
                    added = share * np.einsum("...kk->...k", passed).real
                    reach = reduce(add, (self._gains[child] for child in children))
                    noise = noise + (added[..., None] * power(reach)).sum(axis=1)
                    passed = passed + steps.diagonal(added)
                pending += [(c, passed * np.outer(sent[c], sent[c])) for c in children]
        return noise
