"""The link model, against hand calculations and an event-by-event simulation in exact fractions."""

import json
import math
import tracemalloc
from collections import deque
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.links.model import LinkModel, LinkSettings
from protocol.links.outcomes import LinkReport

pytestmark = pytest.mark.filterwarnings("error")

PERIOD_S = 1e-3
BYTES = 1000  # A block each period is 8 Mbit/s.
RESOLUTION = 0.004
quick = settings(max_examples=60)


def model(links, deadline_s=None, seed=1, direction="uplink"):
    return LinkModel(
        links, deadline_s=deadline_s, block_period_s=PERIOD_S, seed=seed, flow=direction
    )


def report_of(*values):
    return LinkReport(**dict(zip(LinkReport.model_fields, values, strict=True)))


def run(links, blocks, **options):
    links_model = model(links, **options)
    return links_model, links_model.carry(0, blocks, np.full(len(links), BYTES))


def simulate(blocks, sending_ms, queue_blocks):
    """Return each block's time from ready to sent in ms, or None if it was dropped."""
    times = [None] * blocks
    waiting = deque()
    on_wire = None
    done_at = math.inf
    arriving = 0
    while arriving < blocks or on_wire is not None:
        if arriving < blocks and arriving < done_at:
            now = arriving
            arriving = arriving + 1
            if on_wire is None or queue_blocks is None or len(waiting) < queue_blocks:
                waiting.append(now)
        else:
            now = done_at
            times[on_wire] = done_at - on_wire
            on_wire = None
            done_at = math.inf
        if on_wire is None and waiting:
            on_wire = waiting.popleft()
            done_at = now + sending_ms
    return times


def test_an_ideal_link_meets_a_deadline_of_zero():
    links, on_time = run([LinkSettings()], 10, deadline_s=0)
    assert on_time.all()
    assert links.report() == [report_of(0, 10, 0, 0, 0, None, 0, 0, 0, 0, 8e6, 8e6)]
    assert links.diagnoses() == []


def test_queueing_delay_by_hand():
    """fronthaul.links.{on_time late utilisation offered_bps carried_bps}
    fronthaul.links.{latency_p50_s latency_p95_s latency_p99_s latency_max_s}"""
    # Sending takes 1.25 ms, so block b waits 0.25·b ms and arrives after 3.25 + 0.25·b ms.
    links, on_time = run([LinkSettings(rate_bps=6.4e6, delay_s=2e-3)], 100, deadline_s=5e-3)
    assert np.flatnonzero(on_time).tolist() == list(range(8))
    (report,) = links.report()
    assert (report.on_time, report.late, report.lost) == (8, 92, 0)
    assert (report.utilisation, report.offered_bps) == pytest.approx((1.25, 8e6))
    assert report.carried_bps == pytest.approx(6.4e6)
    assert report.latency_max_s == pytest.approx(28e-3)
    percentiles = [report.latency_p50_s, report.latency_p95_s, report.latency_p99_s]
    assert percentiles == pytest.approx([15.5e-3, 26.75e-3, 27.75e-3], rel=RESOLUTION)


def test_tail_drop_by_hand():
    """fronthaul.links.{lost overflowed}"""
    # Sending takes 2 ms, and one block may wait: from block 3 on, every other one finds no room.
    links, on_time = run([LinkSettings(rate_bps=4e6, queue_blocks=1)], 9)
    assert np.flatnonzero(~on_time).tolist() == [3, 5, 7]
    (report,) = links.report()
    assert (report.lost, report.overflowed, report.latency_max_s) == (3, 3, pytest.approx(4e-3))
    assert (report.utilisation, report.offered_bps) == pytest.approx((2, 8e6))


