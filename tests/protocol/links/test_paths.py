"""The link model on trees, against each link's own event simulation and a walk up each path."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.links.model import LinkModel, LinkSettings
from protocol.topology.graph import CPU, Topology
from tests.protocol.links.test_model import (
    BYTES,
    MIXED,
    PERIOD_S,
    RESOLUTION,
    model,
    quick,
    simulate,
)
from tests.support import SIGMAS

pytestmark = pytest.mark.filterwarnings("error")

BLOCKS = 40
LINKS = st.tuples(
    st.fractions(Fraction(1, 4), 2, max_denominator=4),
    st.none() | st.integers(0, 3),
    st.integers(0, 3),
    st.sampled_from([0, 0, 0.2]),
)


def chain(nodes):
    return Topology(tuple(range(-1, nodes - 1)), nodes)


@st.composite
def trees(draw, nodes):
    order = [CPU, *draw(st.permutations(range(nodes)))]
    parents = [CPU] * nodes
    for place in range(1, nodes + 1):
        parents[order[place]] = order[place - 1 - draw(st.integers(0, min(place - 1, 2)))]
    return Topology(tuple(parents), nodes)


def path_of(node, tree):
    return [] if node == CPU else [node, *path_of(tree.parents[node], tree)]


def run_on(tree, links, blocks=200, **options):
    links_model = model(links, **options)
    return links_model, links_model.carry(0, blocks, np.full(len(links), BYTES), tree)


@pytest.mark.slow
@quick
@given(st.lists(LINKS, min_size=1, max_size=7), st.integers(0, 20), st.data())
def test_agrees_with_an_event_simulation_while_the_tree_changes(cases, deadline_ms, data):
    links = [
        LinkSettings(float(8e6 / sending), delay / 1e3, 0, loss, queue)
        for sending, queue, delay, loss in cases
    ]
    before = data.draw(trees(len(links)))
    after = data.draw(trees(len(links)))
    change = data.draw(st.integers(1, BLOCKS - 1))
    sizes = np.full(len(links), BYTES)
    on_a_tree = model(links, deadline_s=deadline_ms / 1e3)
    on_time = []
    chances = []
    for first, count, tree in ((0, change, before), (change, BLOCKS - change, after)):
        on_time += on_a_tree.carry(first, count, sizes, tree).tolist()
        chances += on_a_tree.chances.tolist()

    _, survives = run_on(None, [LinkSettings(loss=link.loss) for link in links], BLOCKS)
    times_ms = [simulate(BLOCKS, sending, queue) for sending, queue, *_ in cases]
    on_a_star = run_on(None, links, BLOCKS)[0].report()
    for node, report in enumerate(on_a_tree.report()):
        arrivals_ms = []
        for block in range(BLOCKS):
            path = path_of(node, before if block < change else after)
            if any(times_ms[link][block] is None for link in path):
                assert (on_time[block][node], chances[block][node]) == (False, 0)
                continue
            total_ms = sum(times_ms[link][block] + cases[link][2] for link in path)
            arrivals_ms += [total_ms] * int(survives[block, path].all())
            in_time = total_ms <= deadline_ms
            assert on_time[block][node] == (in_time and survives[block, path].all())
            assert math.isclose(
                chances[block][node], in_time * math.prod(1 - links[link].loss for link in path)
            )
        late = sum(total_ms > deadline_ms for total_ms in arrivals_ms)
        assert (report.on_time, report.late) == (len(arrivals_ms) - late, late)
        assert report.lost == BLOCKS - len(arrivals_ms)
        assert report.overflowed == times_ms[node].count(None)
        for own in ("utilisation", "offered_bps", "carried_bps"):
            assert getattr(report, own) == getattr(on_a_star[node], own)
        if arrivals_ms:
            expected = np.percentile(np.array(arrivals_ms, float), [50, 100], method="inverted_cdf")
            latencies_s = [report.latency_p50_s, report.latency_max_s]
            assert latencies_s == pytest.approx(expected / 1e3, rel=RESOLUTION)
    assert all(" 0 of" not in text for text in on_a_tree.diagnoses())


def test_a_star_is_no_topology():
    given, unset = (run_on(t, MIXED, deadline_s=5e-3) for t in (Topology((CPU,) * 3, 3), None))
    assert (given[1] == unset[1]).all() and (given[0].chances == unset[0].chances).all()
    assert (given[0].report(), given[0].diagnoses()) == (unset[0].report(), unset[0].diagnoses())


@pytest.mark.parametrize("jitters_ms", [[1] * 12, [3, 0, 1, 0.3, 2, 5], [4] + [0.2] * 20])
@pytest.mark.parametrize("share", [0.1, 0.3, 0.45])
def test_jitters_add_up_and_the_chances_are_near(jitters_ms, share):
    blocks = 4000
    deadline_ms = share * sum(jitters_ms)
    links = [LinkSettings(jitter_s=jitter / 1e3) for jitter in jitters_ms]
    links, on_time = run_on(chain(len(links)), links, blocks, deadline_s=deadline_ms / 1e3)
    draws = np.random.default_rng(1).uniform(0, jitters_ms, (blocks, len(jitters_ms)))
    expected = (draws.cumsum(axis=1) <= deadline_ms).mean(axis=0)
    assert on_time.mean(axis=0) == pytest.approx(expected, abs=SIGMAS * math.sqrt(0.5 / blocks))
    assert links.chances[0] == pytest.approx(expected, abs=0.05 + SIGMAS * math.sqrt(0.25 / blocks))
    assert (on_time[:, 1:] <= on_time[:, :-1]).all()


def test_on_a_long_chain_the_chance_is_zero_only_where_nothing_can_arrive():
    links = [LinkSettings(delay_s=1e-6, jitter_s=1, loss=0.9)] * 1000
    chances = run_on(chain(1000), links, 2, deadline_s=900.5e-6)[0].chances
    assert ((chances**3 > 0) == (np.arange(1000) < 900)).all()
    links[500] = LinkSettings(loss=1)
    assert ((run_on(chain(1000), links, 2)[0].chances > 0) == (np.arange(1000) < 500)).all()


def test_an_idle_link_adds_nothing_and_an_idle_node_misses_nothing():
    broken = LinkSettings(rate_bps=1, delay_s=9, jitter_s=9, loss=1)
    links = model([broken, LinkSettings(), broken, LinkSettings()], deadline_s=1)
    links.carry(0, 1, np.full(4, BYTES), chain(4))
    assert links.carry(1, 1, np.array([0, BYTES, BYTES, 0]), chain(4)).tolist() == [[1, 1, 0, 1]]
    assert links.chances.tolist() == [[1, 1, 0, 1]]


@pytest.mark.parametrize(
    ("changes", "phrases"),
    [
        ({"loss": 0.3}, ["uplink of AP 1, ", "loss (0.3)", "APs 2 and 3 lost blocks with them"]),
        ({"rate_bps": 7e6, "queue_blocks": 0}, ["AP 1, 100 of 200 blocks were dropped"]),
        ({"rate_bps": 7e6}, ["waited in the queue", "The uplink of AP 1 adds the most"]),
        ({"delay_s": 5e-3}, ["(0.006 to 0.008 s, summed over up to 4 links)", "AP 1 adds the"]),
        ({"jitter_s": 3e-3}, ["APs 2 and 3, ", "jitter_s (0.003 s, summed", "AP 1 adds the most"]),
    ],
)
def test_diagnoses_blame_the_link_and_not_those_below_it(changes, phrases):
    good = LinkSettings(delay_s=1e-3)
    links, _ = run_on(chain(4), [good, replace(good, **changes), good, good], deadline_s=5e-3)
    assert [phrase for phrase in phrases if phrase not in " ".join(links.diagnoses())] == []


def test_diagnoses_see_what_is_harmless_on_each_link_and_adds_up():
    [lossy] = run_on(chain(50), [LinkSettings(loss=0.003)] * 50, 4000)[0].diagnoses()
    assert "uplink of all 50 APs" in lossy and "links.loss (0.003)" in lossy
    [slow] = run_on(chain(4), [LinkSettings(rate_bps=1e7)] * 4, deadline_s=3e-3)[0].diagnoses()
    assert "AP 3, 200 of 200" in slow and "0.0032 s at links.rate_bps, summed over up to 4" in slow
    assert slow.endswith("above 0.0032 s.")


def test_diagnoses_name_hubs_and_remember_an_earlier_tree():
    settings = [LinkSettings(delay_s=3e-3)] * 2 + [LinkSettings(delay_s=4e-3, loss=0.5)]
    links = LinkModel(
        settings, deadline_s=5e-3, block_period_s=PERIOD_S, seed=1, flow="uplink", aps=2
    )
    links.carry(0, 100, np.full(3, BYTES), Topology((2, 2, CPU), 2))
    links.carry(100, 100, np.array([BYTES, BYTES, 0]), Topology((CPU,) * 3, 2))
    lost, late = links.diagnoses()
    assert lost.startswith("On the uplink of hub 2, ") and "all 2 APs lost blocks" in lost
    assert "(0.007 s, summed over up to 2 links)" in late and "hub 2 adds the most" in late
