"""A parent's two steps with streams: gathering its children's, and handing theirs down."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from protocol import messages as wire
from protocol.payloads import Array, Payloads, StreamAllocation
from protocol.relay.batches import Request
from protocol.relay.rows import Rows
from protocol.samples.codecs import CODECS
from protocol.samples.custom import Encoding, format_name
from protocol.samples.tensor import Tensor


class ChildAnswers:
    """The children's answers to one round. A block that a modelled link made late is left out.

    The streams of `addends` are added up as they come, and then stand as the first one's. That goes
    in the listed order, so that no sum depends on who answered first.
    """

    def __init__(
        self, payloads: Payloads, blocks: int, on_time: Array | None, addends: Iterable[int] = ()
    ) -> None:
        self._payloads = payloads
        self._blocks = blocks
        self._on_time = on_time
        self._addends = list(addends)
        self._sum: Array | None = None
        self.streams: dict[int, tuple[Sequence[int], Array]] = {}
        """For each child that has answered, the UEs of its rows, and those rows (B, R, τ_u)."""
        self._covariances: dict[int, Array] = {}

    def add(
        self, message: wire.BatchMessage, allocation: StreamAllocation, *, has_covariance: bool
    ) -> None:
        """Take in a `soft_estimates` or a `covariances`."""
        payloads = self._payloads
        child = message.ap
        covariance = payloads.covariance(message) if has_covariance else None
        if isinstance(message, wire.SoftEstimates):
            self.streams[child] = (
                allocation.rows,
                self.timely(child, payloads.streams(message, allocation)),
            )
            self._add_up()
        if covariance is not None:
            self._covariances[child] = self.timely(child, covariance, np.eye(payloads.ues))

    def _add_up(self) -> None:
        addends = self._addends
        ues = self._payloads.ues
        while len(addends) > 1 and addends[0] in self.streams and addends[1] in self.streams:
            parts = [self.streams.pop(addends.pop(1))]
            if self._sum is None:
                self._sum = np.zeros(
                    (self._blocks, ues, self._payloads.tau_u), self._payloads.dtype
                )
                parts.insert(0, self.streams[addends[0]])
                self.streams[addends[0]] = range(ues), self._sum
            for rows, streams in parts:
                self._sum[:, slice(None) if len(rows) == ues else list(rows)] += streams

    def timely(self, child: int, values: Array, nothing: Array | int = 0) -> Array:
        """Return a child's (B, ·, ·), with `nothing` for each block that did not come in time."""
        if self._on_time is None or self._on_time[:, child].all():
            return values
        return np.where(self._on_time[:, child, None, None], values, nothing)

    @property
    def covariances(self) -> dict[int, Array]:
        """By rising id, so that no sum depends on who answered first."""
        return dict(sorted(self._covariances.items()))

    @property
    def silence(self) -> Array:
        """Zeros (B, K, τ_u) that take no memory: the streams of a node that has heard nothing."""
        shape = self._blocks, self._payloads.ues, self._payloads.tau_u
        return np.broadcast_to(self._payloads.dtype(0), shape)


def handed_down(
    symbols: Rows, rows: Sequence[int], children: Mapping[int, StreamAllocation]
) -> Iterator[Request]:
    """Yield each child's rows of the symbols. A built-in format does not quantise them again."""
    for child, allocation in children.items():
        places = (
            slice(None)
            if len(allocation.rows) == len(rows)
            else np.searchsorted(rows, allocation.rows)
        )
        yield child, wire.DownlinkSymbols, {"symbols": symbols.select(places)}


def packed_down(
    streams: Array,
    children: Mapping[int, StreamAllocation],
    format: Encoding,
    *,
    unit_gain: bool = False,
) -> Iterator[Request]:
    """Yield each child's rows of all UEs' streams (B, K, τ_d).

    A row is quantised once at each width, however many children get it.
    """
    if not CODECS[format_name(format)].has_widths:
        rows = Rows(streams, format, unit_gain=unit_gain)
        yield from handed_down(rows, range(rows.count), children)
        return
    each_child = {
        child: list(zip(link.rows, link.widths or (), strict=True))
        for child, link in children.items()
    }
    if not (distinct := sorted(set(chain(*each_child.values())))):
        return
    ues, widths = zip(*distinct, strict=True)
    packed = Tensor.pack(streams[:, ues], format, widths, unit_gain=unit_gain)
    places = {row: place for place, row in enumerate(distinct)}
    for child, own in each_child.items():
        symbols = packed.select_rows(np.array([places[row] for row in own]))
        yield child, wire.DownlinkSymbols, {"symbols": symbols}


def mixed_down(
    mixtures: Iterable[tuple[Sequence[int], Array]],
    children: Mapping[int, StreamAllocation],
    format: Encoding,
) -> Iterator[Request]:
    """Yield each child's rows of mixed streams (B, K, τ_d), each listed with its receivers."""
    for receivers, streams in mixtures:
        theirs = {child: children[child] for child in receivers}
        # QAM and rounded streams are not Gaussian, and their gain would grow link by link.
        yield from packed_down(streams, theirs, format, unit_gain=True)
