"""Messages as packets: a signature, a preamble in msgpack, and the frames as they were sent."""

from collections.abc import Collection, Iterator
from ipaddress import IPv6Address
from typing import NamedTuple

import msgpack

from cellfree.output.inspection.selection import Selection, kind_of
from cellfree.output.wireshark import pcapng
from cellfree.output.wireshark.frames import with_frames
from cellfree.output.wireshark.validity import rejection
from protocol.capture import Record
from protocol.wording import printable

SIGNATURE = b"CFP1"  # Change it with `Preamble`, so that no earlier dissector misreads a packet.

_CPU, _NO_AP, _NODE_0 = map(IPv6Address, ["fd00::1", "fd00::2", "fd00:1::"])
# The preamble must fit in what is stored of a packet.
_MOST_FRAMES = 64
_LONGEST_TEXT = 400


class Preamble(NamedTuple):
    """What a header does not say, or cannot be trusted to. Each is a field in Wireshark."""

    record: int
    type: str
    direction: str
    src: str
    dst: str
    payload_bytes: int
    wire_bytes: int
    frame_bytes: tuple[int, ...]
    withheld: bool | None
    note: str | None
    invalid: str | None


def pcapng_blocks(selection: Selection, nodes: Collection[int]) -> Iterator[bytes]:
    """Yield the file piece by piece. It begins with the names of these nodes."""
    hosts = {_NODE_0 + node: selection.name(node).replace(" ", "-") for node in sorted(nodes)}
    yield pcapng.opening({_CPU: "CPU", **hosts})
    for record, frames in with_frames(selection, selection.capture):
        yield _packet(record, frames, selection)


def _packet(record: Record, frames: list[bytes], selection: Selection) -> bytes:
    ap = record.ap
    parent = record.parent
    ends = [
        (_NO_AP if ap is None else _NODE_0 + ap, selection.name(ap)),
        (_CPU, "CPU") if parent is None else (_NODE_0 + parent, selection.name(parent)),
    ]
    (source, src), (destination, dst) = ends if record.direction == "ap_to_cpu" else ends[::-1]
    kind = kind_of(record)
    error = rejection(record, kind, frames)
    preamble = Preamble(
        record=record.index,
        type=kind,
        direction=record.direction,
        src=src,
        dst=dst,
        payload_bytes=record.payload_bytes,
        wire_bytes=record.wire_bytes,
        frame_bytes=record.frame_bytes[:_MOST_FRAMES],
        withheld=None if record.wire_bytes else True,
        note=printable(record.note, _LONGEST_TEXT) or None,
        invalid=None if error is None else printable(str(error), _LONGEST_TEXT),
    )
    prefix = SIGNATURE + msgpack.packb(preamble)
    start = b"".join([prefix, *(frame[: pcapng.MOST_STORED_BYTES] for frame in frames)])
    size = len(prefix) + sum(record.frame_bytes)
    return pcapng.packet(record.time_s, source, destination, start, size)
