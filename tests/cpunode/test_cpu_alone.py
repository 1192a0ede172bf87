"""Our CPU process against scripted APs."""

import sys
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from cellfree.testing import CpuUnderTest, ScriptedAp
from cpunode.membership import MAX_TRIES
from protocol.codec import MAX_FRAMES, MAX_HEADER_BYTES, MAX_MESSAGE_BYTES

BLOCKS = range(4, 6)
SOFT = np.ones((2, 5, 36), complex)


@pytest.fixture(scope="module")
def shared_cpu():
    with CpuUnderTest({"run.min_aps": 2}) as cpu:
        yield cpu


class Pair:
    """A CPU in an epoch with two scripted APs."""

    def __init__(self, cpu, aps):
        self.cpu = cpu
        self.aps = aps
        for ap in aps:
            ap.join()
        self.epoch = max(ap.accept_epoch().epoch for ap in aps)
        cpu.wait_for("epoch_started", epoch=self.epoch)
        self._before = cpu.drops()

    def grant(self):
        batch = self.cpu.order("uplink", BLOCKS)
        return [ap.expect("ul_grant", batch=batch) for ap in self.aps][-1]

    def new_drops(self):
        now = self.cpu.drops()
        new = {reason: count - self._before.get(reason, 0) for reason, count in now.items()}
        return {reason: count for reason, count in new.items() if count}

    def finish(self, grant):
        """Answer properly, and see that nothing else reached the fused output."""
        for gain, ap in enumerate(self.aps, 1):
            ap.answer(grant, "soft_estimates", symbols=gain * SOFT)
        outcome = self.cpu.outcome(grant.batch)
        assert outcome.answered == [0, 1]
        np.testing.assert_array_equal(outcome.fused, 3 * SOFT)


@pytest.fixture
def pair(shared_cpu):
    with ExitStack() as stack:
        aps = [stack.enter_context(ScriptedAp(shared_cpu.endpoint, ap)) for ap in (0, 1)]
        yield Pair(shared_cpu, aps)
        for ap in aps:
            ap.send("goodbye")
            shared_cpu.wait_for("ap_lost", ap=ap.ap, reason="it said goodbye")


def soft_frames(ap, grant, /, **changes):
    fields = {name: getattr(grant, name) for name in ("epoch", "batch", "first_block", "blocks")}
    return ap.frames("soft_estimates", **(fields | {"symbols": 100 * SOFT} | changes))


def with_one(value):
    symbols = SOFT.copy()
    symbols[1, 2, 3] = value
    return symbols


BAD_FIELDS = {
    "an old epoch": ("stale_epoch", {"epoch": 0}),
    "a future epoch": ("stale_epoch", {"epoch": 10**6}),
    "an unknown batch": ("late", {"batch": 10**6}),
    "other blocks": ("bad_value", {"first_block": 0}),
    "a missing field": ("malformed", {"blocks": None}),
    "a string for a number": ("malformed", {"epoch": "1"}),
    "a transposed array": ("wrong_shape", {"symbols": SOFT.swapaxes(1, 2)}),
    "a missing UE": ("wrong_shape", {"symbols": SOFT[:, 1:]}),
    "another format": ("wrong_shape", {"formats": {"symbols": "complex128"}}),
    "NaN": ("not_finite", {"symbols": with_one(np.nan)}),
    "infinity": ("not_finite", {"symbols": with_one(np.inf)}),
    "an enormous value": ("not_finite", {"symbols": with_one(1e35)}),
    "a long header": ("oversized", {"padding": bytes(MAX_HEADER_BYTES)}),
}
BAD_FRAMES = {
    "garbage": ("malformed", lambda header, data: [b"\xc1", data]),
    "an empty frame": ("truncated", lambda header, data: [b""]),
    "half a header": ("truncated", lambda header, data: [header[:30], data]),
    "no array frame": ("truncated", lambda header, data: [header]),
    "a short array": ("truncated", lambda header, data: [header, data[:-8]]),
    "a long array": ("oversized", lambda header, data: [header, data + bytes(8)]),
    "many frames": ("oversized", lambda header, data: [header, *[data] * MAX_FRAMES]),
    "many bytes": ("oversized", lambda header, data: [header, data, bytes(MAX_MESSAGE_BYTES)]),
    "an unknown type": ("unknown_type", lambda header, data: [header.replace(b"soft", b"hard")]),
}


@pytest.mark.parametrize(("reason", "changes"), BAD_FIELDS.values(), ids=BAD_FIELDS)
def test_an_answer_with_a_bad_field_is_counted_and_not_fused(pair, reason, changes):
    grant = pair.grant()
    pair.aps[0].send_frames(soft_frames(pair.aps[0], grant, **changes))
    pair.finish(grant)
    assert pair.new_drops() == {reason: 1}


