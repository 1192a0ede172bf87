"""Which messages a fault hits, and when delayed ones pass, on a clock that the test moves."""

import math
from collections import defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol import messages as wire
from protocol.codec import encode
from protocol.emulator import NO_LIMIT, WireFault
from protocol.tap import Tap
from tests.support import SIGMAS

UP = "ap_to_cpu"
DOWN = "cpu_to_ap"
WAYS = st.sampled_from([UP, DOWN])


class Links:
    """A tap, its clock and its sockets. Each AP has one connection, and probes number messages."""

    def __init__(self, *faults):
        self.time_s = 0
        self.status = "sent"
        self.passed = []
        self.records = []
        self.tap = Tap(self, curve=False, is_link=lambda _: True, is_open=lambda _: True)
        self.tap.recorder = lambda time_s, _, __, *rest: self.records.append((time_s, *rest))
        for fault in faults:
            self.add(**fault)

    def now(self):
        return self.time_s

    unix_time = now

    def add(self, **fault):
        self.tap.faults.add(WireFault(**fault))

    def carry(self, number, way=UP, ap=0):
        self.carry_frames(encode(wire.Heartbeat(ap=ap, session=1, probe=number)), way, ap)

    def carry_frames(self, frames, way=UP, ap=0):
        if way == UP:
            self._arrive(self.tap.inbound(bytes([ap]), frames))
        else:
            self.tap.outbound(bytes([ap]), frames, self._send)

    def wait(self, seconds):
        """Do as a socket loop does: sleep no longer than the tap allows, and then release."""
        end = self.time_s + seconds
        while True:
            self.time_s += self.tap.wait_s(end - self.time_s)
            self._arrive(self.tap.release_inbound())
            self.tap.release_outbound(self._send)
            if self.time_s >= end:
                return

    def _arrive(self, arrivals):
        self.passed += [(getattr(read, "probe", None), self.time_s) for *_, read in arrivals]

    def _send(self, _, frames):
        if self.status == "sent":
            self.passed.append((wire.decode(frames).probe, self.time_s))
        return self.status

    @property
    def numbers(self):
        return [number for number, _ in self.passed]


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2), WAYS, st.integers(0, 9))))
def test_a_message_passes_once_after_its_delay_and_after_those_before_it(messages):
    links = Links()
    free_at = defaultdict(int)
    expected = {}
    for number, (pause_s, ap, way, delay_s) in enumerate(messages):
        links.wait(pause_s)
        if delay_s:
            links.add(action="delay", direction=way, delay_s=delay_s)
        links.carry(number, way, ap)
        expected[number] = free_at[ap, way] = max(free_at[ap, way], links.time_s + delay_s)
    links.wait(9)
    assert sorted(links.passed) == list(expected.items())
    for link in free_at:
        on_the_link = [number for number in links.numbers if messages[number][1:3] == link]
        assert on_the_link == sorted(on_the_link)
    assert [(time_s, note) for time_s, _, note in links.records] == [
        (time_s, "fault: delay" if messages[number][3] else "") for number, time_s in links.passed
    ]
    assert sum(row[4] for row in links.tap.meter.rows()) == len(messages)
    assert not links.tap.faults.active


def test_an_invalid_message_keeps_its_place_in_the_queue():
    links = Links({"action": "delay", "direction": UP, "delay_s": 2})
    links.carry(1)
    links.carry_frames([b"\xc1"])
    links.wait(5)
    assert links.passed == [(1, 2), (None, 2)]


def test_a_message_held_for_a_connection_that_closes_is_captured_and_not_metered():
    links = Links({"action": "delay", "direction": DOWN, "delay_s": 2})
    links.carry(1, DOWN)
    links.status = "gone"
    links.wait(5)
    assert links.records == [(2, 0, "fault: delay")]
    assert links.tap.meter.rows() == []


def test_each_skip_counts_every_matching_message_and_no_other():
    drop = {"action": "drop", "message": "heartbeat", "direction": UP, "ap": 0}
    links = Links(drop | {"skip": 2}, drop | {"skip": 4, "count": 2})
    for number in range(1, 8):
        links.carry(0, DOWN)
        links.carry(0, UP, ap=1)
        links.carry(number)
    assert list(filter(None, links.numbers)) == [1, 2, 4, 7]


def test_a_fault_with_no_limit_leaves_messages_for_a_later_one():
    slow = {"action": "delay", "direction": UP, "delay_s": 1, "count": NO_LIMIT}
    links = Links(slow, {"action": "drop", "direction": UP, "skip": 1})
    for number in range(3):
        links.carry(number)
    links.wait(2)
    assert links.passed == [(0, 1), (2, 1)]


def lossy(probability, seed=1, number=0):
    draws = {"probability": probability, "seed": seed, "number": number}
    return {"action": "drop", "direction": UP, "count": NO_LIMIT, **draws}


def survivors(fault, aps):
    """Send one message from each of these APs in turn. Return the numbers that pass, by AP."""
    links = Links(fault)
    for index, ap in enumerate(aps):
        links.carry(100 * ap + aps[:index].count(ap), ap=ap)
        if index % 3 == ap:
            links.carry_frames(encode(wire.Goodbye(ap=ap, session=1)), ap=ap)
    return sorted(number for number in links.numbers if number is not None)


@given(st.permutations([0, 1, 2] * 10))
def test_the_draws_depend_neither_on_other_links_nor_on_other_types(aps):
    assert survivors(lossy(0.5), aps) == survivors(lossy(0.5), sorted(aps))


def test_each_seed_fault_and_link_has_draws_of_its_own():
    first = survivors(lossy(0.5), [0] * 40)
    assert first != survivors(lossy(0.5, seed=2), [0] * 40)
    assert first != survivors(lossy(0.5, number=1), [0] * 40)
    assert first != [number - 100 for number in survivors(lossy(0.5), [1] * 40)]


def test_the_share_of_messages_that_are_hit_is_the_probability():
    messages = 3000
    links = Links(lossy(0.2))
    for number in range(messages):
        links.carry(number)
    error = math.sqrt(0.2 * 0.8 / messages)
    assert len(links.passed) / messages == pytest.approx(0.8, abs=SIGMAS * error)


@pytest.mark.parametrize("way", [UP, DOWN])
def test_lift_forgets_rules_and_cuts_and_releases_what_is_held(way):
    links = Links(
        {"action": "delay", "direction": way, "delay_s": 100},
        {"action": "reorder", "direction": way},
        {"action": "drop", "direction": way, "skip": 2},
        {"action": "cut_off", "ap": 1},
    )
    links.carry(1, way)
    links.carry(2, way)
    links.add(action="lift")
    links.carry(3, way)
    links.wait(0)
    links.carry(4, way, ap=1)
    assert links.passed == [(1, 0), (2, 0), (3, 0), (4, 0)]
    assert sum(row[4] for row in links.tap.meter.rows()) == 4
    assert not links.tap.faults.active
