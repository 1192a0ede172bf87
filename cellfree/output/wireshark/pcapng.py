"""The blocks of a pcapng file whose packets are IPv6."""

import struct
from collections.abc import Mapping
from ipaddress import IPv6Address

IP_PROTOCOL = 253  # Set aside for experiments.
MOST_STORED_BYTES = 262_144  # Wireshark refuses a file that stores more of one packet.

MICROSECONDS = 6
NANOSECONDS = 9
"""The resolution of a file's times, in decimal places of a second."""

_SECTION = 0x0A0D0D0A
_INTERFACE = 1
_NAMES = 4
_PACKET = 6
_BYTE_ORDER_MARK = 0x1A2B3C4D
_LINK_TYPE_IPV6 = 229
_IPV6_NAME = 2
_COMMENT = 1
_TIME_RESOLUTION = 9
_HOP_BY_HOP = 0
_JUMBO_OPTION = 0xC2
_HOP_LIMIT = 64
_LONGEST_BODY = 2**31 - 64  # Wireshark's lengths are signed.


def opening(names: Mapping[IPv6Address, str], resolution: int, comment: str) -> bytes:
    """Return what precedes the packets."""
    section = struct.pack("<IHHq", _BYTE_ORDER_MARK, 1, 0, -1)
    interface = struct.pack("<HHI", _LINK_TYPE_IPV6, 0, MOST_STORED_BYTES)
    blocks = [
        _block(_SECTION, section + _only_entry(_COMMENT, comment.encode())),
        _block(_INTERFACE, interface + _only_entry(_TIME_RESOLUTION, bytes([resolution]))),
    ]
    for address, name in names.items():
        entry = address.packed + name.encode() + b"\0"
        blocks.append(_block(_NAMES, _only_entry(_IPV6_NAME, entry)))
    return b"".join(blocks)


def timestamp(time_s: float, resolution: int) -> int:
    """Return a time in the file's unit, or 0 if Wireshark could not show it."""
    units_in_a_second: int = 10**resolution
    return round(time_s * units_in_a_second) if 0 <= time_s < 2**32 else 0


def packet(
    stamp: int, source: IPv6Address, destination: IPv6Address, start: bytes, size: int
) -> bytes:
    """Return a packet whose body has `size` bytes and begins with `start`."""
    size = min(size, _LONGEST_BODY)
    length = size
    protocol = IP_PROTOCOL
    jumbo = b""
    if size >= 2**16:  # A jumbogram, so that one message is still one packet.
        length = 0
        protocol = _HOP_BY_HOP
        jumbo = struct.pack(">BxBBI", IP_PROTOCOL, _JUMBO_OPTION, 4, 8 + size)
    fixed = struct.pack(">IHBB", 6 << 28, length, protocol, _HOP_LIMIT)
    header = fixed + source.packed + destination.packed + jumbo
    stored = header + start[: MOST_STORED_BYTES - len(header)]
    fields = 0, *divmod(stamp, 2**32), len(stored), len(header) + size
    return _block(_PACKET, struct.pack("<5I", *fields) + _padded(stored))


def _block(kind: int, body: bytes) -> bytes:
    size = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + size + body + size


def _only_entry(code: int, value: bytes) -> bytes:
    """Return a list of options or of names that has one entry."""
    end_of_list = bytes(4)
    return struct.pack("<HH", code, len(value)) + _padded(value) + end_of_list


def _padded(content: bytes) -> bytes:
    return content + bytes(-len(content) % 4)
