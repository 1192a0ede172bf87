"""What rounding does to an uplink whose relays round again, found from a few trial blocks.

The formulas take each link's rounding error as new noise. But a relay that adds little to a row
rounds it to nearly the same levels again. So trial blocks go through the nodes' own stages, with
the real codec and without it, and the difference corrects the formulas.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from deploy.analysis.trial_air import TrialAir
from protocol.samples.tensor import Tensor
from radio.arrays import ComplexArray, adjoint, ratio
from radio.channel.ageing import Ageing
from radio.channel.statistics import LinkStatistics
from radio.combining.stage import CombiningStage
from radio.network.tree import ROOT
from radio.phy.frame import Direction
from radio.prediction.rounding import RoundingCorrection
from radio.prediction.sinr import Prediction

_SYMBOLS_FOR_A_DRAW = 8
"""A trial block has a whole row of symbols for each UE, and so stands for several draws."""
_MOST_DRAWS_FOR_A_BLOCK = 25
"""However long its rows are, a block shows only one draw of the fading."""
_FEWEST_BLOCKS = 4
_NUMBERS_IN_A_CHUNK = 2**21
_STREAMS_AT_WORK = 4
_COPIES_OF_CHANNELS = 4


def trial_blocks(network: Network, direction: Direction) -> int:
    """Return how many trial blocks correct a direction's prediction, or 0 if none do."""
    rounds_again = network.designer.scheme.relays_round_again and not network.topology.is_star
    is_modelled = network.payloads.codec(direction).assumes_gaussian
    if not (direction == "uplink" and rounds_again and is_modelled):
        return 0
    draws_each = math.ceil(network.payloads.tau_u / _SYMBOLS_FOR_A_DRAW)
    blocks = network.evaluation_draws.count / min(draws_each, _MOST_DRAWS_FOR_A_BLOCK)
    return max(_FEWEST_BLOCKS, math.ceil(blocks))


def with_real_rounding(
    predicted: Prediction, plan: Plan, truth: LinkStatistics, ageing: Ageing | None
) -> Prediction:
    """Correct a plan's predicted uplink. `truth` is of the plan's APs, and `ageing` of all."""
    correction = RoundingCorrection(predicted, plan.network.payloads.tau_u)
    for blocks in _chunks(plan, len(correction.spans)):
        air = TrialAir(plan, truth, ageing, blocks)
        fused = _Uplink(plan, air, correction.spans).fused()
        noise = np.einsum("sbkk->sbk", fused.noise).real
        correction.add(air.symbols, fused.exact, fused.rounded, noise)
    return correction.corrected()


