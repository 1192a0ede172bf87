"""The logic of the CPU, the APs and the hubs on a hostile network, with no socket or process."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from apnode.downlink import KEPT_STAGES
from apnode.emulated_radio import EmulatedRadio
from apnode.hub import HubNode
from apnode.node import ApNode, RefusedError
from cpunode.node import CpuNode
from deploy.analysis.network import build_network
from deploy.analysis.plan import make_plan
from deploy.emulator.air_service import AirService
from deploy.processes.addresses import Security
from deploy.processes.nodes import cpu_settings
from protocol import emulator
from protocol import messages as wire
from protocol.codec import encode
from protocol.relay.children import UNREACHABLE_AFTER_S
from radio.phy.air import Air
from radio.schemes.centralized_mmse import centralized_mmse
from radio.schemes.table import load_scheme
from tests.support import small

APS = 3
HEARTBEAT_S = 0.5
REPORT_INTERVAL = 1000
KEYS = {
    "network.aps": APS,
    "network.ues": 2,
    "frame.tau_c": 4,
    "fronthaul.format": "complex128",
    "processing.training_draws": 4,
    "run.heartbeat_s": HEARTBEAT_S,
    "mobility.every_blocks": REPORT_INTERVAL,
    "mobility.step_m": 30,
}
CHAIN = {"topology.parents": [-1, 0, 1]}
BELOW_A_HUB = {"topology.parents": [3, 3, 1, -1]}
CASES = {
    "star": {},
    "chain": CHAIN,
    "hub": BELOW_A_HUB | {"processing.fusion": "lsfd", "clusters.serving": [[0], [1], [0, 1]]},
    "cut": {"topology.parents": [-1, 3, 1, -1], "topology.on_loss": "cut"},
    "raw samples": BELOW_A_HUB | {"processing.scheme": "centralized_mmse"},
    "sequential": BELOW_A_HUB | {"processing.scheme": "sequential_mmse"},
}
any_node = st.integers(0, APS)
any_parcel = st.integers(0, 30)


@cache
def network_for(case):
    return build_network(small(KEYS | CASES[case]))


def settings_for(case):
    return cpu_settings(network_for(case), bind="", air="", security=Security())


class InstantEmulator:
    """The emulator's side of an AP's radio."""

    def __init__(self, network, ap, transmissions):
        self._network = network
        self._ap = ap
        self._transmissions = transmissions

    def connect(self, welcome):
        pass

    def send(self, message):
        if isinstance(message, emulator.ShareRequest):
            service = AirService(self._network)
            service.furthest_block = message.block
            self._reply = service.answer(message)
        else:
            self._transmissions.append((self._ap, message.batch))

    def answers(self):
        return [self._reply]


class NoSockets:
    def __init__(self, window):
        self.window = window

    def listen(self, request, air):
        return f"tcp://127.0.0.1:{request.ap + 1}", None

    def rewire(self, parent_key, children):
        pass

    def on_time(self, request):
        return None


@cache
def plan_for(case, parents, report_block):
    nodes = [node for node, parent in enumerate(parents) if parent is not None]
    return make_plan(network_for(case), nodes, report_block)


def expected_sum(case, epoch, answered, blocks):
    """Σ_m v_mᴴ y_m over these APs, once each, with the design of this epoch and of no other."""
    plan = plan_for(case, tuple(epoch["parents"]), epoch["report_block"])
    network = network_for(case)
    truth = network.truth(blocks.start)
    interface = network.interface
    airs = [Air(interface, truth[m], None, seed=1, ap=m, dtype=np.complex128) for m in epoch["aps"]]
    pilots = np.stack([air.pilot_samples("uplink", blocks) for air in airs], axis=1)
    estimates = plan.csi.estimate(interface.pilots.despread(pilots))
    heard = np.tile(np.isin(epoch["aps"], answered), (len(blocks), 1))
    if plan.equalizer is None:
        combiners = centralized_mmse(plan.csi, estimates, plan.design.serving, heard)
        if plan.scheme.sends_covariance:
            combiners /= np.sqrt(interface.data_powers_w)[:, None]
    else:
        combiners = np.einsum("mkij,bmkj->bmki", plan.equalizer.matrices, estimates.channels)
        combiners *= (plan.design.weights * heard[..., None])[..., None]
    samples = np.stack([air.data_samples(blocks) for air in airs], axis=1)
    return np.einsum("bmki,bmit->bkt", combiners.conj(), samples)


class Fronthaul(RuleBasedStateMachine):
    """Parcels are (receiver, peer, frames). They may be lost, copied, or overtaken.

    The receiver is "cpu", "member" for what the CPU sends to a peer, or on any other link a node.
    """

    def start(self, case, window=None):
        self.case = case
        self.network = network_for(case)
        self.window = window
        self.parcels = []
        self.transmissions = []
        self.open_orders = {}
        self.finished = {}
        self.epochs = {}
        self.starts = self.next_batch = self.block = self.report_block = 0
        self.aps = {}
        self.peers = {}
        self.restart_cpu()
        for node in range(self.network.nodes):
            self.restart_ap(node)

    def collect(self):
        for peer, message in self.cpu.take_messages():
            self.parcels.append(("member", peer, encode(message)))
        for item in self.cpu.take_output():
            if isinstance(item, emulator.BatchDone):
                self.check(item)
            elif item["event"] == "epoch_started":
                assert item["epoch"] > max(self.epochs, default=0)
                self.epochs[item["epoch"]] = item

    def check(self, outcome):
        (direction, blocks) = self.open_orders.pop(outcome.batch)
        epoch = self.epochs[outcome.epoch]
        assert (direction, blocks) not in self.finished
        self.finished[direction, blocks] = outcome
        assert set(outcome.answered) <= set(epoch["aps"])
        if direction == "uplink":
            expected = expected_sum(self.case, epoch, outcome.answered, blocks)
            fused = outcome.fused.unpack("complex128", outcome.fused.shape)
            np.testing.assert_allclose(fused, expected, rtol=1e-6, atol=1e-9)
        else:
            assert {(ap, outcome.batch) for ap in outcome.answered} <= set(self.transmissions)
        assert len(set(self.transmissions)) == len(self.transmissions)

    def from_ap(self, ap, messages):
        for message in messages:
            other_end = message.link_parent if message.ap == ap else message.ap
            receiver = "cpu" if other_end is None else other_end
            self.parcels.append((receiver, self.peers[ap], encode(message)))

    def issue(self, direction, blocks):
        self.next_batch += 1
        self.open_orders[self.next_batch] = direction, blocks
        fields = {"first_block": blocks.start, "blocks": len(blocks)}
        self.cpu.order(emulator.RunBatch(batch=self.next_batch, direction=direction, **fields))
        self.collect()

    @initialize(
        case=st.sampled_from(list(CASES)),
        steps=st.sampled_from([0, 8, 14, 22, 100, 100]),
        window=st.sampled_from([None, 1, 2]),
    )
    def begin_somewhere_in_the_handshake(self, case, steps, window):
        self.start(case, window)
        self.deliver_in_order(steps)

    @rule(steps=st.integers(1, 40))
    def deliver_in_order(self, steps):
        while self.parcels and steps:
            self.deliver(0)
            steps -= 1

    @precondition(lambda self: self.parcels)
    @rule(index=any_parcel)
    def deliver(self, index):
        receiver, peer, frames = self.parcels.pop(index % len(self.parcels))
        message = wire.decode(frames)
        node = message.ap if receiver == "member" else receiver
        if receiver == "cpu":
            self.cpu.receive(peer, message)
        elif receiver == "member" and self.peers.get(node) != peer:
            self.cpu.disconnected(peer)
        elif node in self.aps:
            try:
                self.from_ap(node, self.aps[node].receive(message))
                self.from_ap(node, self.aps[node].work_ahead())
            except RefusedError:
                self.kill_ap(node)  # Delayed echoes made its dead predecessor look alive.
        self.collect()

    @precondition(lambda self: self.parcels)
    @rule(index=any_parcel)
    def lose(self, index):
        del self.parcels[index % len(self.parcels)]

    @precondition(lambda self: self.parcels)
    @rule(index=any_parcel, soon=st.booleans())
    def duplicate(self, index, soon):
        self.parcels.insert(
            0 if soon else len(self.parcels), self.parcels[index % len(self.parcels)]
        )

    @precondition(lambda self: self.parcels)
    @rule(index=any_parcel)
    def delay(self, index):
        self.parcels.append(self.parcels.pop(index % len(self.parcels)))

    @rule(heartbeats=st.sampled_from([1, 2, 7]))
    def let_time_pass(self, heartbeats):
        for _ in range(heartbeats):
            self.cpu.tick(HEARTBEAT_S)
            self.collect()
            for ap, node in self.aps.items():
                self.from_ap(ap, node.tick(HEARTBEAT_S))

    @rule(direction=st.sampled_from(["uplink", "downlink"]), blocks=st.integers(1, 2))
    def order(self, direction, blocks):
        if self.case == "sequential" and direction == "downlink":
            directions = [each for each, _ in self.open_orders.values()]
            if directions.count("downlink") >= KEPT_STAGES:
                return  # The protocol lets a node keep no more between two downlink rounds.
        self.block += blocks
        self.issue(direction, range(self.block - blocks, self.block))

    @rule()
    def move_the_ues(self):
        self.block = self.report_block = self.report_block + REPORT_INTERVAL
        self.cpu.use_statistics_of(self.report_block)
        self.collect()

    @rule(ap=any_node)
    def kill_ap(self, ap):
        self.aps.pop(ap, None)
        self.peers.pop(ap, None)

    @rule(ap=any_node)
    def restart_ap(self, ap):
        self.starts = self.starts + 1
        ap = ap % self.network.nodes
        link = InstantEmulator(self.network, ap, self.transmissions)
        session = 1000 * self.starts
        ports = NoSockets(self.window)
        if ap < APS:
            radio = EmulatedRadio(ap, link, str)
            self.aps[ap] = ApNode(ap, radio, load_scheme, ports, first_session=session)
        else:
            self.aps[ap] = HubNode(ap, link.connect, ports, first_session=session)
        self.peers[ap] = b"%d" % self.starts
        self.from_ap(ap, self.aps[ap].tick(0))

    @rule()
    def restart_cpu(self):
        changes = {
            "first_epoch": max(self.epochs, default=0) + 1,
            "report_block": self.report_block,
        }
        self.cpu = CpuNode(replace(settings_for(self.case), window=self.window, **changes))
        self.cpu.use_statistics_of(self.report_block)
        left = self.open_orders
        self.open_orders = {}
        for direction, blocks in left.values():
            self.issue(direction, blocks)

    def teardown(self):
        """When the faults stop, all is finished, and the next blocks are whole."""
        if not hasattr(self, "case"):
            return
        for _ in range(14):
            for ap in set(range(self.network.nodes)) - set(self.aps):
                self.restart_ap(ap)
            self.deliver_in_order(10_000)
            assert not self.parcels
            self.let_time_pass(1)
        self.deliver_in_order(10_000)
        assert not self.open_orders
        for direction in ("uplink", "downlink"):
            self.order(direction, 1)
            self.deliver_in_order(10_000)
            outcome = self.finished[direction, range(self.block - 1, self.block)]
            assert outcome.answered == tuple(range(APS))
            assert self.epochs[outcome.epoch]["report_block"] == self.report_block
            assert self.epochs[outcome.epoch]["parents"] == list(self.network.topology.parents)


TestFronthaul = pytest.mark.slow(Fronthaul.TestCase)
TestFronthaul.settings = settings(max_examples=180, stateful_step_count=60)


def started(case):
    machine = Fronthaul()
    machine.begin_somewhere_in_the_handshake(case, 1000, None)
    return machine


def test_a_lost_leaf_costs_its_own_part_alone_even_if_the_first_prune_is_lost():
    machine = started("chain")
    machine.kill_ap(2)
    machine.order("uplink", 1)
    machine.let_time_pass(1)
    while machine.parcels:
        is_prune = wire.decode(machine.parcels[0][2]).type == "prune"
        machine.lose(0) if is_prune else machine.deliver(0)
    assert machine.open_orders
    machine.let_time_pass(1)
    machine.deliver_in_order(1000)
    assert machine.finished["uplink", range(1)].answered == (0, 1)


@pytest.mark.parametrize("too_many", [0, 2])
def test_sequential_downlinks_beyond_what_a_node_keeps_finish_as_missing(too_many):
    machine = started("sequential")
    for block in range(too_many + KEPT_STAGES):
        machine.issue("downlink", range(block, block + 1))
    machine.deliver_in_order(10_000)
    machine.let_time_pass(1)
    machine.deliver_in_order(10_000)
    assert not machine.open_orders
    in_order = sorted(machine.finished.values(), key=lambda outcome: outcome.batch)
    answered = [outcome.answered for outcome in in_order]
    assert answered == [()] * too_many + [(0, 1, 2)] * KEPT_STAGES


def starve(machine, heartbeats, *, holds_back):
    """Let time pass while some parcels wait. Return those, and the CPU's refusals."""
    held = []
    refusals = []
    for _ in range(heartbeats):
        while machine.parcels:
            receiver, _, frames = machine.parcels[0]
            message = wire.decode(frames)
            refusals += [message.detail] if message.type == "refuse" else []
            is_held = holds_back(receiver, message)
            held.append(machine.parcels.pop(0)) if is_held else machine.deliver(0)
        machine.let_time_pass(1)
    return held, refusals


