"""The steps that bring a CPU to where a rule begins. Each does nothing if it is there already."""

import itertools
from types import SimpleNamespace
from typing import Any

import numpy as np

from cellfree.testing.conformance.cpu.harness import CpuHarness, PlayedAp
from cellfree.testing.conformance.reference import ROUNDING, Due, require, require_close
from cellfree.testing.network import LOOPBACK, require_local
from cpunode.outside.terms import network_message
from deploy.errors import InputError
from deploy.processes.addresses import Security
from deploy.processes.nodes import cpu_settings
from protocol import outside_cpu
from protocol.errors import EndpointError, ProtocolError
from protocol.messages import FIRST_SESSIONS
from protocol.samples.tensor import Tensor
from protocol.topology.graph import CPU
from protocol.transport.endpoints import dialled, require_dialable
from radio.arrays import ComplexArray
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction

APS = (0, 1, 2)
MIN_APS = 2
FIRST_EPOCH = 7
MOVE_BLOCKS = 100
LEAST_WAIT_S = 3
"""For what the CPU does by its own clock, however short the timeout is."""
_BLOCKS = 6
_LEAST_START_S = 10
_PATIENT_S = 600.0
_UNUSED_AIR = "tcp://127.0.0.1:1"
_CAPTURE = "headers"


def endpoint_of(node: int) -> str:
    """Return where a played node says that it listens. Its parent is played too, so none dials."""
    return f"tcp://127.0.0.1:{2 + node}"


