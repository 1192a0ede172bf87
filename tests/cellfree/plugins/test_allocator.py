"""A user's own allocation of bits."""

import os

import numpy as np
import pytest

from cellfree import InputError, Testbed, analyze
from tests.support import SIMULATED, assert_agrees, small

UPLINK = {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 9e9}
DOWNLINK = {"fronthaul.downlink_format": "adaptive", "fronthaul.downlink_link_budget_bps": 9e9}
TREE = {"topology.parents": [4, 4, -1, 2, -1]}
FEW_DRAWS = {"processing.training_draws": 30, "processing.evaluation_draws": 30}
KLT = {"processing.scheme": "centralized_mmse", "fronthaul.transform": "klt"}


def with_allocator(allocator, keys=UPLINK):
    return analyze(small(keys | {"fronthaul.allocator": allocator}))


@pytest.mark.parametrize(
    "keys", [{}, TREE, TREE | {"processing.scheme": "team_mmse"}, KLT, {"uplink.power": "max_min"}]
)
def test_equal_widths_are_the_fixed_format_in_both_directions(keys):
    def four_bits(links):
        return np.full(links.streams.shape, 4)

    keys = keys | FEW_DRAWS
    ours = with_allocator(four_bits, UPLINK | DOWNLINK | keys)
    fixed = analyze(small(keys | {"fronthaul.format": "scaled4"}))
    for name, part in fixed.directions().items():
        assert ours.directions()[name].se_predicted == pytest.approx(part.se_predicted, rel=1e-5)
        assert ours.fronthaul.loads()[name].payload_bps == fixed.fronthaul.loads()[name].payload_bps


def test_its_argument_describes_the_links_and_predicts_the_result():
    seen = {}

    def rising(links):
        widths = np.arange(3, 6) * links.streams
        seen[links.direction] = links, links.load_bps(widths), links.sinr(widths)
        return widths

    star = {"clusters.serving": [[0, 1, 2], [0], [1, 2], []], "network.asleep": [1]}
    result = with_allocator(rising, UPLINK | DOWNLINK | star)
    for name, (links, load_bps, sinr) in seen.items():
        assert (links.aps.tolist(), links.links.tolist()) == ([0, 2, 3], [0, 2, 3, 1])
        assert links.streams.tolist() == [[1, 1, 1], [0, 1, 1], [0, 0, 0], [0, 0, 0]]
        assert load_bps / 8e5 == pytest.approx([154 + 203 + 253, 203 + 253, 0, 0])
        se = result.directions()[name].se_predicted
        assert se == pytest.approx(0.995 * np.log2(1 + sinr))
    uplink, downlink = seen["uplink"][0], seen["downlink"][0]
    assert (uplink.link_budget_bps, uplink.total_budget_bps) == (np.inf, pytest.approx(9e9))
    assert (downlink.link_budget_bps, downlink.total_budget_bps) == (pytest.approx(9e9), np.inf)


def test_bits_off_a_whole_path_are_dropped_and_relayed_symbols_keep_their_width():
    def by_link(links):
        assert links.parents.tolist() == TREE["topology.parents"]
        return np.array([[2, 2, 0], [3, 0, 0], [0, 5, 5], [6, 6, 6], [4, 4, 4]])

    network = with_allocator(by_link, UPLINK | DOWNLINK | TREE).network
    assert network.widths == [[2, 2, 0], [3, 0, 0], [0, 5, 5], [0, 6, 6], [4, 4, 0]]
    assert network.downlink_widths == [[4, 4, 0], [4, 0, 0], [0, 5, 5], [0, 5, 5], [4, 4, 0]]


def test_a_run_is_predicted_for_the_widths_that_the_cpu_process_got(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os\n"
        "def by_process(links):\n"
        f"    return links.streams * (9 if os.getpid() == {os.getpid()} else 3)\n"
    )
    keys = DOWNLINK | {
        "fronthaul.allocator": f"{tmp_path}/mine.py:by_process",
        "run.direction": "downlink",
    }
    with Testbed(small(keys)) as testbed:
        result = testbed.run()
    assert_agrees(result.downlink)
    assert result.fronthaul.downlink.payload_bytes_per_block == 12 * 154
    assert result.network.downlink_widths == [[3] * 3] * 4


def test_a_ue_without_bits_is_blamed_on_the_allocator():
    keys = UPLINK | SIMULATED | {"run.blocks": 10}
    with Testbed(
        small(keys | {"fronthaul.allocator": lambda links: links.streams * [8, 0, 8]})
    ) as testbed:
        warnings = testbed.run().warnings
    assert "UE 1 has no bits" in warnings[0]
    assert "Your fronthaul.allocator gave it none." in warnings[0]


@pytest.mark.parametrize(
    ("allocator", "keys", "words"),
    [
        (lambda links: [4, 4, 4], {}, r"returned the shape \(3,\), not \(4, 3\)"),
        (lambda links: links.streams * 2.5, {}, r"returned 2.5 at \[0, 0\]. Give a whole number"),
        (lambda links: links.streams * 11, {}, "from 0 to 10"),
        (lambda links: links.streams * np.nan, {}, "returned nan"),
        (lambda links: None, {}, "NoneType"),
        (lambda links: links.streams * 0, {}, "no stream any bits"),
        (lambda links: links.sinr([1]), {}, r"called sinr\(\) with the shape"),
        (lambda links: 1 / 0, {}, "at line .* ZeroDivisionError"),
        (
            lambda links: links.streams * 4,
            {"fronthaul.total_budget_bps": 1e9},
            r"uplink widths that put 1.9488e\+09 bit/s on all links together",
        ),
        (
            lambda links: links.streams * [[1], [1], [4], [1]],
            {"fronthaul.link_budget_bps": 4e8},
            r"4.872e\+08 bit/s on the link of node 2. Keep .* link_budget_bps",
        ),
        (lambda links: 0, {"fronthaul.objective": "fair"}, "objective has no effect beside"),
        ("greedy", {}, "fronthaul.allocator"),
    ],
)
def test_mistakes(allocator, keys, words):
    with pytest.raises(InputError, match=words):
        with_allocator(allocator, UPLINK | keys)