@quick
@given(
    st.lists(
        st.tuples(
            st.fractions(Fraction(1, 4), 5, max_denominator=7),
            st.none() | st.integers(0, 5),
            st.integers(0, 3),
        ),
        min_size=1,
        max_size=4,
    ),
    st.integers(0, 20),
)
def test_agrees_with_an_event_simulation(cases, deadline_ms):
    """fronthaul.links.{ap}"""
    links, on_time = run(
        [
            LinkSettings(rate_bps=float(8e6 / sending), queue_blocks=queue, delay_s=delay / 1e3)
            for sending, queue, delay in cases
        ],
        60,
        deadline_s=deadline_ms / 1e3,
    )
    for (sending_ms, queue, delay_ms), report in zip(cases, links.report(), strict=True):
        times = simulate(60, sending_ms, queue)
        expected = [time is not None and time + delay_ms <= deadline_ms for time in times]
        assert on_time[:, report.ap].tolist() == expected
        assert (report.on_time, report.overflowed) == (sum(expected), times.count(None))
        assert report.on_time + report.late + report.lost == 60
        # The share of each block that is on the line when the 60 ms are over.
        sent = [
            (60 - b - time) / sending_ms + 1 for b, time in enumerate(times) if time is not None
        ]
        carried_bits = 8 * BYTES * float(sum(min(max(share, 0), 1) for share in sent))
        assert report.carried_bps == pytest.approx(carried_bits / 60e-3)
        latencies_s = [float(time + delay_ms) / 1e3 for time in times if time is not None]
        assert [report.latency_p50_s, report.latency_p95_s, report.latency_max_s] == pytest.approx(
            np.percentile(latencies_s, [50, 95, 100], method="inverted_cdf"), rel=RESOLUTION
        )


MIXED = [
    LinkSettings(rate_bps=5e6, jitter_s=1e-3, loss=0.2, queue_blocks=3),
    LinkSettings(rate_bps=9e6, delay_s=3e-3, jitter_s=2e-3),
    LinkSettings(loss=0.5),
]


@quick
@given(st.sets(st.integers(1, 89)), st.lists(st.sampled_from([0, 400, 1500]), min_size=3))
def test_any_split_into_batches_gives_the_same(cuts, later_bytes):
    def outcome(edges):
        links = model(MIXED, deadline_s=5e-3)
        on_time = [
            links.carry(
                start, end - start, np.array([BYTES] * 3 if start < 40 else later_bytes[:3])
            )
            for start, end in zip(edges, [*edges[1:], 90], strict=True)
        ]
        return np.concatenate(on_time).tolist(), links.report(), links.diagnoses()

    assert outcome(sorted({0, 40, *cuts})) == outcome([0, 40])


def test_a_queue_drains_while_nothing_is_sent():
    skipping, silent = (run([LinkSettings(rate_bps=4e6)], 10)[0] for _ in range(2))
    assert silent.carry(10, 4, np.array([0])).all()
    for links in (skipping, silent):
        # Of 10 ms of backlog, 6 ms are left at block 14. Sending that block takes 20 ms.
        links.carry(14, 1, np.array([10 * BYTES]))
        (report,) = links.report()
        assert (report.on_time, report.latency_max_s) == (11, pytest.approx(26e-3))


def test_reports_are_strict_json_when_nothing_is_sent_or_nothing_arrives():
    links = model([LinkSettings(rate_bps=1, delay_s=9, loss=1, queue_blocks=0)] * 2, deadline_s=1)
    assert links.carry(0, 5, np.array([0, BYTES])).tolist() == [[True, False]] * 5
    silent, lossy = links.report()
    assert silent == report_of(0, 0, 0, 0, 0, None, None, None, None, None, 0, 0)
    assert (lossy.lost, lossy.overflowed, lossy.latency_p50_s) == (5, 4, None)
    json.dumps(lossy.model_dump(), allow_nan=False)


def assert_share(events, probability):
    error = math.sqrt(probability * (1 - probability) / events.size)
    assert abs(events.mean() - probability) < 4 * error