class CpuSteps(CpuHarness):
    """The harness, with the steps from which the rules for a CPU are built.

    `nodes` are the APs and hubs that have said hello, and `equalizers` the last that each was sent.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.block = MOVE_BLOCKS
        self.is_attached = False
        self.is_designing = False
        self.nodes: dict[int, PlayedAp] = {}
        self.equalizers: dict[int, SimpleNamespace] = {}
        self._reported: dict[int, tuple[int, int]] = {}
        self._batches = itertools.count(11)
        self._rng = np.random.default_rng(1)
        self._topology = self.network.topology
        self._settings = cpu_settings(
            self.network, bind=LOOPBACK, air=_UNUSED_AIR, security=Security()
        )
        self._announced = network_message(self._settings)

    @property
    def parents(self) -> dict[int, int]:
        """The tree that the present nodes call for."""
        return self._topology.repaired(self.nodes)

    @property
    def epoch_aps(self) -> tuple[int, ...]:
        """The APs of that tree."""
        return tuple(ap for ap in APS if ap in self.parents)

    def subtree(self, node: int) -> list[int]:
        """Return a node of that tree, and those below it."""
        return [node, *(below for below in self._topology.below(node) if below in self.parents)]

    def _first_attach(self) -> outside_cpu.Attach:
        return self.until(lambda: self.attaches, "attach", _LEAST_START_S)[0]

    def listed_options(self) -> tuple[str, ...]:
        return self._first_attach().options or ()

    def endpoint(self) -> str:
        """Wait for `attach`, and return where the CPU listens."""
        endpoint = self._first_attach().endpoint
        try:
            require_dialable(dialled(endpoint))
            return require_local(dialled(endpoint))
        except (EndpointError, InputError) as error:
            raise AssertionError(f"attach.endpoint: {error}") from None

    def attach(self, lost_after_s: float = _PATIENT_S) -> None:
        self.endpoint()
        if not self.is_attached:
            changes = {
                "min_aps": MIN_APS,
                "first_epoch": FIRST_EPOCH,
                "block": self.block,
                "lost_after_s": lost_after_s,
                "listen": None if self._topology.is_star else {"capture": _CAPTURE},
            }
            self.tell(self._announced.model_copy(update=changes))
            self.tell(outside_cpu.Ping())
            self.is_attached = True

    def newcomer(self, ap: int, session: int | None = None) -> PlayedAp:
        """Return a connection that has said nothing yet. Its session is drawn, unless given."""
        self.attach()
        node = self.connect(self.endpoint(), ap)
        node.session = session or int(self._rng.integers(FIRST_SESSIONS))
        return node

    def greeted(self, ap: int, session: int | None = None) -> PlayedAp:
        """Return a node that has been welcomed, and that listens if it has links to others."""
        if ap not in self.nodes:
            self.nodes[ap] = node = self.newcomer(ap, session)
            self._say_hello(node)
            self.expect(node, "welcome", **self._announced.welcome)
            if self._topology.relays(ap):
                self.expect(node, "listen", capture=_CAPTURE)
                self.require_quiet(node, "before listening")
                node.send("listening", endpoint=endpoint_of(ap))
        return self.nodes[ap]

    def _say_hello(self, node: PlayedAp) -> None:
        """It lists no more options than the network needs of it."""
        needs = self._settings.needs(node.ap, self.network.designer)
        node.send("hello", options=list(needs) or None)

    def csi(self, aps: tuple[int, ...] = APS) -> StatisticalCsi:
        return self.network.csi(np.array(aps), self.block)

    def report(self, node: PlayedAp) -> None:
        csi = self.csi((node.ap,))[0]
        links = vars(csi.statistics.parts)
        node.send("statistics", block=self.block, estimator=csi.estimator, **links)
        self._reported[node.ap] = node.session, self.block

    def answer_for_report(self, ap: int) -> None:
        """Have an AP's statistics of the current block at the CPU."""
        node = self.greeted(ap)
        if self._reported.get(ap) != (node.session, self.block):
            self.expect(node, "report_request", block=self.block, kind="statistics")
            self.report(node)

    def await_members(self, *aps: int) -> None:
        self.until(lambda: self.memberships[-1] == set(aps), f"members with aps={list(aps)}")

    def join(self) -> None:
        """Make all APs and hubs members."""
        for ap in APS:
            self.answer_for_report(ap)
        for hub in range(len(APS), self._topology.nodes):
            self.greeted(hub)
        self.await_members(*self.nodes)

    def forget(self, ap: int) -> PlayedAp:
        """Take an AP out. If it comes back, it has made no report and holds no epoch."""
        self._reported.pop(ap, None)
        self.equalizers.pop(ap, None)
        return self.nodes.pop(ap)

    def leave(self, ap: int) -> None:
        self.forget(ap).send("goodbye")
        self.await_members(*self.nodes)

    def design(self, block: int | None = None) -> None:
        self.block = block or self.block
        self.is_designing = True
        self.tell(outside_cpu.Design(block=self.block))

    def expect_equalizers(self) -> None:
        for ap, node in self.nodes.items():
            self.equalizers[ap] = self.expect(node, "equalizer")

    def acknowledge(self, *aps: int) -> None:
        for ap in aps:
            self.nodes[ap].send("equalizer_ack", epoch=self.equalizers[ap].epoch)

    def settle(self) -> outside_cpu.Epoch:
        """Acknowledge equalizers until the CPU announces an epoch for the present APs."""

        def announced() -> outside_cpu.Epoch | None:
            for ap, node in self.nodes.items():
                while node.inbox and node.inbox[0].type == "equalizer":
                    self.equalizers[ap] = self.expect(node, "equalizer")
                    self.acknowledge(ap)
            epoch = self.epochs[-1] if self.epochs else None
            held = {ap: (e.session, e.epoch) for ap, e in self.equalizers.items()}
            if epoch is None or (set(epoch.aps), epoch.block) != (set(self.parents), self.block):
                return None
            is_held = (held.get(ap) == (self.nodes[ap].session, epoch.epoch) for ap in epoch.aps)
            return epoch if all(is_held) else None

        return self.until(announced, f"epoch with aps={sorted(self.parents)}, block={self.block}")

    def serve(self) -> outside_cpu.Epoch:
        """Have an epoch running with all APs."""
        self.join()
        if not self.is_designing:
            self.design()
        if not self.epochs:
            self.acknowledge(*self.equalizers)
        return self.settle()

    def require_quiet(self, node: PlayedAp, when: str) -> None:
        """Fail the rule if the CPU has sent this AP anything that is still unread.

        A `welcome` comes after all that the CPU had for this AP, so no timer is needed.
        """
        self._say_hello(node)
        message = self.until(lambda: node.inbox.popleft() if node.inbox else None, "welcome")
        require(message.type == "welcome", f"it sent {message.type} {when}")

    def echo_a_new_probe(self, node: PlayedAp) -> None:
        before = len(node.probes)
        node.send("heartbeat", probe=self.until(lambda: node.probes[before:], "heartbeat")[-1])

    def samples(self, direction: Direction) -> ComplexArray:
        shape = _BLOCKS, self.network.interface.ues, self.network.interface.frame.symbols(direction)
        return self._rng.normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)[..., 0]

    def order(
        self, symbols: ComplexArray | None = None, *, ask_emulator: bool | None = None
    ) -> outside_cpu.Order:
        """Order an uplink batch, or with symbols a downlink batch."""
        batch = next(self._batches)
        order = outside_cpu.Order(
            batch=batch,
            direction="uplink" if symbols is None else "downlink",
            first_block=self.block + batch,
            blocks=_BLOCKS,
            symbols=None if symbols is None else Tensor.pack(symbols, "complex64"),
            ask_emulator=ask_emulator,
        )
        self.tell(order)
        return order

    def requests(self, order: outside_cpu.Order) -> dict[int, SimpleNamespace]:
        """Return the message that each child of the CPU gets for a batch."""
        kind = "ul_grant" if order.direction == "uplink" else "dl_symbols"
        fields = order.model_dump(include={"batch", "first_block", "blocks"})
        fields["epoch"] = self.epochs[-1].epoch
        children = (node for node, parent in self.parents.items() if parent == CPU)
        return {child: self.expect(self.nodes[child], kind, **fields) for child in children}

    def reply(self, request: SimpleNamespace, type: str, **fields: Any) -> None:
        """Answer a request, for the subtree of the node that got it."""
        nodes = self.subtree(request.ap)
        self.nodes[request.ap].answer(request, type, nodes=nodes if nodes[1:] else None, **fields)

    def answer(self, grants: dict[int, SimpleNamespace], *aps: int) -> dict[int, ComplexArray]:
        """Send these APs' soft estimates, and return them as the CPU is to unpack them."""
        sent = {ap: self.samples("uplink") for ap in aps}
        for ap, symbols in sent.items():
            self.reply(grants[ap], "soft_estimates", symbols=symbols)
        format = self.network.scenario.fronthaul.format
        return {ap: Due(symbols, format).received for ap, symbols in sent.items()}

    def outcome(self, request: SimpleNamespace, answered: set[int]) -> outside_cpu.Outcome:
        outcome = self.until(lambda: self.outcomes.get(request.batch), "outcome")
        got = (outcome.epoch, sorted(outcome.answered))
        due = (request.epoch, sorted(answered))
        require(got == due, f"outcome's epoch and answered are {got}, and must be {due}")
        return outcome

    def fused(self, grant: SimpleNamespace, sent: dict[int, ComplexArray]) -> ComplexArray:
        try:
            shape = next(iter(sent.values())).shape
            return self.outcome(grant, set(sent)).unpack("fused", "complex64", shape)
        except ProtocolError as error:
            raise AssertionError(f"the emulator must refuse its message as {error}") from None

    def require_sum(self, grant: SimpleNamespace, sent: dict[int, ComplexArray]) -> None:
        wanted = np.sum(list(sent.values()), axis=0)
        require_close("outcome.fused", self.fused(grant, sent), wanted, ROUNDING)
