"""Trial blocks on their way from the APs to the CPU."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from radio.arrays import ComplexArray, adjoint, ratio
from radio.design.result import Design
from radio.network.tree import ROOT
from radio.schemes.families.network import NetworkScheme
from radio.trials.air import Air
from radio.trials.correction import Received
from radio.trials.links import over_the_link
from radio.trials.stages import Stages, TrialStages, is_weighted_by_cpu

_STREAMS_AT_WORK = 4


class _Streams(NamedTuple):
    """All UEs' streams (B, K, τ_u) at one place, over links that round and links that do not.

    `noise` (S, B, K, K) is the covariance that the formulas add to `exact`, in each span of a row.
    """

    rounded: ComplexArray
    exact: ComplexArray
    noise: ComplexArray


class TrialUplink:
    """Takes some trial blocks from the leaves to the CPU, as the nodes would."""

    def __init__(self, scheme: NetworkScheme, design: Design, air: Air, spans: list[slice]) -> None:
        self._scheme = scheme
        self._design = design
        self._air = air
        self._stages = TrialStages(design, air)
        self._spans = spans
        self._silence = np.zeros(air.symbols.shape, design.inputs.real_formats.dtype)
        # By the parent's row, and then by the child's id.
        self._arrived: dict[int, dict[int, _Streams]] = defaultdict(dict)

    @staticmethod
    def numbers_for_a_ue(scheme: NetworkScheme, design: Design, spans: int) -> int:
        """Return about how many numbers one block holds at a time, for each UE."""
        interface = design.inputs.interface
        tree = design.tree
        # Streams wait for their parent's turn: each child's, or one sum for each parent.
        waiting = tree.levels
        if not scheme.needs_all_answers_at_once:
            waiting = [np.unique(tree.parents[level]) for level in tree.levels]
        held = max(map(len, waiting)) + _STREAMS_AT_WORK
        return held * (interface.frame.tau_u + spans * interface.ues)

    def received(self) -> Received:
        """Return the CPU's estimates of the symbols."""
        design = self._design
        for row in design.tree.upward:
            if design.link_payload["uplink"].sent[row].any():
                streams = self._combined(row, self._stages.of(row))
                self._hand_up(row, self._after_link(row, streams))
        fused = self._combined(ROOT, self._stages.of(ROOT))
        return Received(fused.exact, fused.rounded, np.einsum("sbkk->sbk", fused.noise).real)

    def _combined(self, row: int, stages: Stages) -> _Streams:
        arrived = self._arrived.pop(row, {})
        blocks, ues, _ = self._silence.shape
        rows = range(ues)
        samples = self._air.data_samples(row) if stages.exact.own is not None else None
        rounded = {child: (rows, streams.rounded) for child, streams in arrived.items()}
        exact = {child: (rows, streams.exact) for child, streams in arrived.items()}
        noise = np.zeros((len(self._spans), blocks, ues, ues), complex)
        for matrix, children in stages.exact.routes:
            for below in (arrived[child].noise for child in children if child in arrived):
                noise += below if matrix is None else matrix @ below @ adjoint(matrix)
        return _Streams(
            stages.rounded.combine(rows, samples, rounded, self._silence),
            stages.exact.combine(rows, samples, exact, self._silence),
            noise,
        )

    def _after_link(self, row: int, streams: _Streams) -> _Streams:
        """Return a node's streams as its parent has them. Those that are not sent are zero."""
        sent = self._design.link_payload["uplink"].sent[row]
        rounded = over_the_link(self._design, "uplink", row, streams.rounded)
        exact = self._silence.copy()
        exact[:, sent] = streams.exact[:, sent]

        noise = streams.noise * np.outer(sent, sent)
        diagonal = np.einsum("sbkk->sbk", noise)  # A view, so adding to it changes `noise`.
        parts = [exact[..., span] for span in self._spans]
        powers = np.array([np.vecdot(part, part).real / part.shape[-1] for part in parts])
        rho = self._design.distortions["uplink"][row]
        diagonal += ratio(rho, 1 - rho) * (powers + diagonal)
        if not is_weighted_by_cpu(self._design, row):
            return _Streams(rounded, exact, noise)
        weights = self._design.weights[row, :, None].conj().astype(exact.dtype)
        return _Streams(weights * rounded, weights * exact, weights * noise * adjoint(weights))

    def _hand_up(self, row: int, streams: _Streams) -> None:
        tree = self._design.tree
        node = int(tree.nodes[row])
        parent = int(tree.parents[row])
        siblings = self._arrived[parent]
        if self._scheme.needs_all_answers_at_once or not siblings:
            siblings[node] = streams
            return
        # Their sum stands as the first one's, so a hub of many APs holds only one array.
        for total, part in zip(next(iter(siblings.values())), streams, strict=True):
            total += part
