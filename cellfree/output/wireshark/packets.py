"""Messages as packets: a signature, a preamble in msgpack, and the frames as they were sent."""

import math
import sys
from collections.abc import Collection, Iterable, Iterator
from ipaddress import IPv6Address
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import msgpack

from cellfree.output.inspection.selection import Selection, kind_of
from cellfree.output.wireshark import pcapng
from cellfree.output.wireshark.emulated_time import in_block_order
from protocol.capture import Capture, Record, whole_bodies
from protocol.codec import MAX_MESSAGE_BYTES, Frames
from protocol.errors import ProtocolError
from protocol.messages import Message, decode
from protocol.meter import INVALID_TYPE
from protocol.samples.codecs import CODECS
from protocol.samples.tensor import Tensor
from protocol.wording import printable

SIGNATURE = b"CFP1"  # Change it with `Preamble`, so that no earlier dissector misreads a packet.

_CPU, _NO_AP, _NODE_0 = map(IPv6Address, ["fd00::1", "fd00::2", "fd00:1::"])
# The preamble must fit in what is stored of a packet.
_MOST_FRAMES = 64
_LONGEST_TEXT = 400
_BLANK = memoryview(bytes(MAX_MESSAGE_BYTES + 1))
"""In place of frames that were not stored. Nothing reads it, so it takes no memory."""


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


def in_wall_time(selection: Selection, nodes: Collection[int]) -> Iterator[bytes]:
    """Yield the file piece by piece. It begins with the names of these nodes."""
    comment = f"Times are {'virtual' if selection.is_simulated else 'wall'} time."
    yield pcapng.opening(_names(selection, nodes), pcapng.MICROSECONDS, comment)
    for record, frames in _with_frames(selection, selection.capture):
        stamp = pcapng.timestamp(record.time_s, pcapng.MICROSECONDS)
        yield _packet(record, frames, selection, stamp)


def in_emulated_time(
    selection: Selection, nodes: Collection[int], block_s: float, folder: Path
) -> Iterator[bytes]:
    """Yield the file with each packet at the time of its block. Sorting takes room in `folder`."""

    def packets() -> Iterator[tuple[int, bytes]]:
        for record, frames in _with_frames(selection, selection.capture):
            block = selection.emulated_block(record)
            stamp = pcapng.timestamp(block * block_s, pcapng.NANOSECONDS)
            yield block, _packet(record, frames, selection, stamp)

    comment = f"Times are emulated time, in which a block lasts {block_s:.9g} s."
    yield pcapng.opening(_names(selection, nodes), pcapng.NANOSECONDS, comment)
    yield from in_block_order(packets(), folder)


def _names(selection: Selection, nodes: Collection[int]) -> dict[IPv6Address, str]:
    hosts = {_NODE_0 + node: selection.name(node).replace(" ", "-") for node in sorted(nodes)}
    return {_CPU: "CPU", **hosts}


def _with_frames(
    records: Iterable[Record], capture: Capture
) -> Iterator[tuple[Record, list[bytes]]]:
    """Yield each record with the frames that the capture stores of it, in any order of records.

    They are read again, because a selection keeps only their sizes and the parsed header.
    """
    # Where each record ends is kept on disk, so that memory stays flat.
    with capture.path.open("rb") as file, TemporaryFile() as ends:
        bodies = whole_bodies(file, sys.maxsize)
        located = 0
        for record in records:
            ends.seek(8 * located)
            while located <= record.index:
                _, end, _ = next(bodies)
                ends.write(end.to_bytes(8))
                located += 1
            ends.seek(8 * record.index)
            sizes = record.frame_bytes if capture.has_payloads else record.frame_bytes[:1]
            file.seek(int.from_bytes(ends.read(8)) - sum(sizes))
            yield record, [file.read(size) for size in sizes]


def _packet(record: Record, frames: list[bytes], selection: Selection, stamp: int) -> bytes:
    ap = record.ap
    parent = record.parent
    ends = [
        (_NO_AP if ap is None else _NODE_0 + ap, selection.name(ap)),
        (_CPU, "CPU") if parent is None else (_NODE_0 + parent, selection.name(parent)),
    ]
    (source, src), (destination, dst) = ends if record.direction == "ap_to_cpu" else ends[::-1]
    kind = kind_of(record)
    error = _rejection(record, kind, frames)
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
    return pcapng.packet(stamp, source, destination, start, size)


def _rejection(record: Record, kind: str, stored: list[bytes]) -> ProtocolError | None:
    """Return the error that the receiver's decoder raises, as far as the stored frames can tell."""
    absent: Frames = [_BLANK[:size] for size in record.frame_bytes[len(stored) :]]
    if absent and not stored[0]:  # Blame the delimiter, and not the lost header that follows it.
        absent = [msgpack.packb({})]
    try:
        message = decode([*stored, *absent])
        if not absent:
            _require_finite(message)
    except ProtocolError as error:
        # A type that has a kind but is not the protocol's has no fields to check.
        is_declared = error.reason == "unknown_type" and kind != INVALID_TYPE
        return None if is_declared else error
    return None


def _require_finite(message: Message) -> None:
    for tensor in vars(message).values():
        if isinstance(tensor, Tensor) and tensor.lengths is not None:
            tensor.each_block()  # Without its codec, only the checksum can be tested.
        elif isinstance(tensor, Tensor) and len(tensor.data):
            codec = CODECS[tensor.format]
            # Matrices unpack only if they are square, which is not the question here.
            shape = (math.prod(tensor.shape), 1, 1) if codec.is_square else tensor.shape
            codec.decode(tensor.data, shape, tensor.widths or ())
