"""A node's end of the link to its parent, which it taps if the parent is someone else's program."""

from collections.abc import Callable
from typing import TypeGuard

from apnode.emulator_link import EmulatorLink, RadioError
from apnode.settings import NodeSettings
from protocol import emulator
from protocol import messages as wire
from protocol.codec import Frames, encode
from protocol.errors import ProtocolError
from protocol.faults import Reading
from protocol.tap import Arrival, Tap
from protocol.transport import endpoints
from protocol.transport.keys import Credentials
from protocol.transport.sockets import Limits, SendStatus
from protocol.transport.system import RouterSocket, System


class ParentLink:
    """The socket that a parent dials, and the tap that stands in for an outside parent's.

    The tap is used as the parent would use it: requests go `outbound` through it to this node, and
    answers come `inbound`. So the meter, the capture and the faults are the same at either end.
    """

    def __init__(
        self,
        settings: NodeSettings,
        system: System,
        emulator_link: EmulatorLink,
        *,
        session: Callable[[], int],
        on_drop: Callable[[ProtocolError], None],
    ) -> None:
        self._settings = settings
        self._system = system
        self._emulator = emulator_link
        self._session = session
        self._on_drop = on_drop
        self.listener: RouterSocket | None = None
        self._bound = ""
        self._peers: dict[int, bytes] = {}
        """The connection on which each parent last spoke."""
        self._external_aps: tuple[int, ...] = ()
        self._tapped: set[bytes] = set()
        """The connections of the parents that have no tap of their own."""
        self._passed: list[wire.Message] = []
        self.tap = Tap(
            clock=system,
            curve=settings.keys is not None,
            is_link=lambda ap: ap == settings.ap,
            is_open=lambda _: True,  # The meter is handed over with every answer.
        )

    def listen(self, request: wire.Listen, air: str, limits: Limits) -> str:
        """Open the socket, and return the endpoint that a parent is to dial."""
        settings = self._settings
        bind = settings.listen or endpoints.listener_beside(
            settings.connect, air, f"{settings.ap}-{self._system.pid}"
        )
        if self.listener is None or bind != self._bound:
            if self.listener is not None:
                self.listener.close()
            admitting_nobody = settings.keys and Credentials(settings.keys.secret, ())
            self.listener = self._system.router(bind, limits, admitting_nobody)
            self._bound = bind
        self._external_aps = request.external_aps or ()
        return settings.advertise or endpoints.advertised(settings.connect, self.listener.endpoint)

    def admit(self, parent_key: str | None) -> None:
        """With CURVE, let this parent alone connect."""
        if self.listener is not None:
            self.listener.admit(() if parent_key is None else (parent_key,))

    def receive(self) -> list[wire.Message]:
        """Return what passes in place of the next message. This may wait for the emulator."""
        if self.listener is None or (parcel := self.listener.receive()) is None:
            return []
        peer, frames = parcel
        message = self.tap.read(frames)
        if isinstance(message, wire.Message) and message.session == self._session():
            self._hear_of_parent(peer, message)
        if peer not in self._tapped:
            self._take(message)
            return self._take_passed()
        had_faults = self.tap.faults.active
        self.tap.outbound(peer, frames, self._pass_to_the_node)
        if had_faults:  # No answer may follow.
            self._tell_traffic()
        return self._take_passed()

    def _hear_of_parent(self, peer: bytes, message: wire.Message) -> None:
        parent = message.link_parent
        if parent is None or parent == self._settings.ap:
            return
        # On a new connection, the same id may be another program.
        is_new = self._peers.get(parent) != peer and parent in self._external_aps
        if is_new or (peer in self._tapped and self._may_faults_have_changed(message)):
            self._ask_the_emulator(peer, parent)
        self._peers[parent] = peer

    def _may_faults_have_changed(self, message: wire.Message) -> bool:
        """A request tells of new faults. A probe shows that old ones may be holding a batch up."""
        if isinstance(message, wire.BatchMessage):
            return bool(message.ask_emulator or self.tap.faults.cut)
        return self.tap.faults.active

    def _ask_the_emulator(self, peer: bytes, parent: int) -> None:
        """Learn whether the link is this node's to tap, and fetch the faults that are due on it."""
        self._emulator.send(emulator.ParentLinkRequest(ap=self._settings.ap, parent=parent))
        for state in self._emulator.answers():
            if isinstance(state, emulator.ParentLinkState):
                if state.is_yours:
                    self._tapped.add(peer)
                self.tap.faults.renew(state.faults)
                return
        raise RadioError

    def _pass_to_the_node(self, peer: bytes, frames: Frames) -> SendStatus:
        self._take(self.tap.read(frames))
        return "sent"

    def _take(self, message: Reading) -> None:
        if isinstance(message, ProtocolError):
            self._on_drop(message)
        elif message.link_parent in (None, self._settings.ap):
            self._on_drop(ProtocolError("unexpected", f"{message.type} on the link to the parent"))
        else:
            self._passed.append(message)

    def _take_passed(self) -> list[wire.Message]:
        passed = self._passed
        self._passed = []
        return passed

    def send(self, message: wire.Message) -> None:
        """Send to the parent that a message names. If that is gone, the CPU will find out."""
        if self.listener is None or message.link_parent not in self._peers:
            return
        peer = self._peers[message.link_parent]
        if peer in self._tapped:
            self._pass_to_the_parent(self.tap.inbound(peer, encode(message)))
        else:
            self.listener.send(peer, encode(message))

    def release(self) -> list[wire.Message]:
        """Let the delayed messages pass that are due. Return those that are for this node."""
        delayed = self.tap.faults.delayed
        if not delayed or delayed.next_due_at() > self._system.now():
            return []
        self.tap.release_outbound(self._pass_to_the_node)
        self._pass_to_the_parent(self.tap.release_inbound())
        return self._take_passed()

    def _pass_to_the_parent(self, arrivals: list[Arrival]) -> None:
        assert self.listener is not None
        self._tell_traffic(tuple(message.batch for *_, message in arrivals if _ends_batch(message)))
        for peer, frames, _ in arrivals:
            self.listener.send(peer, frames)

    def _tell_traffic(self, answered: tuple[int, ...] = ()) -> None:
        self._emulator.send(
            emulator.ParentLinkTraffic(
                ap=self._settings.ap,
                answered=answered,
                rows=tuple(self.tap.meter.take()),
                idle_faults=self.tap.faults.rules.idle(),
                lengths=self.tap.take_lengths(),
            )
        )


def _ends_batch(message: Reading) -> TypeGuard[wire.BatchMessage]:
    return isinstance(message, wire.SoftEstimates | wire.RawSamples | wire.DownlinkAck)
