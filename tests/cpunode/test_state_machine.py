"""The CPU's and the APs' logic on a hostile network, with no socket and no process."""

from dataclasses import replace
from functools import cache

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from apnode.emulated_radio import EmulatedRadio
from apnode.node import ApNode, RefusedError
from cpunode.node import CpuNode
from deploy.analysis.network import build_network
from deploy.analysis.plan import make_plan
from deploy.lab.air_service import AirService
from deploy.processes.addresses import Security
from deploy.processes.nodes import cpu_settings
from protocol import emulator
from protocol import messages as wire
from protocol.codec import encode
from radio.air import Air
from radio.schemes.table import load_scheme
from tests.support import small

APS, HEARTBEAT_S, REPORT_INTERVAL = 3, 0.5, 1000
NETWORK = build_network(
    small(
        {
            "network.aps": APS,
            "network.ues": 2,
            "frame.tau_c": 4,
            "fronthaul.format": "complex128",
            "run.heartbeat_s": HEARTBEAT_S,
            "mobility.every_blocks": REPORT_INTERVAL,
            "mobility.step_m": 30,
        }
    )
)
SETTINGS = cpu_settings(NETWORK, bind="", air="", security=Security())
any_ap = st.integers(0, APS - 1)
any_parcel = st.integers(0, 30)


class InstantLab:
    """The emulator's side of an AP's radio."""

    def __init__(self, ap, transmissions):
        self._ap, self._transmissions = ap, transmissions

    def connect(self, welcome):
        pass

    def send(self, message):
        if isinstance(message, emulator.ShareRequest):
            service = AirService(NETWORK)
            service.furthest_block = message.block
            self._reply = service.answer(message)
        else:
            self._transmissions.append((self._ap, message.batch))

    def answers(self):
        return [self._reply]


@cache
def plan_for(aps, report_block):
    return make_plan(NETWORK, np.array(aps), report_block)


def expected_sum(epoch, answered, blocks):
    """Σ_m v_mᴴ y_m over these APs, once each, with the W of this epoch and of no other."""
    plan, total = plan_for(tuple(epoch["aps"]), epoch["report_block"]), 0
    for ap in answered:
        row = epoch["aps"].index(ap)
        truth = NETWORK.truth(blocks.start)[ap]
        air = Air(NETWORK.interface, truth, None, seed=1, ap=ap, dtype=np.complex128)
        despread = NETWORK.interface.pilots.despread(air.pilot_samples("uplink", blocks))
        estimates = plan.knowledge[row].estimate(despread).channels
        combiners = np.einsum("kij,bkj->bki", plan.equalizer.matrices[row], estimates)
        total = total + combiners.conj() @ air.data_samples(blocks)
    return total


class Fronthaul(RuleBasedStateMachine):
    """Parcels are (to the CPU?, peer, frames). They may be lost, copied, or overtaken."""

    def __init__(self):
        super().__init__()
        self.parcels, self.transmissions = [], []
        self.open_orders, self.finished, self.epochs = {}, {}, {}
        self.starts = self.next_batch = self.block = self.report_block = 0
        self.aps, self.peers = {}, {}
        self.restart_cpu()
        for ap in range(APS):
            self.restart_ap(ap)

    def collect(self):
        for peer, message in self.cpu.take_messages():
            self.parcels.append((False, peer, encode(message)))
        for item in self.cpu.take_output():
            if isinstance(item, emulator.BatchDone):
                self.check(item)
            elif item["event"] == "epoch_started":
                assert item["epoch"] > max(self.epochs, default=0)
                self.epochs[item["epoch"]] = item

    def check(self, outcome):
        (direction, blocks), epoch = self.open_orders.pop(outcome.batch), self.epochs[outcome.epoch]
        assert (direction, blocks) not in self.finished
        self.finished[direction, blocks] = outcome
        assert set(outcome.answered) <= set(epoch["aps"])
        if direction == "uplink":
            expected = expected_sum(epoch, outcome.answered, blocks)
            fused = outcome.fused.unpack("complex128", outcome.fused.shape)
            np.testing.assert_allclose(fused, expected, rtol=1e-6, atol=1e-9)
        else:
            assert {(ap, outcome.batch) for ap in outcome.answered} <= set(self.transmissions)
        assert len(set(self.transmissions)) == len(self.transmissions)

    def from_ap(self, ap, messages):
        self.parcels += [(True, self.peers[ap], encode(message)) for message in messages]

    def issue(self, direction, blocks):
        self.next_batch += 1
        self.open_orders[self.next_batch] = direction, blocks
        span = {"first_block": blocks.start, "blocks": len(blocks)}
        self.cpu.order(emulator.RunBatch(batch=self.next_batch, direction=direction, **span))
        self.collect()

    @initialize(steps=st.sampled_from([0, 8, 14, 100]))
    def begin_somewhere_in_the_handshake(self, steps):
        self.deliver_in_order(steps)

    @rule(steps=st.integers(1, 40))
    def deliver_in_order(self, steps):
        while self.parcels and steps:
            self.deliver(0)
            steps -= 1

    @precondition(lambda self: self.parcels)
    @rule(index=any_parcel)
    def deliver(self, index):
        to_cpu, peer, frames = self.parcels.pop(index % len(self.parcels))
        message = wire.decode(frames)
        if to_cpu:
            self.cpu.receive(peer, message)
        elif self.peers.get(message.ap) != peer:
            self.cpu.disconnected(peer)
        else:
            try:
                self.from_ap(message.ap, self.aps[message.ap].receive(message))
            except RefusedError:
                self.kill_ap(message.ap)  # Delayed echoes made its dead predecessor look alive.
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
        self.block += blocks
        self.issue(direction, range(self.block - blocks, self.block))

    @rule()
    def move_the_ues(self):
        self.block = self.report_block = self.report_block + REPORT_INTERVAL
        self.cpu.use_statistics_of(self.report_block)
        self.collect()

    @rule(ap=any_ap)
    def kill_ap(self, ap):
        self.aps.pop(ap, None)
        self.peers.pop(ap, None)

    @rule(ap=any_ap)
    def restart_ap(self, ap):
        self.starts += 1
        radio = EmulatedRadio(ap, InstantLab(ap, self.transmissions), str)
        self.aps[ap] = ApNode(ap, radio, load_scheme, first_session=1000 * self.starts)
        self.peers[ap] = b"%d" % self.starts
        self.from_ap(ap, self.aps[ap].tick(0))

    @rule()
    def restart_cpu(self):
        changes = {
            "first_epoch": max(self.epochs, default=0) + 1,
            "report_block": self.report_block,
        }
        self.cpu = CpuNode(replace(SETTINGS, **changes))
        self.cpu.use_statistics_of(self.report_block)
        left, self.open_orders = self.open_orders, {}
        for direction, blocks in left.values():
            self.issue(direction, blocks)

    def teardown(self):
        """When the faults stop, all is finished, and the next blocks are whole."""
        for _ in range(14):
            for ap in set(range(APS)) - set(self.aps):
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


TestFronthaul = Fronthaul.TestCase
TestFronthaul.settings = settings(max_examples=150, stateful_step_count=60)


def test_a_goodbye_that_is_read_after_its_connection_closed_is_no_drop():
    cpu = CpuNode(SETTINGS)
    cpu.receive(b"peer", wire.Hello(ap=0, session=1))
    cpu.shut_down()
    cpu.disconnected(b"peer")
    cpu.receive(b"peer", wire.Goodbye(ap=0, session=1))
    assert (cpu.closed, cpu.drops.take_new()) == (True, [])
