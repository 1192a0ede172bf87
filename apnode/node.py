"""An AP as a state machine."""

from collections.abc import Callable

from apnode.emulated_radio import EmulatedRadio
from apnode.session import ApSession, interface_of
from protocol import messages as wire
from protocol.member.node import MemberNode
from protocol.member.session import Ports, Session
from radio.schemes.families import NetworkScheme
from radio.schemes.table import SCHEME_OPTIONS

OPTIONS = (*wire.OPTIONS, *SCHEME_OPTIONS)


class ApNode(MemberNode):
    """`find_scheme` maps the name in a `welcome` to a scheme that this AP already has."""

    def __init__(
        self,
        ap: int,
        radio: EmulatedRadio,
        find_scheme: Callable[[str], NetworkScheme],
        ports: Ports,
        *,
        first_session: int,
        pid: int = 0,
    ) -> None:
        super().__init__(ap, OPTIONS, first_session, pid)
        self._radio, self._find_scheme, self._ports = radio, find_scheme, ports

    def _open_session(self, welcome: wire.Welcome) -> Session:
        interface, scheme = interface_of(welcome), self._find_scheme(welcome.scheme)
        self._radio.tune(welcome, interface)
        return ApSession(welcome, interface, scheme, self._radio, self._ports)