def test_loss_and_jitter_have_their_distributions_and_are_independent():
    blocks = 40_000
    link = LinkSettings(delay_s=1e-3, jitter_s=4e-3, loss=0.2)
    links, on_time = run([link] * 2, blocks, deadline_s=4e-3)
    assert_share(on_time, 0.8 * 0.75)
    assert_share(on_time[:, 0] & on_time[:, 1], 0.6**2)
    assert_share(on_time[0::2] & on_time[1::2], 0.6**2)
    report = links.report()[0]
    assert_share(np.arange(blocks) < report.lost, 0.2)
    median_error_s = 4e-3 * 0.5 / math.sqrt(0.8 * blocks)
    assert abs(report.latency_p50_s - 3e-3) < 4 * median_error_s + RESOLUTION * 3e-3


def test_chances_are_how_often_each_block_is_on_time_over_seeds():
    links = [*MIXED, LinkSettings(delay_s=1), LinkSettings(loss=1)]
    seeds = 1000
    models = [model(links, deadline_s=5.5e-3, seed=seed) for seed in range(seeds)]
    shares = np.mean([each.carry(0, 12, np.array([BYTES] * 4 + [0])) for each in models], axis=0)
    chances = models[0].chances
    assert (np.abs(shares - chances) <= 4 * np.sqrt(chances * (1 - chances) / seeds)).all()


def test_draws_depend_on_seed_and_direction_but_not_on_other_aps():
    def pattern(aps=1, **options):
        return run([LinkSettings(loss=0.5)] * aps, 64, **options)[1][:, 0].tolist()

    assert pattern() == pattern(aps=5)
    assert pattern() != pattern(seed=2)
    assert pattern() != pattern(direction="downlink")


def test_memory_is_flat_in_the_number_of_blocks():
    links = model([LinkSettings(rate_bps=4e6, jitter_s=1e-3)] * 50)
    held = []
    tracemalloc.start()
    try:
        for first_block in range(0, 3000, 100):
            links.carry(first_block, 100, np.full(50, BYTES))
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] - held[1] < 50 * 2800 / 4  # Far less than a byte a block.


@pytest.mark.parametrize(
    ("link", "phrases"),
    [
        (LinkSettings(delay_s=6e-3), ["links.delay_s (0.006 s) alone exceeds links.deadline_s"]),
        (LinkSettings(rate_bps=1e7, delay_s=4.5e-3), ["takes 0.0008 s at links.rate_bps"]),
        (LinkSettings(jitter_s=1e-2), ["links.jitter_s (0.01 s)"]),
        (LinkSettings(loss=0.3), ["links.loss (0.3)"]),
        (LinkSettings(rate_bps=4e6), ["offered 8e+06 bit/s", "waited in the queue"]),
        (LinkSettings(rate_bps=4e6, queue_blocks=1), ["overloaded", "links.queue_blocks is 1"]),
        (LinkSettings(rate_bps=8e6, loss=0.001), []),
    ],
)
def test_diagnoses_name_the_limit_at_fault_and_no_other(link, phrases):
    links, _ = run([LinkSettings(), link, link], 200, deadline_s=5e-3, direction="downlink")
    for phrase, diagnosis in zip(phrases, links.diagnoses(), strict=True):
        assert phrase in diagnosis
        assert "downlink of APs 1 and 2" in diagnosis


@pytest.mark.parametrize(
    ("slow", "name"), [(1, "AP 0,"), (700, "APs 0, 1, 2, 3, 4 and 695 more"), (1000, "all 1000")]
)
def test_diagnoses_group_the_aps(slow, name):
    links = [LinkSettings(delay_s=1 + ap if ap < slow else 0) for ap in range(1000)]
    (diagnosis,) = run(links, 4, deadline_s=0.5)[0].diagnoses()
    assert name in diagnosis


def test_wrong_calls_are_refused():
    links, _ = run([LinkSettings()], 10)
    with pytest.raises(ValueError, match="block 9 is past"):
        links.carry(9, 1, np.array([BYTES]))
    with pytest.raises(ValueError, match="payload_bytes"):
        links.carry(10, 1, np.array([BYTES, BYTES]))
