"""Where a testbed's two sockets listen, and which keys they admit."""

import os
from dataclasses import dataclass
from pathlib import Path

import zmq

from deploy.errors import InputError, as_bad_input
from deploy.scenario.model import Scenario
from deploy.scenario.sections import FronthaulSection
from protocol.transport import endpoints, keys


@dataclass(frozen=True)
class Security:
    """The CPU's keys, which the emulator's socket shares, and those of launched APs."""

    server: keys.Credentials | None = None
    launched_ap: keys.Credentials | None = None


@as_bad_input()
def choose_security(
    scenario: Scenario, key: Path | None, allow: list[Path], *, insecure: bool, on_dask: bool
) -> Security:
    """Use CURVE if asked to, and wherever another machine could connect. Raises on bad keys."""
    fronthaul = scenario.fronthaul
    has_external_aps = bool(scenario.run.external_aps)
    exposed = [e for e in (fronthaul.bind, fronthaul.connect) if e and not endpoints.is_local(e)]
    if on_dask:
        _require_reachable(fronthaul)
        exposed.append("the endpoint for the Dask workers")
    if insecure and (key or allow):
        raise InputError("--insecure turns the keys off. Pass either it, or --key and --allow.")
    if allow and not key:
        raise InputError("--allow needs the CPU's own key too. Pass --key CPU.key_secret.")
    if not key and (insecure or not exposed):
        return Security()
    if not key and has_external_aps:
        raise InputError(
            f"{exposed[0]} can be reached from other machines, so it needs keys. Make them with "
            "`cellfree keygen` and pass --key and --allow, or pass --insecure."
        )
    # APs that the testbed launches get a key that lasts for this run alone.
    secret = keys.read_secret(key) if key else keys.new_secret()
    launched = keys.new_secret()
    allowed = keys.read_allowed(allow) if allow or has_external_aps else ()
    own = keys.public_of(secret)
    return Security(
        keys.Credentials(secret, (*allowed, keys.public_of(launched), own)),
        keys.Credentials(launched, (own,)),
    )


def _require_reachable(fronthaul: FronthaulSection) -> None:
    if fronthaul.transport == "ipc" or (fronthaul.bind or "").startswith("ipc"):
        raise InputError("--scheduler needs TCP, and [fronthaul] asks for ipc. Remove that key.")
    bind = fronthaul.bind
    if bind and fronthaul.connect is None and endpoints.dialled(bind) != bind:
        raise InputError(
            f"fronthaul.bind = {bind} does not tell the workers where this machine is. Give its "
            "address there, or in fronthaul.connect."
        )


def check_addresses(fronthaul: FronthaulSection) -> None:
    """Check, before anything starts, that the sockets can be bound."""
    if fronthaul.transport == "ipc" and not _has_ipc():
        raise InputError('fronthaul.transport: this system has no ipc. Use "tcp" or "auto".')
    if fronthaul.connect is not None:
        with as_bad_input("fronthaul.connect: "):
            endpoints.require_dialable(fronthaul.connect)
    if fronthaul.cpu_port:
        bound = endpoints.parse(fronthaul.bind) if fronthaul.bind else None
        if fronthaul.cpu_port in (fronthaul.air_port, getattr(bound, "port", 0)):
            raise InputError("fronthaul.cpu_port is another socket's port too. Choose another.")
        with as_bad_input("fronthaul.cpu_port: "):
            endpoints.require_free(outside_cpu_endpoint(fronthaul))
    if fronthaul.bind is not None:
        endpoints.require_free(fronthaul.bind)
        parsed = endpoints.parse(fronthaul.bind)
        if isinstance(parsed, endpoints.TcpEndpoint) and 0 < parsed.port == fronthaul.air_port:
            raise InputError("fronthaul.air_port is the port of fronthaul.bind. Choose another.")


def outside_cpu_endpoint(fronthaul: FronthaulSection) -> str:
    """Return the endpoint to bind for an outside CPU."""
    return f"tcp://127.0.0.1:{fronthaul.cpu_port}"


def choose_addresses(fronthaul: FronthaulSection, folder: Path) -> tuple[str, str]:
    """Return the endpoints to bind for the fronthaul and for the emulator."""
    private = f"ipc://{folder}/fronthaul"
    fits = len(os.fsencode(private)) <= endpoints.MAX_IPC_PATH_BYTES
    over_ipc = fronthaul.transport != "tcp" and _has_ipc() and fits
    bind = fronthaul.bind or (private if over_ipc else "tcp://127.0.0.1:0")
    parsed = endpoints.parse(bind)
    if isinstance(parsed, endpoints.TcpEndpoint):
        return bind, str(endpoints.TcpEndpoint(parsed.host, fronthaul.air_port))
    return bind, f"ipc://{folder}/air"


def _has_ipc() -> bool:
    return os.name == "posix" and bool(zmq.has("ipc"))
