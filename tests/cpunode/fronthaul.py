"""A model of a hostile network around the logic of the nodes, with no socket or process."""

from dataclasses import replace
from functools import cache

import numpy as np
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

    def renew_faults(self, batch):
        pass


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
