"""A node's configuration for one epoch, read from the CPU's `equalizer` message.

Whatever reads the message raises ProtocolError if it breaks a rule.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from apnode.baseband import BasebandProcessor
from apnode.emulated_radio import EmulatedRadio
from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.payloads import Payloads, StreamAllocation, allocations
from radio.arrays import ComplexArray, RealArray
from radio.combining.equalizer import Equalizer
from radio.combining.stage import CombiningStage, StageConfig
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import DIRECTIONS, Direction

_ANY_ID = 2**31


@dataclass(frozen=True)
class NodeLinks:
    """The rows that a node's links carry in each direction.

    `carries` says whether they are UEs' streams or APs' samples. `children` has only those links
    that carry anything.
    """

    carries: str
    parent: Mapping[Direction, StreamAllocation]
    children: Mapping[Direction, Mapping[int, StreamAllocation]]

    @classmethod
    def of(
        cls, update: wire.EqualizerUpdate, payloads: Payloads, *, carries: str, mixes: bool
    ) -> Self:
        """Read the links from an `equalizer`. A relay that `mixes` rounds the downlink anew."""
        _require_rising("ues", update.ues, payloads.ues)
        rows = _rows_without_children(update, carries) if update.rows is None else update.rows
        _require_rising("rows", rows, payloads.ues if carries == "streams" else _ANY_ID)
        parent = _allocations(rows, vars(update), payloads)
        children: dict[Direction, dict[int, StreamAllocation]] = {each: {} for each in DIRECTIONS}
        for child in update.children or ():
            _require_rising("children's rows", child["rows"], _ANY_ID)
            below = _allocations(child["rows"], child, payloads)
            for direction, allocation in below.items():
                fits = set(allocation.rows) <= set(parent[direction].rows)
                if child["ap"] == update.ap or not fits:
                    raise ProtocolError("bad_value", "equalizer: a child's rows do not fit")
                passes_bytes_on = carries == "samples" or (direction == "downlink" and not mixes)
                if passes_bytes_on and allocation != parent[direction].only(allocation.rows):
                    detail = (
                        f"equalizer: child {child['ap']} has other {direction} widths than its "
                        "parent, which passes the bytes on"
                    )
                    raise ProtocolError("bad_value", detail)
                if allocation.rows:
                    children[direction][child["ap"]] = allocation
        return cls(carries, parent, children)


@dataclass(frozen=True)
class NodeConfig:
    """All that a node needs to serve the batches of one epoch."""

    update: wire.EqualizerUpdate
    payloads: Payloads
    links: NodeLinks
    basebands: Mapping[Direction, BasebandProcessor]
    antennas: EmulatedRadio | None
    """A hub has none, nor has an AP that only relays."""
    transform: ComplexArray | None = None
    """The matrix (N, N) that an AP applies to its raw samples, if any."""
    kept_stages: dict[int, CombiningStage] = field(default_factory=dict)
    """By batch, the downlink's stages whose covariances have gone up and whose data is to come."""


def read_equalizer(
    update: wire.EqualizerUpdate, payloads: Payloads, prefix: str = ""
) -> Equalizer | None:
    """Return the AP's matrices W (K, N, N), if the CPU sent any. Those of other UEs are zero.

    The `prefix` "downlink_" gives those of a joint downlink.
    """

    def for_all_ues(name: str, shape: tuple[int, ...]) -> ComplexArray | None:
        if getattr(update, prefix + name) is None:
            return None
        served = update.unpack(prefix + name, "complex128", (len(update.ues), *shape))
        values = np.zeros((payloads.ues, *shape), complex)
        values[list(update.ues)] = served
        return values

    antennas = payloads.antennas
    matrices = for_all_ues("matrices", (antennas, antennas))
    return None if matrices is None else Equalizer(matrices, for_all_ues("offsets", (antennas,)))


def read_transform(
    update: wire.EqualizerUpdate, payloads: Payloads, links: NodeLinks
) -> ComplexArray | None:
    """Return the AP's matrix T (N, N), if it is to send transformed samples."""
    sends_samples = links.carries == "samples" and update.ap in links.parent["uplink"].rows
    if not (payloads.has_transform and sends_samples):
        return None
    shape = payloads.antennas, payloads.antennas
    return update.unpack("transform", "complex128", shape).astype(payloads.dtype)


