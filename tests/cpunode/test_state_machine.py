"""The logic of the CPU, the APs and the hubs on a hostile network, with no socket or process."""

import pytest
from hypothesis import settings

from apnode.downlink import KEPT_STAGES
from protocol import messages as wire
from protocol.relay.children import UNREACHABLE_AFTER_S
from tests.cpunode.fronthaul import HEARTBEAT_S, Fronthaul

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