PATIENCE = round(UNREACHABLE_AFTER_S / HEARTBEAT_S)


@pytest.mark.parametrize("served", [0, 1], ids=["never", "no longer"])
def test_a_child_that_its_parent_cannot_reach_is_sent_away_with_the_remedy(served):
    machine = started("chain")
    for _ in range(served):
        machine.order("downlink", 1)
        machine.deliver_in_order(1000)
    machine.order("uplink", 1)
    assert starve(machine, PATIENCE, holds_back=lambda receiver, _: receiver == 2)[1] == []
    assert machine.open_orders
    _, refusals = starve(machine, 20, holds_back=lambda receiver, _: receiver == 2)
    assert machine.finished["uplink", range(served, served + 1)].answered == (0, 1)
    assert "its parent, AP 1, cannot reach it at tcp://127.0.0.1:3" in refusals[0]
    assert "--advertise" in refusals[0]
    assert sorted(machine.aps) == [0, 1]


def test_a_child_that_is_only_slow_is_waited_for():
    def for_the_child(receiver, message):
        return message.ap == 2 and receiver in (2, "member")

    machine = started("chain")
    for blocks in range(1, 8):
        machine.order("uplink", 1)
        held, refusals = starve(machine, PATIENCE + 40, holds_back=for_the_child)
        machine.parcels[:0] = held
        machine.deliver_in_order(10_000)
        assert (refusals, machine.finished["uplink", range(blocks - 1, blocks)].answered) == (
            [],
            (0, 1, 2),
        )


