"""A node's sockets to other nodes: one that its parent dials, and one that dials each child."""

import struct
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace

import zmq

from apnode.emulator_link import EmulatorLink, RadioError
from apnode.parent_link import ParentLink
from apnode.settings import NodeSettings
from protocol import emulator
from protocol import messages as wire
from protocol.codec import Frames
from protocol.errors import EndpointError, ProtocolError
from protocol.meter import Way
from protocol.payloads import Array
from protocol.shortages import shortage_in
from protocol.tap import Arrival, Tap
from protocol.transport import endpoints
from protocol.transport.keys import Credentials
from protocol.transport.sockets import FRONTHAUL_LIMITS, SendStatus
from protocol.transport.system import DealerSocket, Socket, System

_LIMITS = replace(FRONTHAUL_LIMITS, queue_messages=0)
_PEER = struct.Struct("<QQ")
"""Names the connection to a child by the child's id and session, as a new session gets another."""


class LinkPorts:
    """Carries a node's messages to and from its parent and its children, on a tree.

    The parent dials, so that it can send at once and a child admits one key alone. `session`
    returns the node's current session, and `is_open` whether it is at work on a batch.
    """

    def __init__(
        self,
        settings: NodeSettings,
        system: System,
        emulator_link: EmulatorLink,
        *,
        session: Callable[[], int],
        is_open: Callable[[int], bool],
        on_drop: Callable[[ProtocolError], None],
    ) -> None:
        self._settings = settings
        self._system = system
        self._emulator = emulator_link
        self._on_drop = on_drop
        self.window = settings.window
        self._parent = ParentLink(settings, system, emulator_link, session=session, on_drop=on_drop)
        self._children: dict[int, wire.Child] = {}
        self._dealers: dict[bytes, DealerSocket] = {}
        self._tap = Tap(
            clock=system,
            curve=settings.keys is not None,
            is_link=lambda ap: ap in self._children,
            is_open=is_open,
        )

    @property
    def sockets(self) -> list[Socket]:
        """The sockets to wait on. An AP on a star has none."""
        return [end for end in (self._parent.listener, *self._dealers.values()) if end is not None]

    def listen(self, request: wire.Listen, air: str) -> tuple[str, str | None]:
        """Open the socket that a parent dials. Return its endpoint and any public key."""
        keys = self._settings.keys
        self._keeps_payloads = request.capture == "payloads"
        for tap in self._tap, self._parent.tap:
            tap.recorder = self._record if request.capture else None
        return self._parent.listen(request, air, _LIMITS), keys.public if keys else None

    def rewire(self, parent_key: str | None, children: Sequence[wire.Child]) -> None:
        """Admit this parent, and keep links to these children alone."""
        self._parent.admit(parent_key)
        self._children = {child["ap"]: child for child in children}
        for peer in list(self._dealers):
            if self._child_at(peer) is None:
                self._dealers.pop(peer).close()

    def _child_at(self, peer: bytes) -> wire.Child | None:
        ap, session = _PEER.unpack(peer)
        child = self._children.get(ap)
        return child if child is not None and child["session"] == session else None

    def on_time(self, request: wire.BatchMessage) -> Array | None:
        """Ask the emulator which nodes' blocks the modelled links let through, (B, nodes).

        None means all. The answer also brings any faults that are due on the children's links.
        """
        if request.ask_emulator:
            return emulator.unpacked_mask(self._fetch_link_state(request.batch).on_time)
        self._tap.faults.cut.clear()
        return None

    def renew_faults(self, batch: int) -> None:
        """Ask whether the faults that may hold up a batch have ended. No new batch may come."""
        if self._tap.faults.active:
            self._fetch_link_state(batch)

    def _fetch_link_state(self, batch: int) -> emulator.LinkState:
        ap = self._settings.ap
        children = tuple(self._children)
        self._emulator.send(emulator.LinkRequest(ap=ap, batch=batch, children=children))
        for state in self._emulator.answers():
            if isinstance(state, emulator.LinkState) and state.batch == batch:
                self._tap.faults.renew(state.faults or ())
                return state
        raise RadioError

    def receive(self, ready: Container[Socket]) -> Iterator[wire.Message]:
        """Yield what passes of a message from each ready socket, and of the delayed ones.

        It may wait for the emulator, and so raise RadioError or AbandonedError.
        """
        if self._parent.listener in ready:
            yield from self._parent.receive()
        yield from self._parent.release()
        for peer, dealer in list(self._dealers.items()):
            if dealer in ready and (frames := dealer.receive()) is not None:
                yield from self._from_children(self._tap.inbound(peer, frames))
        if self._tap.faults.delayed:
            self._tap.release_outbound(self._to_child)
            yield from self._from_children(self._tap.release_inbound())

    def _from_children(self, arrivals: list[Arrival]) -> Iterator[wire.Message]:
        for peer, _, came in arrivals:
            child, _ = _PEER.unpack(peer)
            if isinstance(came, ProtocolError):
                self._on_drop(came)
            elif (came.ap, came.link_parent) == (child, self._settings.ap):
                yield came
            else:
                detail = f"{came.type} on the link to node {child}"
                self._on_drop(ProtocolError("unexpected", detail))

    def wait_s(self, longest_s: float) -> float:
        """Return how long the node may wait for its sockets before it calls `receive`."""
        return self._parent.tap.wait_s(self._tap.wait_s(longest_s))

    def send(self, message: wire.Message) -> None:
        """Send to the parent or to a child. If either is gone, the CPU will find out."""
        if message.ap != self._settings.ap:
            self._tap.outbound(_PEER.pack(message.ap, message.session), message, self._to_child)
        else:
            self._parent.send(message)

    def _to_child(self, peer: bytes, frames: Frames) -> SendStatus:
        child = self._child_at(peer)
        keys = self._settings.keys
        if child is not None and peer not in self._dealers:
            try:
                self._dealers[peer] = self._system.dealer(
                    endpoints.reached_from(self._settings.connect, child["endpoint"]),
                    _LIMITS,
                    keys and Credentials(keys.secret, (child.get("key", ""),)),
                )
            except (EndpointError, zmq.ZMQError) as error:
                if shortage_in(str(error)):  # Anything else is the child's endpoint or key.
                    raise
        dealer = self._dealers.get(peer)
        return "sent" if dealer is not None and dealer.send(frames) else "gone"

    def tell_traffic(self, batch: int) -> None:
        """Hand the meter to the emulator, before the answer to this batch goes up."""
        self._emulator.send(
            emulator.LinkTraffic(
                ap=self._settings.ap,
                batch=batch,
                rows=tuple(self._tap.meter.take()),
                idle_faults=self._tap.faults.rules.idle(),
                lengths=self._tap.take_lengths(),
            )
        )

    def _record(self, time_s: float, way: Way, frames: Frames, size: int, note: str) -> None:
        kept = tuple(map(bytes, frames if self._keeps_payloads else frames[:1]))
        sizes = tuple(map(len, frames))
        ap = self._settings.ap
        self._emulator.send(emulator.Captured(ap=ap, record=(time_s, way, kept, sizes, size, note)))

    def close(self) -> None:
        """Close all these sockets at once."""
        for socket in self.sockets:
            socket.close()
