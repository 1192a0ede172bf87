import json

import pytest

from cellfree import InputError
from cellfree.studies.model import Sweep
from cellfree.studies.tradeoff import parse_budget, weigh
from tests.cellfree.studies.gate import TINY
from tests.support import SIMULATED, as_flags, cellfree

FLAGS = [
    *(*TINY, *as_flags(SIMULATED), "--set", "network.ues=3", "--set", "processing.scheme=obe"),
    *("--over", "fronthaul.format=bfp2,bfp8,complex64"),
]


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tradeoff")
    done = cellfree("tradeoff", *FLAGS, "--budget", "1.5G", "--json", "--out", folder)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), folder


def test_load_is_the_hand_count(measured):
    loads = {tuple(c["setting"].values()): c["busiest_ap_bps"] for c in measured[0]["candidates"]}
    assert set(loads) == {(f, n) for f in ("bfp2", "bfp8", "complex64") for n in (1, None)}
    # 3 UEs × 199 symbols × 64 bits, in a block of 10 µs.
    assert loads["complex64", None] == pytest.approx(3 * 199 * 64 / 10e-6)


def test_front_and_best_agree_with_brute_force(measured):
    result = measured[0]
    pairs = [(c["busiest_ap_bps"], c["se_measured"]["mean"]) for c in result["candidates"]]
    for candidate, (load, se) in zip(result["candidates"], pairs, strict=True):
        beaten = any(a <= load and b >= se and (a, b) != (load, se) for a, b in pairs)
        assert candidate["pareto"] != beaten
        assert candidate["fits"] == (load <= 1.5e9)
    assert result["best"]["se_measured"]["mean"] == max(se for load, se in pairs if load <= 1.5e9)


def test_the_named_setting_measures_the_same_on_its_own(measured):
    result, folder = measured
    journal = (folder / "sweep.jsonl").read_bytes()
    screen = cellfree("tradeoff", *FLAGS, "--budget", "1.5e9", "--out", folder).stdout
    assert (folder / "sweep.jsonl").read_bytes() == journal
    [flags] = [line.split() for line in screen.splitlines() if line.startswith("  --set")]
    alone = json.loads(cellfree("run", *FLAGS[:-2], *flags, "--json").stdout)
    both = alone["uplink"]["se_measured"] + alone["downlink"]["se_measured"]
    assert result["best"]["se_measured"]["mean"] == pytest.approx(sum(both) / 6, rel=1e-5)


def test_a_budget_that_nothing_fits_is_an_answer(measured):
    folder = measured[1]
    done = cellfree("tradeoff", *FLAGS, "--budget", "1M", "--out", folder)
    assert done.returncode == 0
    assert "No setting fits 1 Mbit/s on the busiest link. The lightest needs" in done.stdout
    assert json.loads((folder / "tradeoff.json").read_text())["best"] is None


def test_a_load_equal_to_the_budget_fits_and_a_failed_setting_is_left_out(measured):
    keys = json.loads((measured[1] / "sweep.json").read_text())
    keys["points"][0] |= {"error": "broken", "uplink": None, "downlink": None}
    result = weigh(Sweep.model_validate(keys), 3.8208e9, "link")
    assert [candidate.fits for candidate in result.candidates] == [True] * 5
    assert "1 of 6 settings" in result.warnings[0]


def test_points_that_were_saved_before_there_were_topologies_are_a_stars(measured):
    keys = json.loads((measured[1] / "sweep.json").read_text())
    for point in keys["points"]:
        del point["cable_m"], point["uplink"]["cpu_bps"], point["downlink"]["cpu_bps"]
    result = weigh(Sweep.model_validate(keys), None, "cpu")
    loads = sorted(each["cpu_bps"] for each in measured[0]["candidates"])
    assert [(each.cpu_bps, each.cable_m) for each in result.candidates] == [
        (x, None) for x in loads
    ]


@pytest.mark.parametrize("text", ["2.5e9", "2.5G", "2500M", "2.5 Gbit/s", "2500000000", "2.5Gbps"])
def test_budgets(text):
    assert parse_budget(text) == 2.5e9


@pytest.mark.parametrize("text", ["", "0", "-1G", "nan", "1e999", "2,5G", "2.5GB", "1.2.3", "5m"])
def test_bad_budgets(text):
    with pytest.raises(InputError, match="--budget"):
        parse_budget(text)