@pytest.mark.parametrize(("reason", "damage"), BAD_FRAMES.values(), ids=BAD_FRAMES)
def test_damaged_frames_are_counted_and_not_fused(pair, reason, damage):
    grant = pair.grant()
    pair.aps[0].send_frames(damage(*soft_frames(pair.aps[0], grant)))
    pair.finish(grant)
    assert pair.new_drops() == {reason: 1}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [({"v": 2}, "wrong_version"), ({"session": 9}, "not_joined"), ({"ap": 1}, "not_joined")],
)
def test_another_version_session_or_sender_is_refused(pair, changes, reason):
    grant = pair.grant()
    pair.aps[0].send_frames(soft_frames(pair.aps[0], grant, **changes))
    pair.finish(grant)
    pair.aps[0].expect("refuse", reason=reason)
    assert pair.new_drops() == {reason: 1}


def test_a_duplicate_is_fused_once_whether_its_batch_is_open_or_closed(pair):
    (first, second) = pair.aps
    grant = pair.grant()
    for _ in range(2):
        first.answer(grant, "soft_estimates", symbols=SOFT)
    pair.cpu.wait_for("message_dropped", reason="duplicate")
    for _ in range(2):
        second.answer(grant, "soft_estimates", symbols=SOFT)
    np.testing.assert_array_equal(pair.cpu.outcome(grant.batch).fused, 2 * SOFT)
    pair.finish(pair.grant())
    assert pair.new_drops() == {"duplicate": 2}


def test_reordered_answers_reach_their_own_batches(pair, monkeypatch):
    # Echoing a probe that falls between the two grants would declare the first one lost.
    monkeypatch.setattr(ScriptedAp, "_passes_over", lambda _, message: message.type == "heartbeat")
    grants = [pair.grant(), pair.grant()]
    for ap in pair.aps:
        for grant in reversed(grants):
            ap.answer(grant, "soft_estimates", symbols=grant.batch * SOFT)
    for grant in grants:
        np.testing.assert_array_equal(pair.cpu.outcome(grant.batch).fused, 2 * grant.batch * SOFT)
    assert pair.new_drops() == {}


def test_an_answer_that_an_echo_overtook_is_late(pair):
    (slow, prompt) = pair.aps
    grant = pair.grant()
    prompt.answer(grant, "soft_estimates", symbols=SOFT)
    slow.send("heartbeat", probe=slow.expect("heartbeat").probe)
    slow.answer(grant, "soft_estimates", symbols=100 * SOFT)
    outcome = pair.cpu.outcome(grant.batch)
    assert outcome.answered == [1]
    np.testing.assert_array_equal(outcome.fused, SOFT)
    pair.finish(pair.grant())
    assert pair.new_drops() == {"late": 1}


def test_misplaced_control_messages_are_counted(pair):
    ap = pair.aps[0]
    grant = pair.grant()
    ap.send("equalizer_ack", epoch=pair.epoch)
    ap.send("equalizer_ack", epoch=pair.epoch + 1)
    ap.send("heartbeat", probe=10**9)
    ap.send("shutdown")
    ap.answer(grant, "dl_ack")
    pair.finish(grant)
    assert pair.new_drops() == {"duplicate": 1, "stale_epoch": 1, "bad_value": 1, "unexpected": 2}


def test_a_repeated_hello_is_welcomed_again_within_the_epoch(pair):
    pair.aps[0].send("hello")
    pair.aps[0].expect("welcome")
    grant = pair.grant()
    pair.finish(grant)
    assert grant.epoch == pair.epoch


def test_a_delayed_hello_of_an_earlier_session_evicts_nobody(pair):
    grant = pair.grant()
    pair.aps[0].send("hello", session=0)
    pair.finish(grant)
    assert pair.new_drops() == {"stale_session": 1}


def test_a_second_ap_with_the_id_of_a_live_one_is_refused(pair):
    holder = pair.aps[0]
    with ScriptedAp(pair.cpu.endpoint, ap=0) as second:
        for _ in range(1000):
            second.send("hello")
            holder.send("heartbeat", probe=holder.expect("heartbeat").probe)
            if pair.new_drops():
                break
        second.expect("refuse", reason="id_taken")
    assert list(pair.new_drops()) == ["id_taken"]
    pair.finish(pair.grant())


def test_an_id_beyond_the_network_is_refused(pair):
    with ScriptedAp(pair.cpu.endpoint, ap=2) as stranger:
        stranger.send("hello")
        assert "0 to 1" in stranger.expect("refuse", reason="unknown_ap").detail
    assert pair.new_drops() == {"unknown_ap": 1}


def test_a_plugin_name_from_an_ap_is_never_loaded(pair, tmp_path):
    plugin = tmp_path / "plugin.py"
    plugin.write_text(f"open({str(tmp_path / 'loaded')!r}, 'w')")
    name = f"{plugin}:Scheme"
    pair.aps[0].send("hello", scheme=name, estimator=name)
    welcome = pair.aps[0].expect("welcome", scheme="obe")
    fields = {key: value for key, value in vars(welcome).items() if key != "formats"}
    pair.aps[0].send("welcome", **(fields | {"scheme": name}))
    pair.finish(pair.grant())
    assert pair.new_drops() == {"unexpected": 1}
    assert not (tmp_path / "loaded").exists()


