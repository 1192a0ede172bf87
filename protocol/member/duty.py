"""What an `equalizer` asks of a node: its links, and its share of the design."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol, Self

import numpy as np

from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.payloads import Array, Lane, Payloads, lanes
from protocol.relay.streams import Junction
from protocol.samples.scaled import DISTORTIONS
from protocol.samples.tensor import scaled_bits


class Station(Protocol):
    """A node's signal processing in one epoch. `radio.station` has the mathematics."""

    @property
    def sends_covariance(self) -> bool: ...

    @property
    def needs_filter(self) -> bool: ...

    def mixes(self, at_cpu: bool) -> bool: ...

    def modulated(self, labels: Array) -> Array: ...

    def junction(
        self, direction: wire.Direction, pilots: Array | None, covariances: Mapping[int, Array]
    ) -> Junction: ...


class Antennas(Protocol):
    """An AP's radio."""

    def pilot_samples(self, direction: wire.Direction, blocks: range) -> Array: ...

    def data_samples(self, blocks: range) -> Array: ...

    def transmit(self, batch: int, blocks: range, samples: Array) -> None: ...


@dataclass(frozen=True)
class Duty:
    """`own` is the link to the parent, and `children` has those that carry anything."""

    update: wire.EqualizerUpdate
    payloads: Payloads
    carries: str
    own: Mapping[wire.Direction, Lane]
    children: Mapping[wire.Direction, Mapping[int, Lane]]

    @classmethod
    def of(cls, update: wire.EqualizerUpdate, payloads: Payloads, *, carries: str) -> Self:
        """Check an `equalizer`'s lists, or raise ProtocolError."""
        _require_rising("ues", update.ues, payloads.ues)
        alone = update.ues if carries == "streams" else (update.ap,) * (update.widths != ())
        rows = alone if update.rows is None else update.rows
        _require_rising("rows", rows, payloads.ues if carries == "streams" else 2**31)
        own = _lanes(rows, update.widths, payloads)
        children: dict[wire.Direction, dict[int, Lane]] = {direction: {} for direction in own}
        for child in update.children or ():
            _require_rising("children's rows", child["rows"], 2**31)
            for direction, lane in _lanes(child["rows"], child.get("widths"), payloads).items():
                if child["ap"] == update.ap or not set(lane.rows) <= set(own[direction].rows):
                    raise ProtocolError("bad_value", "equalizer: a child's rows do not fit")
                if lane.rows:
                    children[direction][child["ap"]] = lane
        return cls(update, payloads, carries, own, children)

    def design(self) -> dict[str, Any]:
        """Return the arrays, as `radio.station.Station.of` takes them."""
        update, ues = self.update, self.payloads.ues
        served, weights, filters = (len(update.ues),), None, {}
        if update.weights is not None:
            weights = update.unpack("weights", "complex128", served)
        for direction, name in (("uplink", "filter"), ("downlink", "downlink_filter")):
            if (tensor := getattr(update, name)) is not None:
                count = 3 if tensor.shape[0] == 3 else 2
                filters[direction] = update.unpack(name, "complex128", (count, ues, ues))
        scales = update.unpack("scales", "float64", served)
        if update.phases is not None:
            scales = scales * np.exp(1j * update.unpack("phases", "float64", served))
        return {
            "ues": np.array(update.ues, int),
            "scales": scales,
            "weights": weights,
            "filters": filters,
            "children": {
                direction: {c: self._distortions(direction, lane) for c, lane in each.items()}
                for direction, each in self.children.items()
                if self.carries == "streams"
            },
        }

    def _distortions(self, direction: str, lane: Lane) -> Array:
        distortions = np.ones(self.payloads.ues)
        width = scaled_bits(self.payloads.uplink) if direction == "uplink" else None
        widths = lane.widths or width
        distortions[list(lane.rows)] = np.take(DISTORTIONS, widths) if widths else 0
        return distortions


def _lanes(
    rows: tuple[int, ...], widths: tuple[int, ...] | None, payloads: Payloads
) -> dict[wire.Direction, Lane]:
    if payloads.uplink != "adaptive":
        return lanes(rows, None)
    if len(widths or ()) != len(rows):
        raise ProtocolError("bad_value", "equalizer: adaptive needs a width for each row")
    return lanes(rows, widths or ())


def _require_rising(name: str, ids: tuple[int, ...], limit: int) -> None:
    if any(low >= high for low, high in pairwise((*ids, limit))):
        raise ProtocolError("bad_value", f"equalizer.{name} must rise, and stay below K")