def read_downlink_csi(update: wire.EqualizerUpdate, csi: StatisticalCsi) -> StatisticalCsi:
    """Return the CSI for the precoders: the uplink's, with any virtual powers and noise."""
    if update.virtual_noise is not None:
        csi = replace(csi, data_noise=np.array(update.virtual_noise))
    if update.virtual_powers_w is not None:
        powers_w = update.unpack("virtual_powers_w", "float64", csi.data_powers_w.shape)
        if not (powers_w > 0).all():
            raise ProtocolError("bad_value", "equalizer.virtual_powers_w must be above 0")
        csi = replace(csi, data_powers_w=powers_w)
    return csi


def read_stage_configs(
    update: wire.EqualizerUpdate, payloads: Payloads, links: NodeLinks
) -> dict[Direction, StageConfig]:
    """Return each direction's fusion weights or scales η, filters, and children's distortions."""
    served = (len(update.ues),)

    def for_all_ues(values: ComplexArray | RealArray | float) -> ComplexArray | RealArray:
        gains: ComplexArray | RealArray = np.zeros(payloads.ues, np.result_type(values))
        gains[list(update.ues)] = values
        return gains

    below = _child_distortions(links, "uplink", payloads)
    weights = None
    if update.weights is not None:
        weights = for_all_ues(update.unpack("weights", "complex128", served))
    elif below:  # Its children may send streams of UEs that it does not serve itself.
        weights = for_all_ues(1.0)
    uplink = StageConfig(weights, below, _read_filter(update, "filter", payloads.ues))

    own_filter = _read_filter(update, "downlink_filter", payloads.ues)
    scales = update.unpack("scales", "float64", served)
    if update.phases is not None:
        scales = scales * np.exp(1j * update.unpack("phases", "float64", served))
    downlink = StageConfig(
        gains=for_all_ues(scales),
        children=_child_distortions(links, "downlink", payloads),
        filter=uplink.filter if own_filter is None else own_filter,
    )
    return {"uplink": uplink, "downlink": downlink}


def _read_filter(update: wire.EqualizerUpdate, name: str, ues: int) -> ComplexArray | None:
    """A filter is two or three K × K matrices."""
    if (tensor := getattr(update, name)) is None:
        return None
    count = 3 if tensor.shape[0] == 3 else 2
    return update.unpack(name, "complex128", (count, ues, ues))


def _child_distortions(
    links: NodeLinks, direction: Direction, payloads: Payloads
) -> dict[int, RealArray]:
    """Each child's ρ (K,): 1 for a stream that it lacks. Only the uplink's rounding is counted."""
    if links.carries != "streams":
        return {}
    codec = payloads.codec("uplink")
    each_child: dict[int, RealArray] = {}
    for child, allocation in links.children[direction].items():
        rounding = codec.row_distortions(allocation.widths) if direction == "uplink" else 0
        each_child[child] = np.ones(payloads.ues)
        each_child[child][list(allocation.rows)] = rounding
    return each_child


def _rows_without_children(update: wire.EqualizerUpdate, carries: str) -> tuple[int, ...]:
    if carries == "streams":
        return update.ues
    return (update.ap,) if update.ues else ()


def _allocations(
    rows: tuple[int, ...], fields: Mapping[str, Any], payloads: Payloads
) -> dict[Direction, StreamAllocation]:
    """`fields` are those of an `equalizer`, or of one of its children."""

    def widths(direction: Direction, name: str) -> tuple[int, ...] | None:
        if not (each := payloads.widths_for_each_id(direction)):
            return None
        if len(given := fields.get(name) or ()) != each * len(rows):
            needed = "a width" if each == 1 else f"{each} widths"
            detail = f"equalizer.{name}: {getattr(payloads, direction)} needs {needed} for each row"
            raise ProtocolError("bad_value", detail)
        return given

    return allocations(rows, widths("uplink", "widths"), widths("downlink", "downlink_widths"))


def _require_rising(name: str, ids: tuple[int, ...], limit: int) -> None:
    if any(low >= high for low, high in pairwise((*ids, limit))):
        raise ProtocolError("bad_value", f"equalizer.{name} must rise, and stay below K")
