"""A relay's batches: which answers it takes, and when it stops waiting."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.relay.batches import BatchHandler
from protocol.relay.children import UNREACHABLE_AFTER_S, Children

RELAY = 0
CHILDREN = (1, 2, 3)
EPOCH = 4
BLOCKS = range(10, 15)


class Asking(BatchHandler):
    """Asks every child, in so many rounds."""

    reply = wire.DownlinkAck

    def __init__(self, batch, rounds):
        self.count = rounds
        super().__init__(EPOCH, batch, BLOCKS, None)

    def _rounds(self):
        for _ in range(self.count):
            yield [(child, wire.UplinkGrant, {}) for child in CHILDREN]


class Relay:
    def __init__(self, batches=1, rounds=1, window=None):
        self.sent = []
        self.finished = []
        links = [{"ap": ap, "session": 100 + ap, "endpoint": "", "rows": ()} for ap in CHILDREN]
        self.children = Children(RELAY, links, self.sent, self.finished.append, window)
        for batch in range(batches):
            self.children.batches.start(Asking(batch, rounds))

    def answer(self, ap, kind=wire.DownlinkAck, **changed):
        fields = {"session": 100 + ap, "epoch": EPOCH, "batch": 0, "first_block": 10, "blocks": 5}
        self.children.receive(kind(ap=ap, parent=RELAY, **fields | changed), EPOCH)

    def echo(self, ap, probe):
        self.children.receive(wire.Heartbeat(ap=ap, session=100 + ap, probe=probe), EPOCH)


def test_a_batch_ends_with_its_last_answer():
    relay = Relay()
    assert [(m.ap, m.session, m.parent, m.block_range) for m in relay.sent] == [
        (ap, 100 + ap, RELAY, BLOCKS) for ap in CHILDREN
    ]
    relay.answer(3, nodes=(3, 7))
    relay.answer(1)
    assert (relay.finished, relay.children.batches.waiting_for()) == ([], {2})
    relay.answer(2)
    assert [batch.reached for batch in relay.finished] == [{1: (1,), 2: (2,), 3: (3, 7)}]
    assert len(relay.children.batches) == 0


@pytest.mark.parametrize(
    ("changed", "reason"),
    [
        ({"session": 5}, "late"),
        ({"batch": 9}, "late"),
        ({"epoch": EPOCH - 1}, "stale_epoch"),
        ({"kind": wire.UplinkGrant}, "unexpected"),
        ({"first_block": 11}, "bad_value"),
        ({"blocks": 4}, "bad_value"),
        ({"nodes": (7,)}, "bad_value"),
        ({"nodes": (1, 7, 7)}, "bad_value"),
        ({"nodes": (1, 2)}, "bad_value"),
        ({"nodes": (1, RELAY)}, "bad_value"),
    ],
)
def test_a_wrong_answer_is_dropped_and_the_right_one_is_still_taken(changed, reason):
    relay = Relay()
    with pytest.raises(ProtocolError) as dropped:
        relay.answer(1, **changed)
    assert (dropped.value.reason, relay.children.batches.waiting_for()) == (reason, {1, 2, 3})
    relay.answer(1)
    assert relay.children.batches.waiting_for() == {2, 3}


def test_a_second_answer_is_a_duplicate_and_one_that_was_given_up_is_late():
    relay = Relay()
    relay.answer(1)
    relay.children.ask_after(1)
    relay.echo(2, probe=1)
    for _ in "while the batch is open", "and after it":
        for ap, reason in (1, "duplicate"), (2, "late"):
            with pytest.raises(ProtocolError) as dropped:
                relay.answer(ap)
            assert dropped.value.reason == reason
        relay.children.prune([3])
    assert [batch.reached for batch in relay.finished] == [{1: (1,)}]


def test_only_the_echo_of_a_later_probe_proves_a_request_lost():
    relay = Relay()
    relay.children.ask_after(1)
    relay.children.batches.start(Asking(1, rounds=1))
    relay.echo(1, probe=0)
    assert 1 in relay.children.batches.open[0].waiting
    relay.echo(1, probe=1)
    assert [1 in batch.waiting for batch in relay.children.batches.open.values()] == [False, True]


def test_a_child_that_owes_answers_and_says_nothing_is_reported():
    relay = Relay()
    relay.answer(1)
    assert relay.children.ask_after(UNREACHABLE_AFTER_S) == []
    relay.echo(2, probe=0)
    assert relay.children.ask_after(1) == [3]
    assert [m.ap for m in relay.sent if m.type == "heartbeat"] == [2, 3, 2, 3]


@settings(max_examples=60)
@given(window=st.integers(1, 10), random=st.randoms(use_true_random=False))
def test_the_window_is_kept_and_every_batch_ends_once_whoever_is_lost(window, random):
    relay = Relay(batches=3, rounds=2, window=window)
    lost = set()
    assert len(relay.sent) == min(window, 9)
    while relay.sent:
        assert len(relay.sent) <= window
        request = relay.sent.pop(random.randrange(len(relay.sent)))
        if random.random() < 0.1:
            lost.add(request.ap)
            relay.sent[:] = [other for other in relay.sent if other.ap != request.ap]
            relay.children.prune([request.ap])
        else:
            relay.answer(request.ap, batch=request.batch)
    assert sorted(batch.batch for batch in relay.finished) == [0, 1, 2]
    assert all(set(batch.reached) >= set(CHILDREN) - lost for batch in relay.finished)