def test_a_frame_beyond_the_limit_costs_only_its_sender_the_connection(pair):
    (_, other) = pair.aps
    grant = pair.grant()
    other.answer(grant, "soft_estimates", symbols=SOFT)
    pair.aps[0].send_frames([bytes(MAX_MESSAGE_BYTES + 1)])
    pair.cpu.wait_for("ap_lost", ap=0, reason="its connection closed")
    assert pair.cpu.outcome(grant.batch).answered == [1]
    pair.aps[0].join()
    for ap in pair.aps:
        ap.accept_epoch()
    pair.finish(pair.grant())


IDENTITIES = np.tile(np.eye(3), (5, 1, 1))


@pytest.mark.parametrize(
    ("reason", "changes"),
    [
        ("wrong_shape", {"mean": np.zeros((3, 5))}),
        ("not_finite", {"estimator": np.nan * IDENTITIES}),
        ("bad_value", {"covariance": -IDENTITIES}),
        ("late", {"block": 7}),
    ],
)
def test_a_bad_report_is_counted_and_asked_for_again(shared_cpu, reason, changes):
    before = shared_cpu.drops().get(reason, 0)
    with ScriptedAp(shared_cpu.endpoint) as ap:
        ap.join(**changes)
        ap.expect("report_request")
        assert shared_cpu.drops()[reason] == before + 1
        ap.send("goodbye")
        shared_cpu.wait_for("join_failed", reason="it said goodbye")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot freeze a process")
def test_a_goodbye_counts_though_the_connection_closed_before_it_was_read():
    with CpuUnderTest({"run.heartbeat_s": 60, "run.lost_after_s": 600}) as cpu:
        process = psutil.Process(cpu._process.pid)
        with ScriptedAp(cpu.endpoint) as ap:
            ap.join()
            cpu.wait_for("ap_joined")
            process.suspend()
            for _ in range(40):  # The answer to each is a chance to find the connection closed.
                ap.send("hello")
            ap.send("goodbye", reason="no licence")
        process.resume()
        assert "no licence" in cpu.wait_for("ap_lost")["reason"]


def test_an_ap_that_never_reports_is_given_up(shared_cpu):
    with ScriptedAp(shared_cpu.endpoint) as ap:
        ap.send("hello")
        ap.expect("welcome")
        for _ in range(MAX_TRIES):
            ap.expect("report_request")
        ap.send("heartbeat", probe=ap.expect("heartbeat").probe)
        reason = f"no valid answer to report_request in {MAX_TRIES} tries"
        shared_cpu.wait_for("join_failed", reason=reason)


def test_a_report_that_breaks_the_design_costs_no_other_ap_its_place():
    with (
        CpuUnderTest({"processing.scheme": "mr"}) as cpu,
        ScriptedAp(cpu.endpoint, 0) as strongest,
        ScriptedAp(cpu.endpoint, 1) as faulty,
    ):
        strongest.join(gains=np.full(5, 1e4))
        strongest.accept_epoch()
        cpu.wait_for("epoch_started", aps=[0])
        faulty.join(mean=np.full((5, 5), 1e153), variance=np.zeros((5, 5)), norm=np.full(5, 1e-9))
        assert cpu.wait_for("ap_lost")["ap"] == 1


def test_a_busy_ap_is_kept_and_a_silent_one_is_lost():
    with (
        CpuUnderTest({"run.min_aps": 2, "run.lost_after_s": 3}) as cpu,
        ScriptedAp(cpu.endpoint, 0) as busy,
        ScriptedAp(cpu.endpoint, 1) as silent,
    ):
        grant = Pair(cpu, [busy, silent]).grant()
        for _ in range(35):  # Probes come 0.1 s apart or more, so this outlasts lost_after_s.
            busy.expect("heartbeat")
            busy.send("heartbeat", probe=0)
        assert cpu.wait_for("ap_lost") == {"event": "ap_lost", "ap": 1, "reason": "silent for 3 s"}
        busy.answer(grant, "soft_estimates", symbols=SOFT)
        assert cpu.outcome(grant.batch).answered == [0]


@pytest.mark.parametrize("least", [1e-310, 1e-17, -0.1, 1.1])
def test_a_covariance_that_cannot_be_merged_costs_its_senders_part_alone(least):
    with (
        CpuUnderTest({"processing.scheme": "sequential_mmse", "run.min_aps": 2}) as cpu,
        ScriptedAp(cpu.endpoint, 0) as faulty,
        ScriptedAp(cpu.endpoint, 1) as sound,
    ):
        for ap in faulty, sound:
            ap.join(options=["sequential_mmse"])
        for ap in faulty, sound:
            ap.accept_epoch()
        batch = cpu.order("uplink", BLOCKS)
        for ap, first in (faulty, least), (sound, 0.5):
            covariance = np.array([np.diag([first, 0.5, 0.5, 0.5, 0.5])] * 2)
            ap.answer(ap.expect("ul_grant"), "soft_estimates", symbols=SOFT, covariance=covariance)
        faulty.send("goodbye")
        outcome = cpu.outcome(batch)
        assert (outcome.answered, cpu.drops()["bad_value"]) == ([1], 1)
        np.testing.assert_allclose(outcome.fused, SOFT, rtol=1e-6)
