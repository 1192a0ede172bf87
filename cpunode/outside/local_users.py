"""Which user of this machine has opened a loopback connection. Only Linux tells."""

import ipaddress
import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

from protocol.errors import ProtocolError

_TABLES = Path("/proc/net/tcp"), Path("/proc/net/tcp6")
_ESTABLISHED = "01"
_ROOT = 0


def may_attach(descriptor: int) -> bool:
    """Return whether an accepted connection is this user's or root's, and is still open.

    Raises ProtocolError if it is another user's. A system that does not tell admits anyone.
    """
    if not (rows := _sockets()):
        return True
    try:
        with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as accepted:
            ends = accepted.getpeername(), accepted.getsockname()
    except OSError:
        return False
    for _, local, remote, state, _, _, _, user, *_ in rows:
        # A socket that is closing is listed as root's, whoever opened it.
        if state == _ESTABLISHED and (_address(local), _address(remote)) == ends:
            if int(user) not in (os.geteuid(), _ROOT):
                raise ProtocolError(
                    "unexpected",
                    f"attach by user {user}, who did not start the testbed. To let other users "
                    "attach, set fronthaul.cpu_port",
                )
            return True
    return False


def _sockets() -> list[list[str]]:
    rows: list[list[str]] = []
    for table in _TABLES:
        with suppress(OSError):
            rows += map(str.split, table.read_text(encoding="ascii").splitlines()[1:])
    return rows


def _address(listed: str) -> tuple[str, int]:
    """The host is listed as 32-bit words in the machine's byte order."""
    digits, port = listed.split(":")
    words = [int(digits[start : start + 8], 16) for start in range(0, len(digits), 8)]
    host = ipaddress.ip_address(b"".join(word.to_bytes(4, sys.byteorder) for word in words))
    return str(getattr(host, "ipv4_mapped", None) or host), int(port, 16)
