"""Translation between the emulator and an outside CPU, checked against the wire."""

from dataclasses import dataclass, field

from cpunode.node import CLOSED, Event, farewell
from cpunode.settings import CpuSettings
from protocol import emulator, outside_cpu
from protocol import messages as wire
from protocol.codec import Encodable
from protocol.errors import ProtocolError
from protocol.payloads import Payloads
from protocol.samples.tensor import Tensor
from protocol.topology.graph import CPU
from radio.phy.interface import AirInterface

_ANSWERS = {"uplink": wire.SoftEstimates, "downlink": wire.DownlinkAck}


@dataclass
class _Batch:
    order: emulator.RunBatch
    answered: set[int] = field(default_factory=set)


@dataclass
class _Session:
    hello: wire.Hello
    peer: bytes
    ending: str | None = None


class Interpreter:
    """Turns the emulator's orders into an outside CPU's terms, and its answers into ours.

    It believes only what the fronthaul's traffic bears out. A method that takes the CPU's word
    raises ProtocolError if that cannot be true.
    """

    def __init__(self, settings: CpuSettings) -> None:
        interface = AirInterface.from_announced(settings.welcome)
        self._settings = settings
        self._aps = settings.topology.aps
        self._payloads = Payloads.of(settings.welcome, 0)
        self._symbols = interface.symbol_source(settings.seed, "downlink")
        self._hellos: dict[bytes, wire.Hello] = {}
        self._reported: dict[int, _Session] = {}
        self._members: dict[int, _Session] = {}
        self._blocks: list[int] = []
        self._epoch: outside_cpu.Epoch | None = None
        self.batches: dict[int, _Batch] = {}

    def network(self) -> outside_cpu.Network:
        """Return the answer to `attach`."""
        settings = self._settings
        liveness = self._settings.liveness
        return outside_cpu.Network(
            aps=self._aps,
            min_aps=settings.min_aps,
            first_epoch=settings.first_epoch,
            block=settings.report_block,
            lost_after_s=liveness.lost_after_s,
            welcome=settings.welcome | {"air": settings.air, "heartbeat_s": liveness.heartbeat_s},
        )

    def overhear(self, peer: bytes, message: wire.Message) -> None:
        """Note a message on its way to the CPU."""
        match message:
            case wire.Hello():
                self._hellos[peer] = message
            case wire.Statistics() if (hello := self._hellos.get(peer)) and hello.ap == message.ap:
                if message.ap not in self._reported or self._reported[message.ap].hello != hello:
                    self._reported[message.ap] = _Session(hello, peer)
            case wire.Goodbye():
                self._end(peer, farewell(message))
            case wire.BatchMessage() if batch := self.batches.get(message.batch):
                is_due = isinstance(message, _ANSWERS[batch.order.direction])
                if is_due and message.block_range == batch.order.block_range:
                    batch.answered.add(message.ap)

    def disconnected(self, peer: bytes) -> None:
        """Note that an AP's connection has closed."""
        self._hellos.pop(peer, None)
        self._end(peer, CLOSED)

    def _end(self, peer: bytes, ending: str) -> None:
        for session in self._members.values():
            if session.peer == peer:
                session.ending = session.ending or ending

    def is_member(self, ap: int) -> bool:
        """Return whether the CPU counts this AP among its members."""
        return ap in self._members

    @property
    def have_all_left(self) -> bool:
        """Whether no AP is in a session any longer."""
        return all(session.ending for session in self._members.values())

    def waiting_for(self) -> str:
        """Say what the CPU owes the emulator, as far as can be told from outside."""
        if self._blocks and (self._epoch is None or self._is_outdated(self._epoch)):
            return "the outside CPU to announce an epoch for its members"
        if self.batches:
            return f"the outside CPU to give the outcome of batch {min(self.batches)}"
        return ""

    def _is_outdated(self, epoch: outside_cpu.Epoch) -> bool:
        return epoch.block != self._blocks[-1] or set(epoch.aps) != set(self._members)

    def for_the_cpu(self, message: Encodable) -> Encodable:
        """Return one of the emulator's orders in the CPU's terms."""
        if isinstance(message, emulator.UseStatistics):
            self._blocks.append(message.block)
            return outside_cpu.Design(block=message.block)
        if not isinstance(message, emulator.RunBatch):
            return outside_cpu.Stop()
        self.batches[message.batch] = _Batch(message)
        symbols = None
        if message.direction == "downlink":
            data = self._symbols.symbols(message.block_range)
            symbols = Tensor.pack(data, self._payloads.downlink)
        shared = message.model_dump(include={"batch", "direction", "first_block", "blocks"})
        return outside_cpu.Order(**shared, symbols=symbols)

    def for_the_emulator(self, message: Encodable) -> list[Event | emulator.BatchDone]:
        """Return the events and finished batches that a message of the CPU's tells of."""
        match message:
            case outside_cpu.Members():
                return list(self._changes(set(message.aps)))
            case outside_cpu.Epoch():
                return [self._start(message)]
            case outside_cpu.Outcome():
                return [self._finish(message)]
        return []

    def _changes(self, members: set[int]) -> list[Event]:
        self._require_among(members, set(self._reported), "members.aps", "sent no valid statistics")
        events: list[Event] = []
        for ap in sorted(self._members.keys() - members):
            reason = self._members.pop(ap).ending or "the outside CPU gave it up"
            events.append({"event": "ap_lost", "ap": ap, "reason": reason})
        for ap in sorted(members - self._members.keys()):
            self._members[ap] = session = self._reported[ap]
            facts = {"pid": session.hello.pid, "options": session.hello.options or ()}
            events.append({"event": "ap_joined", "ap": ap, **facts})
        return events

    def _start(self, epoch: outside_cpu.Epoch) -> Event:
        least = self._epoch.epoch + 1 if self._epoch else self._settings.first_epoch
        _require(epoch.epoch >= least, f"epoch.epoch is {epoch.epoch}, and must be {least} or more")
        _require(epoch.block in self._blocks, f"epoch.block is {epoch.block}, that of no design")
        self._require_among(aps := set(epoch.aps), set(self._members), "epoch.aps", "is no member")
        _require(len(aps) >= self._settings.min_aps, "epoch.aps has fewer APs than network.min_aps")
        self._epoch = epoch
        self._blocks = self._blocks[self._blocks.index(epoch.block) :]
        return {
            "event": "epoch_started",
            "epoch": epoch.epoch,
            "aps": sorted(aps),
            "parents": [CPU if ap in aps else None for ap in range(self._aps)],
            "report_block": epoch.block,
            "design_s": epoch.design_s,
        }

    def _finish(self, outcome: outside_cpu.Outcome) -> emulator.BatchDone:
        number = outcome.batch
        epoch = self._epoch
        answered = set(outcome.answered)
        _require(number in self.batches, f"outcome.batch is {number}, that of no open order")
        if epoch is None or outcome.epoch != epoch.epoch:
            raise ProtocolError("bad_value", "outcome.epoch is not the latest that it announced")
        batch = self.batches.pop(number)
        payloads = self._payloads
        self._require_among(answered, set(epoch.aps), "outcome.answered", "is not in the epoch")
        unheard = "sent no valid answer with the order's first_block and blocks"
        self._require_among(answered, batch.answered, "outcome.answered", unheard)
        if is_uplink := batch.order.direction == "uplink":
            shape = batch.order.blocks, payloads.ues, payloads.tau_u
            outcome.unpack("fused", payloads.uplink, shape)
        return emulator.BatchDone(
            batch=number,
            epoch=epoch.epoch,
            answered=tuple(sorted(answered)),
            missing=tuple(set(epoch.aps) - answered),
            fused=outcome.fused if is_uplink else None,
        )

    def _require_among(self, aps: set[int], possible: set[int], field: str, but: str) -> None:
        if odd := sorted(aps - (possible & set(range(self._aps)))):
            raise ProtocolError("bad_value", f"{field} lists AP {odd[0]}, which {but}")


def _require(condition: bool, detail: str) -> None:
    if not condition:
        raise ProtocolError("bad_value", detail)
