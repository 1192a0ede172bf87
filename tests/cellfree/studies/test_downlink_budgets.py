"""Trade-offs with a budget in the downlink, or in both directions."""

import json
from itertools import product

import pytest
from pytest import approx

from cellfree import Scenario, analyze
from cellfree.studies.grid import make_grid
from cellfree.studies.model import Sweep
from cellfree.studies.tradeoff import weigh
from cellfree.studies.tradeoff_grid import default_load
from deploy.analysis.network import build_network
from tests.cellfree.studies.made_up import made_up
from tests.cellfree.studies.test_budgets import KEYS
from tests.cellfree.studies.test_sweep import table
from tests.cellfree.studies.test_tradeoff_grid import FORMAT, LINK, SCHEME, TOTAL, grid_of
from tests.support import as_flags, cellfree, small

DOWN = "fronthaul.downlink_total_budget_bps"
DOWN_FORMAT = "fronthaul.downlink_format"
# An AP that gets any bits sends its two antennas' pilot samples in each block.
PILOTS_BPS = 2 * 64 / 10e-6


@pytest.mark.parametrize(
    ("fixed", "formats", "direction", "load"),
    [
        ({}, [DOWN_FORMAT], "downlink", "total"),
        ({"fronthaul.downlink_link_budget_bps": 1e9}, [DOWN_FORMAT], "downlink", "link"),
        ({TOTAL: 1e9}, [FORMAT, DOWN_FORMAT], "both", "total"),
        ({LINK: 1e9, "run.direction": "downlink"}, [FORMAT, DOWN_FORMAT], "downlink", "total"),
    ],
)
def test_the_defaults_follow_the_directions_that_have_a_budget(fixed, formats, direction, load):
    grid = grid_of(f"{DOWN}=8e9,9e9", fixed=fixed)
    tried = {key: values for key, values in grid.study.over.items() if key.endswith("format")}
    assert tried == {key: ["adaptive"] for key in formats}
    assert (grid.study.scenario["run"]["direction"], default_load(grid)) == (direction, load)


def test_a_downlink_is_ranked_by_what_its_budget_limits(tmp_path):
    """
    sweep.points.uplink.without_pilots_bps.{link total cpu}
    tradeoff.candidates.{pilots_bps} tradeoff.candidates.loads_bps.{link total cpu}
    """
    axes = [f"--over={DOWN}=3e8,1e9", f"--over={SCHEME}=obe,centralized_mmse"]
    done = cellfree("tradeoff", *as_flags(KEYS), "--by=analyze", *axes, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "leaves out the pilots and covariances that go up" in done.stdout
    candidates = json.loads((tmp_path / "tradeoff.json").read_text())["candidates"]
    for each, row in zip(candidates, table(tmp_path / "tradeoff.csv"), strict=True):
        pilots_bps = each["pilots_bps"] or 0
        aps = round(pilots_bps / PILOTS_BPS, 9)
        assert aps in ((0,) if each["setting"][SCHEME] == "obe" else (1, 2, 3))
        assert each["total_bps"] == approx(each["payload_bps"] - pilots_bps)
        assert float(row["downlink_load_bps"]) == each["total_bps"] <= each["setting"][DOWN]
        # On a star all links are the CPU's, and the busiest has at least its share.
        loads = each["loads_bps"]["downlink"]
        assert loads["total"] / 3 <= loads["link"] <= loads["cpu"] == loads["total"]
    for budget in 3e8, 1e9:
        rivals = [each for each in candidates if each["setting"][DOWN] <= budget]
        best = max(rivals, key=lambda each: each["se_downlink"])
        assert [each for each in candidates if budget in each["wins_at_bps"]] == [best]

    sweep = Sweep.model_validate_json((tmp_path / "sweep.json").read_text())
    point = sweep.points[-1]
    alone = analyze(Scenario.load(None, KEYS | point.setting)).fronthaul.downlink
    down = {"link": alone.busiest_link_bps, "total": alone.payload_bps, "cpu": alone.cpu_bps}
    assert dict(point.downlink.without_pilots_bps) == approx(down)

    # Without a budget key, the pilots count.
    study = sweep.study.model_copy(update={"over": sweep.study.over | {DOWN: [None]}})
    for each in weigh(sweep.model_copy(update={"study": study}), None, "total").candidates:
        assert (each.total_bps, each.pilots_bps) == (each.payload_bps, None)


@pytest.mark.parametrize(
    ("uplink", "downlink", "loads"),
    [([8e9], [1e9, 2e9], {1e9, 2e9}), ([2e9, 8e9], [1e9, 4e9], {2e9, 4e9, 8e9})],
)
def test_each_pair_of_budgets_has_its_own_winner(uplink, downlink, loads):
    """tradeoff.candidates.{wins_within_bps}"""
    over = {TOTAL: uplink, DOWN: downlink}
    up = made_up(over, 1, lambda setting, _: setting[TOTAL] / 1e9, lambda setting: setting[TOTAL])
    down = made_up(over, 1, lambda setting, _: setting[DOWN] / 1e9, lambda setting: setting[DOWN])
    points = [
        point.model_copy(update={"downlink": other.uplink})
        for point, other in zip(up.points, down.points, strict=True)
    ]
    candidates = weigh(up.model_copy(update={"points": points}), None, "total").candidates
    assert {each.total_bps for each in candidates} == loads
    for each in candidates:
        own = {"uplink": each.setting[TOTAL], "downlink": each.setting[DOWN]}
        assert each.wins_within_bps == [own]


def test_a_mixed_grid_keeps_each_key_only_where_it_has_a_meaning():
    fixed = {"transform": "klt", "pilot_format": "scaled8", "covariance_format": "factor16"}
    fixed |= {"objective": "fair", "total_budget_bps": 1e9, "downlink_total_budget_bps": 1e9}
    over = {
        SCHEME: ["obe", "sequential_mmse", "centralized_mmse"],
        FORMAT: ["scaled4", "companded"],
        DOWN_FORMAT: ["scaled4", "adaptive"],
    }
    scenario = small({f"fronthaul.{name}": value for name, value in fixed.items()})
    variants = make_grid(scenario, over, 1, "analyze").variants
    for (scheme, up, down), (_, each) in zip(product(*over.values()), variants, strict=True):
        has_meaning = {
            "transform": scheme == "centralized_mmse",
            "pilot_format": scheme == "centralized_mmse",
            "covariance_format": scheme == "sequential_mmse",
            "objective": up == "companded" or down == "adaptive",
            "total_budget_bps": up == "companded",
            "downlink_total_budget_bps": down == "adaptive",
        }
        assert {name: name in each.fronthaul.model_fields_set for name in fixed} == has_meaning
        build_network(each)
