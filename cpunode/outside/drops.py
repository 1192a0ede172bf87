"""Counting what an outside CPU has to drop. It does not say, so the wire is judged."""

from collections.abc import Callable
from dataclasses import dataclass, field

from cpunode.outside.tree import is_subtree
from cpunode.settings import CpuSettings
from protocol import messages as wire
from protocol.errors import Drops, EndpointError, ProtocolError
from protocol.extensions import Extension
from protocol.faults import Reading
from protocol.outside_cpu import Outcome
from protocol.payloads import Payloads, StreamAllocation
from protocol.reports import unpack_report
from protocol.transport.endpoints import require_dialable
from radio.designer import Designer
from radio.phy.interface import AirInterface

_REMEMBERED_BATCHES = 32


@dataclass
class _Session:
    """The last of each request that an AP was sent, and the last that it has answered."""

    peer: bytes
    number: int
    probe: int = 0
    block: int | None = None
    epoch: int | None = None
    reported_block: int | None = None
    acknowledged_epoch: int | None = None
    was_told_to_listen: bool = False
    is_listening: bool = False


@dataclass
class _Batch:
    reply: type[wire.BatchMessage]
    blocks: range
    answered: set[int] = field(default_factory=set)
    is_open: bool = True


class DropCounter:
    """Adds to `drops` what the protocol has a CPU drop, under the reasons that our CPU gives."""

    def __init__(
        self, settings: CpuSettings, drops: Drops, is_member: Callable[[int], bool]
    ) -> None:
        self._settings = settings
        self._designer = Designer(settings.design, AirInterface.from_announced(settings.welcome))
        self._payloads = Payloads.of(settings.welcome, 0)
        self._drops = drops
        self._is_member = is_member
        self._sessions: dict[int, _Session] = {}
        self._batches: dict[int, _Batch] = {}
        self._lacking: dict[int, bytes] = {}
        """For each id, the last peer whose `hello` lacked an option."""

    def note_from_cpu(self, peer: bytes, message: Reading) -> None:
        """Learn what the CPU has asked for. A refusal can stand for a message that it dropped."""
        if isinstance(message, ProtocolError):
            return
        session = self._session_of(peer, message)
        match message:
            case wire.Refuse() if self._tells_of_a_drop(peer, message):
                detail = f"a message of AP {message.ap}, which it refused: {message.detail}"
                self._drops.add(ProtocolError(message.reason, detail).about(message.ap, None))
            case wire.Welcome() if session is None:
                self._sessions[message.ap] = _Session(peer, message.session)
            case wire.Heartbeat() if session:
                session.probe = message.probe
            case wire.Listen() if session:
                session.was_told_to_listen = True
            case wire.ReportRequest() if session:
                session.block = message.block
            case wire.EqualizerUpdate() if session:
                session.epoch = message.epoch
            case wire.UplinkGrant() | wire.DownlinkSymbols() if message.batch not in self._batches:
                is_uplink = isinstance(message, wire.UplinkGrant)
                reply = wire.SoftEstimates if is_uplink else wire.DownlinkAck
                self._batches[message.batch] = _Batch(reply, message.block_range)
                if len(self._batches) > _REMEMBERED_BATCHES:
                    del self._batches[next(iter(self._batches))]

    def _tells_of_a_drop(self, peer: bytes, refusal: wire.Refuse) -> bool:
        """Another version and a lacking option were counted going up."""
        if refusal.reason != "unknown_ap":
            return refusal.reason != "wrong_version"
        is_out_of_reach = self._session_of(peer, refusal) is not None
        return not is_out_of_reach and self._lacking.get(refusal.ap) != peer

    def note_from_ap(self, peer: bytes, message: Reading) -> None:
        """Count a message on its way to the CPU, if it breaks a rule."""
        if isinstance(message, ProtocolError):
            self._drops.add(message)
            return
        try:
            self._check(peer, message)
        except ProtocolError as error:
            self._drops.add(error.about(message.ap, message.type))

    def note_outcome(self, done: Outcome) -> None:
        """Count the valid answers that the CPU did without."""
        if (batch := self._batches.get(done.batch)) is None:
            return
        for ap in sorted(batch.answered.difference(done.answered)):
            detail = f"{batch.reply.type} of AP {ap}, batch {done.batch}"
            self._drops.add(ProtocolError("late", detail).about(ap, batch.reply.type))
        batch.answered = set(done.answered)
        batch.is_open = False

    def _session_of(self, peer: bytes, message: wire.Message) -> _Session | None:
        session = self._sessions.get(message.ap)
        is_current = session and (session.peer, session.number) == (peer, message.session)
        return session if is_current else None

    def _check(self, peer: bytes, message: wire.Message) -> None:
        if isinstance(message, wire.Hello):
            holder = self._sessions.get(message.ap)
            if holder and holder.peer == peer and message.session < holder.number:
                raise ProtocolError("stale_session", "hello of an earlier session")
            self._check_options(peer, message)
        elif session := self._session_of(peer, message):  # Any other sender gets a refusal.
            self._check_in_session(session, message)

    def _check_options(self, peer: bytes, hello: wire.Hello) -> None:
        if hello.ap >= self._settings.topology.nodes:
            return
        for option, remedy in self._settings.needs(hello.ap, self._designer).items():
            if option not in (hello.options or ()):
                self._lacking[hello.ap] = peer
                detail = f'it lacks the option "{option}". Upgrade it, or {remedy}'
                raise ProtocolError("lacks_option", detail)

    def _check_in_session(self, session: _Session, message: wire.Message) -> None:
        match message:
            case wire.Goodbye() | Extension():
                pass
            case _ if message.link_parent is not None:
                raise ProtocolError("unexpected", f"{message.type} for a parent came to the CPU")
            case wire.Heartbeat():
                if message.probe > session.probe:
                    raise ProtocolError("bad_value", f"probe {message.probe} was not sent")
            case wire.Statistics():
                self._check_report(session, message)
            case wire.Listening():
                _check_listening(session, message)
            case wire.Unreachable():
                _require_epoch(session, message)
            case wire.EqualizerAck():
                _require_epoch(session, message)
                if message.epoch == session.acknowledged_epoch:
                    raise ProtocolError("duplicate", f"equalizer_ack of AP {message.ap}")
                session.acknowledged_epoch = message.epoch
            case wire.BatchMessage():
                if self._is_member(message.ap):  # One that is lost gets a refusal.
                    _require_epoch(session, message)
                    self._check_answer(message)
            case _:
                raise ProtocolError("unexpected", f"the CPU does not receive {message.type}")

    def _check_report(self, session: _Session, message: wire.Statistics) -> None:
        name = f"statistics of AP {message.ap}"
        if message.block != session.block:
            raise ProtocolError("late", f"{name} as of block {message.block}, not {session.block}")
        if message.block == session.reported_block:
            raise ProtocolError("duplicate", name)
        unpack_report(message, self._payloads.ues, self._payloads.antennas)
        session.reported_block = message.block

    def _check_answer(self, message: wire.BatchMessage) -> None:
        batch = self._batches.get(message.batch)
        name = f"{message.type} of AP {message.ap}, batch {message.batch}"
        if batch and message.ap in batch.answered:
            raise ProtocolError("duplicate", name)
        if batch is None or not batch.is_open:
            raise ProtocolError("late", name)
        if type(message) is not batch.reply:
            raise ProtocolError("unexpected", f"{name}, in place of {batch.reply.type}")
        if message.block_range != batch.blocks:
            raise ProtocolError("bad_value", f"{name}, has other blocks than its request")
        if message.nodes is not None:
            nodes = {node for node, each in self._sessions.items() if each.epoch == message.epoch}
            if not is_subtree(message.nodes, message.ap, self._settings.topology, nodes):
                raise ProtocolError("bad_value", f"{name}, has nodes that are not its subtree's")
        if isinstance(message, wire.SoftEstimates):
            self._payloads.streams(message, StreamAllocation(tuple(range(self._payloads.ues))))
        batch.answered.add(message.ap)


def _check_listening(session: _Session, message: wire.Listening) -> None:
    if session.is_listening or not session.was_told_to_listen:
        raise ProtocolError("duplicate", f"listening of AP {message.ap}")
    try:
        require_dialable(message.endpoint)
    except EndpointError as error:
        raise ProtocolError("bad_value", f"listening.endpoint: {error}") from None
    session.is_listening = True


def _require_epoch(
    session: _Session, message: wire.EqualizerAck | wire.Unreachable | wire.BatchMessage
) -> None:
    if message.epoch != session.epoch:
        detail = f"{message.type}.epoch is {message.epoch}, not {session.epoch}"
        raise ProtocolError("stale_epoch", detail)
