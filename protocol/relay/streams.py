"""A parent's two steps with streams: gathering its children's, and handing theirs down."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from protocol import messages as wire
from protocol.payloads import Array, Lane, Payloads
from protocol.relay.batches import Request
from protocol.samples.tensor import Tensor


class Junction(Protocol):
    """A node's linear step in a batch's blocks. `radio.junction` has the mathematics."""

    @property
    def covariance(self) -> Array | None: ...

    @property
    def routes(self) -> Sequence[tuple[Array | None, tuple[int, ...]]]: ...

    def up(
        self,
        rows: Sequence[int],
        samples: Array | None,
        arrived: Mapping[int, tuple[Sequence[int], Array]],
        silence: Array,
    ) -> Array: ...

    def radiated(self, rows: Sequence[int], streams: Array, dtype: type) -> Array: ...

    def passed(self, matrix: Array, rows: Sequence[int], streams: Array) -> Array: ...


class Inflow:
    """The children's answers to one round. A block that a modelled link made late is left out.

    The streams of `addends` are added up as they come, and then stand as the first one's. That goes
    in the listed order, so that no sum depends on who answered first.
    """

    def __init__(
        self, payloads: Payloads, blocks: int, on_time: Array | None, addends: Iterable[int] = ()
    ) -> None:
        self._payloads, self._blocks, self._on_time = payloads, blocks, on_time
        self._addends = list(addends)
        self._sum: Array | None = None
        self._arrived: dict[int, tuple[Sequence[int], Array]] = {}
        self._covariances: dict[int, Array] = {}

    def add(self, message: wire.BatchMessage, lane: Lane, *, has_covariance: bool) -> None:
        """Take in a `soft_estimates` or a `covariances`."""
        payloads, child = self._payloads, message.ap
        covariance = payloads.covariance(message) if has_covariance else None
        if isinstance(message, wire.SoftEstimates):
            self._arrived[child] = lane.rows, self.timely(child, payloads.streams(message, lane))
            self._add_up()
        if covariance is not None:
            self._covariances[child] = self.timely(child, covariance, np.eye(payloads.ues))

    def _add_up(self) -> None:
        addends, ues = self._addends, self._payloads.ues
        while len(addends) > 1 and addends[0] in self._arrived and addends[1] in self._arrived:
            parts = [self._arrived.pop(addends.pop(1))]
            if self._sum is None:
                self._sum = np.zeros(
                    (self._blocks, ues, self._payloads.tau_u), self._payloads.dtype
                )
                parts.insert(0, self._arrived[addends[0]])
                self._arrived[addends[0]] = range(ues), self._sum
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

    def fused(self, junction: Junction, rows: Sequence[int], samples: Array | None) -> Array:
        """Return these rows of what the node makes of all this, (B, R, τ_u)."""
        shape = self._blocks, self._payloads.ues, self._payloads.tau_u
        silence = np.broadcast_to(self._payloads.dtype(0), shape)
        return junction.up(rows, samples, self._arrived, silence)


def handed_down(
    symbols: Tensor, rows: Sequence[int], children: Mapping[int, Lane]
) -> Iterator[Request]:
    """Yield each child's rows of packed symbols, which are not quantised again."""
    for child, lane in children.items():
        places = slice(None) if len(lane.rows) == len(rows) else np.searchsorted(rows, lane.rows)
        yield child, wire.DownlinkSymbols, {"symbols": symbols.select_rows(places)}


def mixed_down(
    junction: Junction,
    streams: Array,
    rows: Sequence[int],
    children: Mapping[int, Lane],
    format: str,
) -> Iterator[Request]:
    """Yield each child's rows of what the junction makes of the streams (B, R, τ_d)."""
    for matrix, receivers in junction.routes:
        if matrix is not None and receivers:
            # QAM and rounded streams are not Gaussian, and their gain would grow link by link.
            mixed = Tensor.pack(junction.passed(matrix, rows, streams), format, unit_gain=True)
            yield from handed_down(
                mixed, range(mixed.shape[1]), {c: children[c] for c in receivers}
            )
