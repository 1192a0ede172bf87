"""Translation between the emulator and an outside CPU, checked against the wire."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from cpunode.node import CLOSED, Event, farewell
from cpunode.outside.tree import Places, is_subtree
from cpunode.settings import CpuSettings
from protocol import emulator, outside_cpu
from protocol import messages as wire
from protocol.codec import Encodable
from protocol.errors import ProtocolError
from protocol.faults import Reading
from protocol.payloads import Payloads
from protocol.samples.tensor import Tensor
from protocol.topology.graph import CPU
from protocol.wording import name_node
from radio.phy.interface import AirInterface

_ANSWERS = {"uplink": wire.SoftEstimates, "downlink": wire.DownlinkAck}


@dataclass
class _Batch:
    order: emulator.RunBatch
    answers: list[tuple[int, tuple[int, ...]]] = field(default_factory=list)
    """The sender of each answer that has passed, and the nodes that it spoke for."""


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
        self._topology = settings.topology
        self._payloads = Payloads.of(settings.welcome, 0)
        self._plain_format = np.dtype(self._payloads.dtype).name
        self._symbols = interface.symbol_source(settings.seed, "downlink")
        self._hellos: dict[bytes, wire.Hello] = {}
        self._reported: dict[int, _Session] = {}
        self._members: dict[int, _Session] = {}
        self._blocks: list[int] = []
        self._epoch: outside_cpu.Epoch | None = None
        self._parents: dict[int, int] = {}
        self._places = Places(settings.topology)
        self.batches: dict[int, _Batch] = {}

    def overhear(self, peer: bytes, message: wire.Message) -> None:
        """Note a message on its way to the CPU."""
        match message:
            case wire.Hello():
                self._hellos[peer] = message
            case wire.Statistics():
                self._note_report(peer, message.ap)
            case wire.Listening() if message.ap >= self._topology.aps:  # A hub makes no other.
                self._note_report(peer, message.ap)
            case wire.Goodbye():
                self._end(peer, farewell(message))
            case wire.BatchMessage() if batch := self.batches.get(message.batch):
                is_due = isinstance(message, _ANSWERS[batch.order.direction])
                if is_due and message.block_range == batch.order.block_range:
                    batch.answers.append((message.ap, message.speaks_for))

    def _note_report(self, peer: bytes, node: int) -> None:
        hello = self._hellos.get(peer)
        known = self._reported.get(node)
        if hello and hello.ap == node and (known is None or known.hello != hello):
            self._reported[node] = _Session(hello, peer)

    def overhear_the_cpu(self, message: Reading) -> None:
        """Note a message on its way to a node."""
        if isinstance(message, wire.EqualizerUpdate):
            self._places.note(message)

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
        due = self._topology.repaired(self._members)
        return epoch.block != self._blocks[-1] or set(epoch.aps) != set(due)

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
            symbols = Tensor.pack(data, self._plain_format)
        shared = message.model_dump(include={"batch", "direction", "first_block", "blocks"})
        return outside_cpu.Order(**shared, symbols=symbols, ask_emulator=message.ask_emulator)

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
        unheard = "sent no valid statistics, nor as a hub listening"
        self._require_among(members, self._reported, "members.aps", unheard)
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
        topology = self._topology
        nodes = set(epoch.aps)
        least = self._epoch.epoch + 1 if self._epoch else self._settings.first_epoch
        _require(epoch.epoch >= least, f"epoch.epoch is {epoch.epoch}, and must be {least} or more")
        _require(epoch.block in self._blocks, f"epoch.block is {epoch.block}, that of no design")
        self._require_among(nodes, self._members, "epoch.aps", "is no member")
        parents = topology.repaired(nodes)
        self._require_among(nodes, parents, "epoch.aps", "is cut off from the CPU")
        aps = self._aps_among(nodes)
        _require(len(aps) >= self._settings.min_aps, "epoch.aps has fewer APs than network.min_aps")
        self._places.confirm(epoch.epoch, parents)
        self._epoch = epoch
        self._parents = parents
        self._blocks = self._blocks[self._blocks.index(epoch.block) :]
        return {
            "event": "epoch_started",
            "epoch": epoch.epoch,
            "aps": sorted(aps),
            "parents": [parents.get(node) for node in range(topology.nodes)],
            "report_block": epoch.block,
            "design_s": epoch.design_s,
        }

    def _finish(self, outcome: outside_cpu.Outcome) -> emulator.BatchDone:
        number = outcome.batch
        epoch = self._epoch
        _require(number in self.batches, f"outcome.batch is {number}, that of no open order")
        if epoch is None or outcome.epoch != epoch.epoch:
            raise ProtocolError("bad_value", "outcome.epoch is not the latest that it announced")
        batch = self.batches.pop(number)
        reached = self._reached(batch, set(outcome.answered))
        if is_uplink := batch.order.direction == "uplink":
            shape = batch.order.blocks, self._payloads.ues, self._payloads.tau_u
            outcome.unpack("fused", self._plain_format, shape)
        return emulator.BatchDone(
            batch=number,
            epoch=epoch.epoch,
            answered=tuple(sorted(self._aps_among(reached))),
            missing=tuple(self._aps_among(self._parents.keys() - reached)),
            relays=tuple(reached.intersection(self._parents.values())),
            fused=outcome.fused if is_uplink else None,
        )

    def _reached(self, batch: _Batch, answered: set[int]) -> set[int]:
        """Return the nodes for which these children of the CPU spoke in their answers."""
        parents = self._parents
        children = {node for node, parent in parents.items() if parent == CPU}
        self._require_among(answered, parents, "outcome.answered", "is not in the epoch")
        self._require_among(answered, children, "outcome.answered", "is no child of the CPU")
        valid: dict[int, tuple[int, ...]] = {}
        for child, nodes in batch.answers:
            if is_subtree(nodes, child, self._topology, parents):
                valid.setdefault(child, nodes)
        unheard = "sent no valid answer with the order's first_block and blocks"
        self._require_among(answered, valid, "outcome.answered", unheard)
        return {node for child in answered for node in valid[child]}

    def _aps_among(self, nodes: set[int]) -> set[int]:
        return {node for node in nodes if node < self._topology.aps}

    def _require_among(
        self, nodes: set[int], possible: Collection[int], field: str, but: str
    ) -> None:
        topology = self._topology
        for node in sorted(nodes):
            if node not in possible or node >= topology.nodes:
                name = name_node(node, topology.aps) if node < topology.nodes else f"AP {node}"
                raise ProtocolError("bad_value", f"{field} lists {name}, which {but}")


def _require(condition: bool, detail: str) -> None:
    if not condition:
        raise ProtocolError("bad_value", detail)
