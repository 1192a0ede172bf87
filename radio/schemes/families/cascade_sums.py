"""The SINR of schemes whose nodes filter the streams that pass them, by Monte Carlo."""

from collections.abc import Collection
from functools import reduce
from itertools import chain, zip_longest
from operator import add

import numpy as np

from radio.arrays import ComplexArray, RealArray, adjoint, power, ratio
from radio.channel.ageing import Ages
from radio.channel.statistics import LinkStatistics
from radio.combining import refinement
from radio.combining.stage import CombiningStage, LocalCombiners
from radio.design.result import Design
from radio.network.tree import ROOT
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction
from radio.prediction.moments import Draws
from radio.prediction.sinr import SinrSums
from radio.schemes.families.network import NetworkScheme


def cascade_sums(
    scheme: NetworkScheme,
    design: Design,
    csi: StatisticalCsi,
    truth: LinkStatistics,
    draws: Draws,
    directions: Collection[Direction],
    ages: Ages,
    *,
    traces_noise: bool,
) -> list[SinrSums]:
    """Return the terms of a design's SINR on the true channel at each instant, by Monte Carlo.

    Each draw goes through the stages that the nodes apply, which gives the gains H (K, K) from the
    symbols to the CPU's ŝ = H s + n. The SINR takes the mean and the variance of H, and the power
    of n. The downlink is the adjoint: see "The recursion" in docs/explanation/mathematics.md.

    `traces_noise` also finds which UE causes the quantisation noise, for power control.
    """
    ues = len(csi.data_powers_w)
    passes = {d: [_PASSES[d](design, traces_noise) for _ in ages] for d in directions}
    at_each_ap = [(csi[row], truth[row]) for row in range(len(design.aps))]
    for chunk in draws.chunks(max(1, len(design.tree) // 8) * ues**2 * len(ages)):
        stages = {direction: _Stages(scheme, design, direction) for direction in directions}
        for row in (*design.tree.upward, ROOT):
            local = None
            seen: dict[Direction, list[ComplexArray]] = {}
            if 0 <= row < len(design.aps):
                known, links = at_each_ap[row]
                ap = int(design.aps[row])
                channels, despread = draws.channels_and_pilots(links, known.pilots, ap, chunk)
                estimates = known.estimate(despread)
                local = LocalCombiners(known, estimates, scheme.combine(known, None, estimates))
                aged = list(draws.aged(channels, links, ap, chunk, ages[row]))
                error_rad = design.inputs.calibration_rad
                seen = {
                    "uplink": [g * np.sqrt(known.data_powers_w)[:, None] for g in aged],
                    "downlink": [draws.miscalibrated(g, ap, chunk, error_rad) for g in aged],
                }
            for direction in directions:
                if (stage := stages[direction].of(row, local)) is not None:
                    for one, later in zip_longest(passes[direction], seen.get(direction, ())):
                        one.add(row, stage, later)
        for one in chain(*passes.values()):
            one.finish()
    all_sums = [SinrSums(csi.data_powers_w) for _ in ages]
    for each_instant in passes.values():
        for one, sums in zip(each_instant, all_sums, strict=True):
            one.add_to(sums, draws.count)
    return all_sums


class _Stages:
    """Forms one direction's combining stages for a chunk of draws, from the leaves up."""

    def __init__(self, scheme: NetworkScheme, design: Design, direction: Direction) -> None:
        self._scheme = scheme
        self._design = design
        self._direction = direction
        self._covariances: dict[int, ComplexArray] = {}

    def of(self, row: int, local: LocalCombiners | None) -> CombiningStage | None:
        """Return a node's stage, or None if its link carries nothing."""
        design = self._design
        sent = design.link_payload[self._direction].sent
        if not (sent if row == ROOT else sent[row]).any():
            return None
        config = design.stage_config(row, self._direction)
        below = {c: self._covariances.pop(c) for c in config.children if c in self._covariances}
        stage = self._scheme.combining_stage(config, local, below)
        if stage.covariance is not None and row != ROOT:
            self._covariances[int(design.tree.nodes[row])] = stage.covariance
        return stage


class _Pass:
    """One direction's draws at one instant, from the leaves up, through the nodes' stages.

    For each link it has the gains H (D, K, K) from the UEs. The downlink is the adjoint: what is
    put on a link reaches the UEs by Hᴴ.
    """

    direction: Direction

    def __init__(self, design: Design, traces_noise: bool) -> None:
        self._design = design
        self._traces_noise = traces_noise
        self._rows = design.tree.rows
        ues = design.inputs.interface.ues
        self._identity = np.eye(ues, dtype=complex)
        self._gains: dict[int, ComplexArray] = {}
        self._stages: dict[int, CombiningStage] = {}
        self._sum = np.zeros((ues, ues), complex)
        self._noise_sum = np.zeros(ues)
        self._squares = np.zeros((ues, ues))
        self._causes = np.zeros((ues, ues))

    def add(self, row: int, stage: CombiningStage, channels: ComplexArray | None) -> None:
        """Take one node's step. `channels` (D, K, N) lead from unit symbols to its antennas."""
        node = ROOT if row == ROOT else int(self._design.tree.nodes[row])
        gains = np.zeros((1, 1, 1), complex)
        if stage.own is not None and channels is not None:
            gains = stage.own.conj() @ channels.swapaxes(1, 2)
        for matrix, children in stage.routes:
            if children:
                summed = reduce(add, (self._gains[child] for child in children))
                gains = gains + (summed if matrix is None else matrix @ summed)
        self._gains[node] = self._sent_on(node, stage, gains)
        if not self._keeps_gains:
            for child in chain(*(route.children for route in stage.routes)):
                del self._gains[child]

    @property
    def _keeps_gains(self) -> bool:
        """Whether `_received` needs the gains of every link, and not only the CPU's."""
        raise NotImplementedError

    def _sent_on(self, node: int, stage: CombiningStage, gains: ComplexArray) -> ComplexArray:
        """Return the gains (D, K, K) that are left after a node's link to its parent."""
        raise NotImplementedError

    def _received(self) -> ComplexArray:
        """Return the gains (D, K, K) from the symbols to their receivers, and add up the noise."""
        raise NotImplementedError

    def finish(self) -> None:
        """Add up these draws, and get ready for the next."""
        if ROOT in self._gains:
            gains = self._received()
            self._sum += gains.sum(axis=0)
            self._squares += power(gains).sum(axis=0)
        self._gains = {}
        self._stages = {}

    def add_to(self, sums: SinrSums, count: int) -> None:
        """Hand over the means of so many draws."""
        mean: ComplexArray = np.divide(self._sum, count)
        spread = (self._squares / count - power(mean)).clip(0)
        sums.add_to(self.direction, mean, spread, self._noise_sum / count)
        sums.attribute(self.direction, self._causes / count)


class _Uplink(_Pass):
    """The uplink's pass, which also follows the covariance of the noise on each link."""

    direction = "uplink"

    def __init__(self, design: Design, traces_noise: bool) -> None:
        super().__init__(design, traces_noise)
        self._noise: dict[int, ComplexArray] = {}

    @property
    def _keeps_gains(self) -> bool:
        return self._traces_noise and self._design.inputs.quantisation.affects_uplink

    def _sent_on(self, node: int, stage: CombiningStage, gains: ComplexArray) -> ComplexArray:
        own = stage.own
        noise = np.zeros((1, 1, 1), complex) if own is None else own.conj() @ own.swapaxes(1, 2)
        for matrix, children in stage.routes:
            if children:
                spread = reduce(add, (self._noise.pop(child) for child in children))
                noise = noise + (spread if matrix is None else matrix @ spread @ adjoint(matrix))
        if node != ROOT:
            rho = self._design.distortions["uplink"][self._rows[node]]
            gains, noise = refinement.after_link(gains, noise, rho)
        self._noise[node] = noise
        if self._keeps_gains:
            self._stages[node] = stage
        return gains

    def _received(self) -> ComplexArray:
        self._noise_sum += np.einsum("dkk->k", self._noise.pop(ROOT)).real
        pending = [(ROOT, self._identity)] if self._keeps_gains else []
        while pending:  # From the CPU down, with the matrix that takes each link's rows to it.
            node, onward = pending.pop()
            for matrix, children in self._stages[node].routes:
                route = onward if matrix is None or not children else onward @ matrix
                for child in children:
                    rho = self._design.distortions["uplink"][self._rows[child]]
                    added = ratio(rho, 1 - rho)[:, None] * power(self._gains[child])
                    self._causes += (power(route) @ added).sum(axis=0)
                    pending.append((child, route * (rho < 1)))
        return self._gains[ROOT]


class _Downlink(_Pass):
    """The downlink's pass, which also finds what each AP radiates for each UE."""

    direction = "downlink"

    def __init__(self, design: Design, traces_noise: bool) -> None:
        super().__init__(design, traces_noise)
        self._radiated = np.zeros(design.serving.shape)
        self._exposure = None
        if design.inputs.awaits_downlink_widths:
            self._exposure = np.zeros((len(design.tree), *self._sum.shape))

    @property
    def _keeps_gains(self) -> bool:
        return self._design.inputs.quantisation.affects_downlink

    def _sent_on(self, node: int, stage: CombiningStage, gains: ComplexArray) -> ComplexArray:
        self._stages[node] = stage
        return gains if node == ROOT else gains * self._sent(node)[:, None]

    def _sent(self, node: int) -> RealArray:
        sent: RealArray = 1 - self._design.distortions["downlink"][self._rows[node]]
        return sent

    def _received(self) -> ComplexArray:
        """Follow T s + n from the CPU down."""
        pending = [(ROOT, self._identity, 0 * self._identity)]
        while pending:
            node, transfer, errors = pending.pop()
            stage = self._stages[node]
            if stage.own is not None:
                self._radiated[self._rows[node]] += _radiated(stage.own, transfer, errors)
            for matrix, children in (route for route in stage.routes if route.children):
                signal = transfer if matrix is None else adjoint(matrix) @ transfer
                passed = self._quantised(matrix, children, signal, errors)
                for child, its_errors in zip(children, passed, strict=True):
                    sent = self._sent(child)
                    kept = signal if sent.all() else signal * sent[:, None]
                    pending.append((child, kept, its_errors * np.outer(sent, sent)))
        return adjoint(self._gains[ROOT])

    def _quantised(
        self,
        matrix: ComplexArray | None,
        children: tuple[int, ...],
        signal: ComplexArray,
        errors: ComplexArray,
    ) -> list[ComplexArray]:
        """Return Cov n below each child of a route. Those of one width share a row's error."""
        if not self._keeps_gains:
            return [errors] * len(children)
        errors = errors if matrix is None else adjoint(matrix) @ errors @ matrix
        powers = refinement.row_powers(signal, errors)
        rows = [self._rows[child] for child in children]
        gains = [self._gains[child] for child in children]
        if self._exposure is not None:
            self._exposure[rows] += (powers[..., None] * power(np.array(gains))).sum(axis=1)
        inputs = self._design.inputs
        rounded = inputs.rounded_symbols if matrix is None else inputs.rounded_downlink
        if rounded is None:
            return [errors] * len(children)
        by_kind: dict[int, ComplexArray] = {}
        for kinds, own in zip(rounded.kinds[rows], gains, strict=True):
            for kind in set(kinds.tolist()):
                by_kind[kind] = by_kind.get(kind, 0) + own * (kinds == kind)[:, None]
        reach = np.asarray(rounded.received(by_kind))
        self._noise_sum += (powers[..., None] * reach).sum(axis=(0, 1))
        if self._traces_noise:
            self._causes += (reach.swapaxes(1, 2) @ power(signal)).sum(axis=0)
        return [errors + refinement.diagonal(own * powers) for own in rounded.noise_shares[rows]]

    def add_to(self, sums: SinrSums, count: int) -> None:
        super().add_to(sums, count)
        sums.radiated_w = self._radiated / count
        sums.exposure = None if self._exposure is None else self._exposure / count


def _radiated(own: ComplexArray, transfer: ComplexArray, errors: ComplexArray) -> RealArray:
    """Σ over the draws of ‖Vᵀ (T s + n)‖² by UE, each UE taking its share of the noise."""
    precoders = own.swapaxes(1, 2)
    # One product for all draws, where they share their T.
    rows = precoders.reshape(-1, own.shape[1]) if transfer.ndim == 2 else precoders
    each_ue: RealArray = power(rows @ transfer).reshape(-1, own.shape[1]).sum(axis=0)
    if errors.any() and each_ue.any():
        each_ue *= 1 + np.vdot(precoders, precoders @ errors).real / each_ue.sum()
    return each_ue


_PASSES: dict[Direction, type[_Pass]] = {"uplink": _Uplink, "downlink": _Downlink}