@pytest.mark.parametrize("endpoint", ["tcp://*:7000", "tcp://127.0.0.1:0", "somewhere"])
def test_an_endpoint_that_no_parent_could_dial_is_dropped(endpoint):
    cpu = CpuNode(settings_for("chain"))
    cpu.receive(b"peer", wire.Hello(ap=1, session=1, options=wire.OPTIONS))
    cpu.receive(b"peer", wire.Listening(ap=1, session=1, endpoint=endpoint))
    assert [drop.reason for drop in cpu.drops.take_new()] == ["bad_value"]


def test_a_relay_must_also_share_pilots():
    cpu = CpuNode(settings_for("chain"))
    cpu.receive(b"peer", wire.Hello(ap=1, session=1, options=(wire.RELAY,)))
    assert 'lacks the option "shared_pilots"' in cpu.take_messages()[0][1].detail


def test_an_answer_that_crosses_the_shutdown_is_no_duplicate():
    cpu = CpuNode(settings_for("chain"))
    cpu.receive(b"peer", wire.Hello(ap=1, session=1, options=(wire.RELAY, wire.SHARED_PILOTS)))
    assert [message.type for _, message in cpu.take_messages()] == ["welcome", "listen"]
    cpu.shut_down()
    cpu.receive(b"peer", wire.Listening(ap=1, session=1, endpoint="tcp://127.0.0.1:5000"))
    assert cpu.drops.take_new() == []


def test_a_goodbye_that_is_read_after_its_connection_closed_is_no_drop():
    cpu = CpuNode(settings_for("star"))
    cpu.receive(b"peer", wire.Hello(ap=0, session=1))
    cpu.shut_down()
    cpu.disconnected(b"peer")
    cpu.receive(b"peer", wire.Goodbye(ap=0, session=1))
    assert (cpu.closed, cpu.drops.take_new()) == (True, [])
