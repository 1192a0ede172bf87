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
from radio.junction import Junction, Local
from radio.moments import Draws
from radio.prediction import SinrSums
from radio.schemes.families import NetworkScheme, Scales
from radio.statistics import LinkStatistics
from radio.tree import ROOT


class CascadeScheme(NetworkScheme):
    """An AP's antennas then reach every stream on its link, and the downlink has a scale a UE."""

    fusions = ()
    has_closed_form = False
    scales_each_ap = False

    def completed(self, brief: Brief, combining: Combining, scales: Scales) -> Design:
        widened = replace(brief, serving=brief.streams[: len(brief.aps)])
        return super().completed(widened, combining, scales)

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
        squares = {direction: np.zeros((ues, ues)) for direction in directions}
        noise = {direction: np.zeros(ues) for direction in directions}
        sums.radiated_w = np.zeros((len(design.aps), ues))
        at_each_ap = [(knowledge[row], truth[row]) for row in range(len(design.aps))]
        for chunk in draws.chunks(max(1, len(design.tree) // 8) * ues**2):
            passes = [_Pass(self, design, direction) for direction in directions]
            for row in (*design.tree.upward, ROOT):
                local, seen = None, {}
                if 0 <= row < len(design.aps):
                    (known, links), ap = at_each_ap[row], int(design.aps[row])
                    channels, despread = draws.channels_and_pilots(links, known.pilots, ap, chunk)
                    local = Local(known, None, known.estimate(despread))
                    turned = draws.miscalibrated(channels, ap, chunk, design.brief.calibration_rad)
                    seen = {"uplink": channels, "downlink": turned}
                for one in passes:
                    one.add(row, local, seen.get(one.direction))
            for one in passes:
                gains, added = one.received(len(chunk), sums.radiated_w)
                means[one.direction] += gains.sum(axis=0) / draws.count
                squares[one.direction] += power(gains).sum(axis=0) / draws.count
                noise[one.direction] += added.sum(axis=0) / draws.count
        sums.radiated_w /= draws.count
        for direction, mean in means.items():
            spread = (squares[direction] - power(mean)).clip(0)
            sums.add_to(direction, mean, spread, noise[direction] * (direction == "uplink"))
            if direction == "downlink":
                sums.add_distortion(direction, noise[direction])
        return sums


class _Pass:
    """One direction's draws, from the leaves up, by the junctions that the nodes apply.

    For each link it has the gains H (D, K, K) from the UEs and, for the uplink, the noise's
    covariance. The downlink is the adjoint: what is put on a link reaches the UEs by Hᴴ.
    """

    def __init__(self, scheme: NetworkScheme, design: Design, direction: Direction) -> None:
        self._scheme, self._design, self.direction = scheme, design, direction
        self._amplitudes = np.sqrt(design.brief.interface.data_powers_w)
        self._keeps_gains = direction == "downlink" and design.brief.quantisation.downlink > 0
        self._gains: dict[int, ComplexArray] = {}
        self._noise: dict[int, ComplexArray] = {}
        self._covariances: dict[int, ComplexArray] = {}
        self._junctions: dict[int, Junction] = {}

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
        if not is_uplink:
            self._junctions[node] = junction

    def _through(
        self, junction: Junction, channels: ComplexArray | None
    ) -> tuple[ComplexArray, ComplexArray]:
        is_uplink = self.direction == "uplink"
        gains = noise = np.zeros((1, 1, 1), complex)
        if junction.own is not None and channels is not None:
            rows = junction.own.conj()
            gains = rows @ (channels.swapaxes(1, 2) * (self._amplitudes if is_uplink else 1))
            noise = rows @ adjoint(rows) if is_uplink else noise
        take = self._gains.__getitem__ if self._keeps_gains else self._gains.pop
        for matrix, children in junction.routes:
            if children:
                summed, spread = (reduce(add, map(f, children)) for f in (take, self._noise.pop))
                gains = gains + (summed if matrix is None else matrix @ summed)
                if is_uplink:
                    noise = noise + (
                        spread if matrix is None else matrix @ spread @ adjoint(matrix)
                    )
        return gains, noise

    def received(self, count: int, radiated: RealArray) -> tuple[ComplexArray, RealArray]:
        """Return each receiver's gains (D, K, K) from the unit symbols, and its noise (D, K).

        The downlink adds what each AP radiates for each UE in these draws to `radiated` (M, K).
        """
        ues = len(self._amplitudes)
        if ROOT not in self._gains:
            return np.zeros((count, ues, ues), complex), np.zeros((count, ues))
        if self.direction == "uplink":
            return self._gains[ROOT], np.einsum("dkk->dk", self._noise[ROOT]).real
        return adjoint(self._gains[ROOT]), np.zeros((count, ues)) + self._descend(radiated)

    def _descend(self, radiated: RealArray) -> RealArray:
        """Follow T s + n from the CPU down, and return the power of the n that each UE hears.

        Each route's streams are quantised once, so its children share one error.
        """
        design, brief = self._design, self._design.brief
        rows = {node: row for row, node in enumerate(design.tree.nodes.tolist())}
        identity = np.eye(len(self._amplitudes), dtype=complex)
        noise, pending = np.zeros(1), [(ROOT, identity, 0 * identity)]
        while pending:
            node, transfer, errors = pending.pop()
            junction = self._junctions.pop(node)
            if junction.own is not None:
                radiated[rows[node]] += _radiated(junction.own, transfer, errors)
            for matrix, children in (route for route in junction.routes if route.children):
                signal, passed = transfer if matrix is None else adjoint(matrix) @ transfer, errors
                if self._keeps_gains:
                    share = brief.symbol_noise
                    if matrix is not None:
                        share = brief.quantisation.downlink_noise
                        passed = adjoint(matrix) @ errors @ matrix
                    added = share * steps.row_powers(signal, passed)
                    reach = reduce(add, (self._gains[child] for child in children))
                    noise = noise + (added[..., None] * power(reach)).sum(axis=1)
                    passed = passed + steps.diagonal(added)
                for child in children:
                    sent = design.cargo["downlink"].sent[rows[child]]
                    kept = signal if sent.all() else signal * sent[:, None]
                    pending.append((child, kept, passed * np.outer(sent, sent)))
        return noise


def _radiated(own: ComplexArray, transfer: ComplexArray, errors: ComplexArray) -> RealArray:
    """Σ over the draws of ‖Vᵀ (T s + n)‖² by UE, each UE taking its share of the noise."""
    precoders = own.swapaxes(1, 2)
    # One product for all draws, where they share their T.
    rows = precoders.reshape(-1, own.shape[1]) if transfer.ndim == 2 else precoders
    each_ue: RealArray = power(rows @ transfer).reshape(-1, own.shape[1]).sum(axis=0)
    if errors.any() and each_ue.any():
        each_ue *= 1 + np.vdot(precoders, precoders @ errors).real / each_ue.sum()
    return each_ue