def _chunks(plan: Plan, spans: int) -> list[range]:
    """Split the trial blocks, so that the memory does not grow with their number."""
    payloads = plan.network.payloads
    tree = plan.design.tree
    # Streams wait for their parent's turn: each child's, or one sum for each parent.
    waiting = tree.levels
    if not plan.scheme.needs_all_answers_at_once:
        waiting = [np.unique(tree.parents[level]) for level in tree.levels]
    held = max(map(len, waiting)) + _STREAMS_AT_WORK
    in_streams = held * (payloads.tau_u + spans * payloads.ues)
    in_channels = _COPIES_OF_CHANNELS * len(plan.design.aps) * payloads.antennas
    size = max(1, _NUMBERS_IN_A_CHUNK // (payloads.ues * (in_streams + in_channels)))
    blocks = range(trial_blocks(plan.network, "uplink"))
    return [blocks[first : first + size] for first in blocks[::size]]


class _Streams(NamedTuple):
    """All UEs' streams (B, K, τ_u) at one place, over links that round and links that do not.

    `noise` (S, B, K, K) is the covariance that the formulas add to `exact`, in each span of a row.
    """

    rounded: ComplexArray
    exact: ComplexArray
    noise: ComplexArray


class _Uplink:
    """Takes some trial blocks from the leaves to the CPU, as the nodes would."""

    def __init__(self, plan: Plan, air: TrialAir, spans: list[slice]) -> None:
        self._scheme = plan.scheme
        self._design = plan.design
        self._payloads = plan.network.payloads
        self._air = air
        self._spans = spans
        self._silence = np.zeros(air.symbols.shape, self._payloads.dtype)
        # By the parent's row, and then by the child's id.
        self._arrived: dict[int, dict[int, _Streams]] = defaultdict(dict)
        self._covariances: dict[int, dict[int, ComplexArray]] = defaultdict(dict)

    def fused(self) -> _Streams:
        """Return the CPU's estimates of the symbols."""
        design = self._design
        for row in design.tree.upward:
            if design.link_payload["uplink"].sent[row].any():
                stage = self._stage(row)
                streams = self._combined(row, stage)
                self._hand_up(row, self._after_link(row, streams), stage.covariance)
        return self._combined(ROOT, self._stage(ROOT))

    def _has_antennas(self, row: int) -> bool:
        return 0 <= row < len(self._design.aps) and bool(self._design.serving[row].any())

    def _is_weighted_by_cpu(self, row: int) -> bool:
        """Whether an AP is a childless child of the CPU, whose streams are weighted on arrival."""
        tree = self._design.tree
        is_alone = tree.parents[row] == ROOT and not tree.children[row]
        return is_alone and self._design.fusion_weights is not None

    def _stage(self, row: int) -> CombiningStage:
        config = self._design.stage_config(row, "uplink")
        local = None
        if self._has_antennas(row):
            local = self._air.combiners(row)
            if not self._is_weighted_by_cpu(row):
                config = replace(config, gains=self._design.weights[row])
        return self._scheme.combining_stage(config, local, self._covariances.pop(row, {}))

    def _combined(self, row: int, stage: CombiningStage) -> _Streams:
        arrived = self._arrived.pop(row, {})
        blocks, ues, _ = self._silence.shape
        rows = range(ues)
        samples = self._air.data_samples(row) if self._has_antennas(row) else None
        rounded = {child: (rows, streams.rounded) for child, streams in arrived.items()}
        exact = {child: (rows, streams.exact) for child, streams in arrived.items()}
        noise = np.zeros((len(self._spans), blocks, ues, ues), complex)
        for matrix, children in stage.routes:
            for below in (arrived[child].noise for child in children if child in arrived):
                noise += below if matrix is None else matrix @ below @ adjoint(matrix)
        return _Streams(
            stage.combine(rows, samples, rounded, self._silence),
            stage.combine(rows, samples, exact, self._silence),
            noise,
        )

    def _after_link(self, row: int, streams: _Streams) -> _Streams:
        """Return a node's streams as its parent has them. Those that are not sent are zero."""
        link = self._design.link_payload["uplink"]
        sent = link.sent[row]
        widths = None if link.widths is None else link.widths[row, sent]
        format = self._payloads.uplink
        packed = Tensor.pack(streams.rounded[:, sent], format, widths)
        rounded = self._silence.copy()
        rounded[:, sent] = packed.unpack(format, packed.shape, widths)
        exact = self._silence.copy()
        exact[:, sent] = streams.exact[:, sent]

        noise = streams.noise * np.outer(sent, sent)
        diagonal = np.einsum("sbkk->sbk", noise)  # A view, so adding to it changes `noise`.
        parts = [exact[..., span] for span in self._spans]
        powers = np.array([np.vecdot(part, part).real / part.shape[-1] for part in parts])
        rho = self._design.distortions["uplink"][row]
        diagonal += ratio(rho, 1 - rho) * (powers + diagonal)
        if not self._is_weighted_by_cpu(row):
            return _Streams(rounded, exact, noise)
        weights = self._design.weights[row, :, None].conj().astype(exact.dtype)
        return _Streams(weights * rounded, weights * exact, weights * noise * adjoint(weights))

    def _hand_up(self, row: int, streams: _Streams, covariance: ComplexArray | None) -> None:
        tree = self._design.tree
        node = int(tree.nodes[row])
        parent = int(tree.parents[row])
        if covariance is not None:
            self._covariances[parent][node] = covariance
        siblings = self._arrived[parent]
        if self._scheme.needs_all_answers_at_once or not siblings:
            siblings[node] = streams
            return
        # Their sum stands as the first one's, so a hub of many APs holds only one array.
        for total, part in zip(next(iter(siblings.values())), streams, strict=True):
            total += part
