"""Trial blocks on their way from the CPU to the UEs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from radio.arrays import ComplexArray, power
from radio.design.result import Design
from radio.network.tree import ROOT
from radio.phy.air import radiated_power
from radio.schemes.families.network import NetworkScheme
from radio.trials.air import TrialAir
from radio.trials.correction import Received
from radio.trials.links import over_the_link
from radio.trials.stages import Stages, TrialStages

_COPIES = 3
"""Each link's rows are held in the three forms of `_Streams`."""
_AT_WORK = 3
_MATRICES_OF_A_NODE = 4


class _Streams(NamedTuple):
    """All UEs' streams (B, K, τ_d) at one place, over links that round and links that do not.

    `noise` is a draw of what the formulas add to `exact`.
    """

    rounded: ComplexArray
    exact: ComplexArray
    noise: ComplexArray


class TrialDownlink:
    """Takes some trial blocks from the CPU through the relays and the air, as the nodes would."""

    def __init__(self, scheme: NetworkScheme, design: Design, air: TrialAir) -> None:
        self._scheme = scheme
        self._design = design
        self._formats = design.inputs.real_formats
        self._interface = design.inputs.interface
        self._air = air
        self._rows = design.tree.rows
        self._sent = design.link_payload["downlink"].sent
        self._symbols = air.symbols.astype(self._formats.dtype, copy=False)
        self.radiated_w = np.zeros((2, len(design.aps)))
        """Each AP's power, summed over the blocks: with real rounding, and by the formulas."""

    @staticmethod
    def numbers_for_a_ue(design: Design) -> int:
        """Return about how many numbers one block holds at a time, for each UE."""
        interface = design.inputs.interface
        tree = design.tree
        # Rows wait for their turn beside each node of one path, and all stages are kept.
        waiting = tree.along(np.array([len(below[1:]) for below in tree.children[:-1]])).max()
        held = int(waiting) + len(tree.children[ROOT]) + _AT_WORK
        return (
            _COPIES * held * interface.frame.tau_d + _MATRICES_OF_A_NODE * len(tree) * interface.ues
        )

    def received(self, spans: list[slice]) -> Received:
        """Return what the UEs hear, without their own noise."""
        forming = TrialStages(self._design, self._air)
        rows = [row for row in self._design.tree.upward if self._sent[row].any()]
        stages = {row: forming.of(row) for row in (*rows, ROOT)}
        heard = np.zeros((_COPIES, *self._symbols.shape), self._symbols.dtype)
        pending = [(ROOT, _Streams(self._symbols, self._symbols, np.zeros_like(self._symbols)))]
        while pending:
            row, streams = pending.pop()
            own = stages.pop(row)
            if own.exact.own is not None:
                heard += self._transmitted(row, own, streams)
            pending += self._handed_down(row, own, streams)
        rounded, exact, noise = heard
        powers = np.array([power(noise[..., span]).mean(axis=-1) for span in spans])
        return Received(exact, rounded, powers)

    def _transmitted(self, row: int, stages: Stages, streams: _Streams) -> ComplexArray:
        """Return what the UEs hear of one AP in each of the three forms, and count its power."""
        ues = range(self._interface.ues)
        samples = [
            stage.precode(ues, values, self._formats.dtype)
            for stage, values in zip((*stages, stages.exact), streams, strict=True)
        ]
        rounded_w, exact_w, noise_w = (radiated_power(each).sum() for each in samples)
        self.radiated_w[:, row] = rounded_w, exact_w + noise_w
        return self._air.at_the_ues(row, samples)

    def _handed_down(
        self, row: int, stages: Stages, streams: _Streams
    ) -> Iterator[tuple[int, _Streams]]:
        """Yield each child's row, with the streams that it gets."""
        if not self._scheme.mixes(at_cpu=row == ROOT):
            (route,) = stages.exact.routes
            yield from self._after_links(route.children, streams, is_mixed=False)
            return
        ues = range(self._interface.ues)
        rounded = dict(stages.rounded.mix_for_children(ues, streams.rounded))
        noise = dict(stages.exact.mix_for_children(ues, streams.noise))
        for children, exact in stages.exact.mix_for_children(ues, streams.exact):
            mixture = _Streams(rounded[children], exact, noise[children])
            yield from self._after_links(children, mixture, is_mixed=True)

    def _after_links(
        self, children: tuple[int, ...], streams: _Streams, *, is_mixed: bool
    ) -> Iterator[tuple[int, _Streams]]:
        """Yield the same streams as each of these children has them. Unsent ones are zero."""
        rows = [self._rows[child] for child in children]
        rounded = [streams.rounded] * len(rows)
        errors = np.zeros((len(rows), 1, 1, 1), streams.noise.dtype)
        if is_mixed or self._interface.modulation == "gaussian":  # Plain QAM goes as exact labels.
            rounded = [
                over_the_link(self._design, "downlink", row, streams.rounded, is_mixed=is_mixed)
                for row in rows
            ]
            errors = self._modelled_errors(rows, streams)
        for row, decoded, error in zip(rows, rounded, errors, strict=True):
            arrived = decoded, streams.exact, streams.noise + error
            yield row, _Streams(*(each * self._sent[row, :, None] for each in arrived))

    def _modelled_errors(self, rows: list[int], streams: _Streams) -> ComplexArray:
        """Draw the formulas' errors (C, B, K, τ_d) on C links that carry the same streams."""
        rounding = self._design.inputs.rounded_downlink
        assert rounding is not None
        kinds = rounding.kinds[rows].T
        # Links that round a row alike share its error, so these (K, C, C) can be singular.
        values, vectors = np.linalg.eigh(rounding.covariance[kinds[..., None], kinds[:, None]])
        roots = vectors * np.sqrt(values.clip(0))[:, None]
        powers = (power(streams.exact) + power(streams.noise)).mean(axis=-1)
        white = self._air.white_noise(rows[0], (*kinds.shape, self._interface.frame.tau_d))
        errors: ComplexArray = (np.sqrt(powers)[..., None, None] * roots).astype(
            white.dtype
        ) @ white
        return np.moveaxis(errors, 2, 0)
