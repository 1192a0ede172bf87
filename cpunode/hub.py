"""A hub: a node with no antennas, which adds up or passes on what its children send."""

import os
from collections.abc import Callable
from typing import Any

from protocol import messages as wire
from protocol.member.duty import Duty
from protocol.member.node import MemberNode
from protocol.member.process import MemberProcess
from protocol.member.session import Ports, Session
from protocol.member.trips import Workplace
from radio.interface import AirInterface
from radio.schemes.families import NetworkScheme
from radio.schemes.table import SCHEME_OPTIONS, SCHEMES
from radio.station import Station
from radio.symbols import BITS_PER_SYMBOL


class HubSession(Session):
    def __init__(self, welcome: wire.Welcome, ports: Ports) -> None:
        # A user's scheme is applied by the APs alone, and a hub only adds its streams.
        self._scheme = SCHEMES.get(welcome.scheme, NetworkScheme)()
        self._interface = AirInterface.from_announced(vars(welcome))
        super().__init__(welcome, BITS_PER_SYMBOL[welcome.modulation], self._scheme.carries, ports)

    def _workplace(self, duty: Duty) -> Workplace:
        return Workplace(duty, Station.of(self._scheme, self._interface, **duty.design()), None)


class HubNode(MemberNode):
    """`on_welcome` connects it to the emulator, which hears of the traffic on its links."""

    def __init__(
        self,
        hub: int,
        on_welcome: Callable[[wire.Welcome], None],
        ports: Ports,
        *,
        first_session: int,
        pid: int = 0,
    ) -> None:
        super().__init__(hub, (*wire.OPTIONS, *SCHEME_OPTIONS), first_session, pid)
        self._on_welcome, self._ports = on_welcome, ports

    def _open_session(self, welcome: wire.Welcome) -> Session:
        self._on_welcome(welcome)
        return HubSession(welcome, self._ports)


class HubProcess(MemberProcess):
    role = "hub"

    def _make_node(self, first_session: int) -> HubNode:
        hub, connect = self._settings.ap, self._lab.connect
        return HubNode(hub, connect, self._ports, first_session=first_session, pid=os.getpid())


def main(settings: dict[str, Any]) -> None:
    """The entry point of a launched hub."""
    HubProcess.launch(settings)
