"""A hub: a node with no antennas, which adds up or passes on what its children send."""

from collections.abc import Callable
from typing import Any

from apnode.loop import NodeLoop
from apnode.node import Node
from apnode.session import Ports, Session
from protocol import messages as wire
from protocol.options import OPTIONS
from protocol.payloads import LoadCodec
from radio.phy.interface import AirInterface
from radio.schemes.families.network import NetworkScheme
from radio.schemes.table import SCHEME_OPTIONS, SCHEMES


class HubNode(Node):
    """A hub as a state machine.

    `on_welcome` connects it to the emulator, which hears of the traffic on its links.
    """

    def __init__(
        self,
        hub: int,
        on_welcome: Callable[[wire.Welcome], None],
        ports: Ports,
        *,
        first_session: int,
        pid: int = 0,
        load_codec: LoadCodec | None = None,
    ) -> None:
        super().__init__(hub, (*OPTIONS, *SCHEME_OPTIONS), first_session, pid)
        self._on_welcome = on_welcome
        self._ports = ports
        self._load_codec = load_codec

    def _open_session(self, welcome: wire.Welcome) -> Session:
        self._on_welcome(welcome)
        # A user's scheme is applied by the APs alone, and a hub only adds its streams.
        scheme = SCHEMES.get(welcome.scheme, NetworkScheme)()
        interface = AirInterface.from_announced(vars(welcome))
        return Session(welcome, interface, scheme, self._ports, self._load_codec)


class HubProcess(NodeLoop):
    """A hub's process: the socket loop around a `HubNode`."""

    role = "hub"

    def _make_node(self, first_session: int) -> HubNode:
        return HubNode(
            self._settings.ap,
            self._emulator.connect,
            self._ports,
            first_session=first_session,
            pid=self._system.pid,
            load_codec=self._plugins.codec,
        )


def main(settings: dict[str, Any]) -> None:
    """The entry point of a launched hub."""
    HubProcess.launch(settings)
