"""The two forms of endpoint, tcp://HOST:PORT and ipc://PATH."""

import errno
import ipaddress
import os
import re
import socket
import stat
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import EndpointError, RunError
from protocol.shortages import explained, shortage_in

MAX_IPC_PATH_BYTES = 103  # macOS; Linux allows 107.
_RELEASE_S = 3.0
WILDCARDS = ("*", "0.0.0.0", "[::]")


@dataclass(frozen=True)
class TcpEndpoint:
    """A host (an address, a name, or `*` for every interface) and a port (0 for any)."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port}"


def parse(endpoint: str) -> TcpEndpoint | Path:
    """Return the host and port, or the ipc path."""
    if endpoint.startswith("ipc://") and len(endpoint) > 6:
        if len(os.fsencode(endpoint[6:])) > MAX_IPC_PATH_BYTES:
            raise EndpointError(
                f"{endpoint}: an ipc path has at most {MAX_IPC_PATH_BYTES} bytes. "
                "Choose a shorter path, or tcp://127.0.0.1:PORT."
            )
        return Path(endpoint[6:])
    match = re.fullmatch(r"tcp://(\*|[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5}|\*)", endpoint, re.ASCII)
    port = int(match[2].replace("*", "0")) if match else -1
    if match is None or port > 65535:
        raise EndpointError(
            f"{endpoint!r} is not an endpoint. Write tcp://HOST:PORT, such as "
            "tcp://127.0.0.1:5555, or ipc://PATH."
        )
    return TcpEndpoint("127.0.0.1" if match[1] == "localhost" else match[1], port)


def is_local(endpoint: str) -> bool:
    """Return whether only this machine can reach the endpoint."""
    parsed = parse(endpoint)
    try:
        return isinstance(parsed, Path) or ipaddress.ip_address(parsed.host.strip("[]")).is_loopback
    except ValueError:
        return False


def dialled(bound: str) -> str:
    """Return the endpoint by which this machine reaches a socket that it has bound."""
    parsed = parse(bound)
    if isinstance(parsed, TcpEndpoint) and parsed.host in WILDCARDS:
        return str(TcpEndpoint("127.0.0.1", parsed.port))
    return bound


def require_dialable(endpoint: str, *, allow_zeros: bool = True) -> None:
    """Raise if only a socket that binds can use the endpoint. Linux dials 0.0.0.0 as itself."""
    parsed = parse(endpoint)
    wildcards = WILDCARDS[:1] if allow_zeros else WILDCARDS
    if isinstance(parsed, TcpEndpoint) and (parsed.host in wildcards or not parsed.port):
        raise EndpointError(
            f"{endpoint} is a bind address, which only the CPU can use. Connect to its host and "
            f"port, such as tcp://127.0.0.1:{parsed.port or 5555} on this machine."
        )


def beside(known: str, announced: str) -> str:
    """Return the endpoint that a peer announced, taking only its port and never its host."""
    here = parse(known)
    there = parse(announced)
    if isinstance(here, TcpEndpoint) and isinstance(there, TcpEndpoint):
        return str(TcpEndpoint(here.host, there.port))
    if isinstance(there, Path) and is_local(known):
        return announced
    raise EndpointError(f"the peer at {known} announced {announced}, which is not beside it")


def listener_beside(cpu: str, air: str, name: str) -> str:
    """Return an endpoint for a node to bind, which whoever reaches the CPU can reach too."""
    here = parse(cpu)
    emulator = parse(air)
    if isinstance(here, Path):
        path = emulator.with_name(name) if isinstance(emulator, Path) else None
        fits = path is not None and len(os.fsencode(path)) <= MAX_IPC_PATH_BYTES
        return f"ipc://{path}" if fits else "tcp://127.0.0.1:0"
    if is_local(cpu) and isinstance(emulator, TcpEndpoint) and emulator.host in WILDCARDS:
        return str(TcpEndpoint(emulator.host, 0))
    return str(TcpEndpoint(_own_host_toward(here), 0))


def _own_host_toward(peer: TcpEndpoint) -> str:
    family = socket.AF_INET6 if ":" in peer.host else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as route:
        route.connect((peer.host.strip("[]"), peer.port))  # This sends nothing.
        host: str = route.getsockname()[0]
    return f"[{host}]" if ":" in host else host


def advertised(cpu: str, bound: str) -> str:
    """Return what a node announces for its socket. Only on the CPU's host may it be a wildcard."""
    here = parse(cpu)
    own = parse(bound)
    if isinstance(here, Path) or isinstance(own, Path) or own.host not in WILDCARDS:
        return dialled(bound)
    return bound if is_local(cpu) else str(TcpEndpoint(_own_host_toward(here), own.port))


def reached_from(cpu: str, listener: str) -> str:
    """Return what to dial for another node's socket. A wildcard stands for the CPU's host."""
    parsed = parse(listener)
    is_on_the_cpus_host = isinstance(parsed, Path) or parsed.host in WILDCARDS
    return beside(cpu, listener) if is_on_the_cpus_host else listener


def require_free(endpoint: str) -> None:
    """Raise if the endpoint cannot be bound. ZeroMQ would silently take over an ipc path."""
    parsed = parse(endpoint)
    try:
        if isinstance(parsed, Path):
            _require_free_path(parsed)
        else:
            host = "" if parsed.host == "*" else parsed.host.strip("[]")
            if host:
                ipaddress.ip_address(host)
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            socket.create_server((host, parsed.port), family=family).close()
    except ValueError:
        raise EndpointError(
            f"cannot bind {endpoint}: give an IP address or *, not a name."
        ) from None
    except OSError as error:
        raise bind_error(endpoint, error.errno) from None


def await_free(endpoint: str) -> None:
    """Give an endpoint's last holder a moment to let go of it, before it is bound again."""
    deadline = time.monotonic() + _RELEASE_S
    while time.monotonic() < deadline:
        with suppress(EndpointError):
            return require_free(endpoint)
        time.sleep(_RELEASE_S / 100)  # The system gives no notice of it.
    return None


def bind_error(endpoint: str, code: int | None) -> EndpointError | RunError:
    """Explain a failed bind."""
    cause = OSError(code, os.strerror(code or errno.EINVAL))
    if shortage_in(str(cause)):
        return RunError(explained(f"cannot bind {endpoint}: {cause}"))
    if code == errno.EADDRINUSE:
        return EndpointError(
            f"{endpoint} is in use. Stop the program that holds it, or choose another endpoint."
        )
    return EndpointError(
        f"cannot bind {endpoint}: {cause.strerror}. Choose an address of this machine, or a path "
        "in a folder that you can write to."
    )


def _require_free_path(path: Path) -> None:
    if not path.parent.is_dir():
        raise OSError(errno.ENOENT, "")
    if not path.exists():
        return
    if not stat.S_ISSOCK(path.stat().st_mode):
        raise OSError(errno.EEXIST, "")
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(str(path)) == 0:
            raise OSError(errno.EADDRINUSE, "")
