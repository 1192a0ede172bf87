"""How the CPU's logic answers single messages, as a node joins and as the run ends."""

import pytest

from cpunode.node import CpuNode
from protocol import messages as wire
from protocol.options import OPTIONS, RELAY, SHARED_PILOTS
from tests.cpunode.fronthaul import settings_for


@pytest.mark.parametrize("endpoint", ["tcp://*:7000", "tcp://127.0.0.1:0", "somewhere"])
def test_an_endpoint_that_no_parent_could_dial_is_dropped(endpoint):
    cpu = CpuNode(settings_for("chain"))
    cpu.receive(b"peer", wire.Hello(ap=1, session=1, options=OPTIONS))
    cpu.receive(b"peer", wire.Listening(ap=1, session=1, endpoint=endpoint))
    assert [drop.reason for drop in cpu.drops.take_new()] == ["bad_value"]


def test_a_relay_must_also_share_pilots():
    cpu = CpuNode(settings_for("chain"))
    cpu.receive(b"peer", wire.Hello(ap=1, session=1, options=(RELAY,)))
    assert 'lacks the option "shared_pilots"' in cpu.take_messages()[0][1].detail


def test_an_answer_that_crosses_the_shutdown_is_no_duplicate():
    cpu = CpuNode(settings_for("chain"))
    cpu.receive(b"peer", wire.Hello(ap=1, session=1, options=(RELAY, SHARED_PILOTS)))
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
