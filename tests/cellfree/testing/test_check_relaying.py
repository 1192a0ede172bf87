"""`cellfree check-ap` on relaying, and on the schemes and formats that need an option."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from cellfree.testing.conformance.check import verdicts_on
from cellfree.testing.conformance.relaying import RELAYING
from cellfree.testing.conformance.rules import RULES
from tests.forking.commands import forked_python
from tests.support import EXAMPLES

RAW = {"processing.scheme": "centralized_mmse"}
TEAM = {"processing.scheme": "team_mmse"}
SEQUENTIAL = {"processing.scheme": "sequential_mmse"}
ADAPTIVE = {"fronthaul.format": "adaptive"}
COMPANDED = {"fronthaul.format": "companded", "fronthaul.downlink_format": "companded"}
POWER = {"uplink.power": "max_min", "downlink.power": "duality"}
JOINT = {"downlink.power": "joint_fair"}
UNKNOWN = {"channel.los_phase": "unknown"}
LOCAL = {"processing.scheme": "lp_mmse"}
QAM = {"run.modulation": "16qam"}
RADIO_OPTIONS = "power_control", "unknown_phase", "joint_downlink"
SCENARIOS = {
    "stripe": {"topology.shape": "stripes"},
    "joint": JOINT,
    "joint team": TEAM | JOINT,
    "local": {"processing.scheme": "mr", "fronthaul.downlink_format": "scaled8"} | ADAPTIVE,
    "raw": RAW | ADAPTIVE,
    "team": TEAM | QAM | POWER | {"fronthaul.format": "scaled9"},
    "controlled": LOCAL | POWER | UNKNOWN,
    "sequential": SEQUENTIAL | QAM | ADAPTIVE | JOINT,
    "coded raw": RAW | COMPANDED | {"fronthaul.transform": "klt", "fronthaul.pilot_format": "bfp6"},
    "coded sequential": SEQUENTIAL | COMPANDED | {"fronthaul.covariance_format": "factor16"},
    "labels": QAM | COMPANDED,
}
OWN_SCENARIO = {rule.name for rule in RULES + RELAYING if rule.keys}
# Each mistake of mistaken_ap.py: the rule that it breaks, a part of the reason, and the scenario.
BROKEN = {
    "no endpoint": ("listening", "is not an endpoint", {}),
    "no weights": ("parent_link", "soft_estimates.symbols[:, 0] has a relative error", {}),
    "no nodes": ("relayed_grants", "nodes is [1], and must hold [0, 1, 2, 3, 6]", {}),
    "half of a child": ("relayed_uplink", "relative error", {}),
    "samples by id": ("relayed_uplink", "raw_samples.samples[:, 0]", RAW),
    "no link noise": ("relayed_uplink", "relative error", SEQUENTIAL | ADAPTIVE),
    "conjugate symbols": ("relayed_downlink", "child 0's dl_symbols.symbols[:, 0]", {}),
    "swapped samples": ("relayed_downlink", "child 3's dl_samples.samples[:, 0]", RAW),
    "first rows": ("relayed_clusters", "relative error", {}),
    "early echo": ("deferred_echo", "expected heartbeat with probe=0", {}),
    "any echo": ("child_echo", "nodes is", {}),
    "prunes all": ("prune", "nodes is [1], and must hold [0, 1]", {}),
    "always on time": ("late_blocks", "relative error", {}),
    "no headers": ("link_traffic", "has 0 wire bytes of ul_grant (cpu_to_ap) on link 0", {}),
    "uplink filter": ("downlink_values", "the signal at the UEs", TEAM),
    "full power": ("uplink_values", "relative error", POWER),
    "no phases": ("downlink_values", "the signal at the UEs", LOCAL | POWER),
    "uplink matrices": ("downlink_values", "the signal at the UEs", JOINT),
    "no downlink offsets": ("affine_equalizer", "the signal at the UEs", JOINT),
    "last epoch's matrices": ("downlink_values", "the signal at the UEs", JOINT),
    "unchecked matrices": ("not_finite", "nan in its downlink_matrices", JOINT),
    "real powers": ("downlink_values", "the signal at the UEs", TEAM | JOINT),
    "real noise": ("downlink_values", "covariances.covariance[:, 0]", SEQUENTIAL | JOINT),
    "known phase": ("uplink_values", "relative error", UNKNOWN),
    "transposed transform": ("transform", "raw_samples.samples[:, 0] has a relative error", {}),
    "transformed pilots": ("transform", "raw_samples.pilots[:, 0] has a relative error", {}),
    "identity by default": ("transform", "answered an equalizer without a transform", {}),
    "rows of width 0": ("transform_widths", "(6, 3, 17), and must be adaptive (6, 2, 17)", {}),
    "surplus width": ("transform_widths", "an equalizer with too many widths", {}),
    "a scale for each antenna": ("pilot_format", "(6, 3, 4), and must be scaled4 (6, 1, 12)", {}),
    "pilots' gain": ("pilot_format", "raw_samples.pilots[:, 0] has a gain of", {}),
    "old downlink widths": ("downlink_widths", "expected dl_ack", {}),
    "uniform levels": ("companded", "relative error", {}),
    "covariance anyway": ("covariance_format", "though the equalizer has omits_covariance", {}),
    "hermitian anyway": ("covariance_format", "and must be factor16", {}),
    "children's rows rounded again": ("relayed_transform", "which it only passes on", {}),
    "children's pilots rounded again": ("relayed_pilots", "which it only passes on", {}),
    "any child's widths": ("relayed_widths", "children have other downlink widths", {}),
    "mixtures' gain": ("mixed_widths", "has a gain of", {}),
    "children's levels uniform": ("relayed_companded", "relative error", {}),
    "children's factors conjugate": ("relayed_covariance", "relative error", {}),
}


def check(command, settings, names):
    rules = [rule for rule in RULES + RELAYING if rule.name in names]
    command = forked_python(*command, "{endpoint}", "{id}")
    return {verdict.rule: verdict for verdict in verdicts_on(command, settings, 30, rules)}


@pytest.fixture(scope="module")
def verdicts(request):
    """Those of each selected scenario and mistake. A check mostly waits, so several run at once."""
    ours = Path(__file__).with_name("mistaken_ap.py")
    passing = {"options", "uplink_values", "downlink_values", "served_ues", "duplicate_batch"}
    passing |= {"wrong_shape"} | {rule.name for rule in RELAYING if not rule.keys}

    def of(name):
        if name in SCENARIOS:
            return check([ours, "none"], SCENARIOS[name], passing)
        return check([ours, name], BROKEN[name][2], [BROKEN[name][0]])

    tests = [item for item in request.session.items if "verdicts" in item.fixturenames]
    with ThreadPoolExecutor(3) as pool:
        return {name: pool.submit(of, name) for name in (t.callspec.params["name"] for t in tests)}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_our_own_ap_passes(verdicts, name):
    found = verdicts[name].result()
    assert "link_traffic" in found
    assert {rule: v.reason for rule, v in found.items() if v.status != "passed"} == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", BROKEN)
def test_a_mistake_fails_its_rule(verdicts, name):
    rule, reason, _ = BROKEN[name]
    verdict = verdicts[name].result()[rule]
    assert verdict.status == "failed"
    assert reason in verdict.reason


@pytest.mark.slow
def test_our_own_ap_passes_the_rules_with_a_scenario_of_their_own_whatever_is_set():
    ours = Path(__file__).with_name("mistaken_ap.py")
    found = check([ours, "none"], LOCAL | QAM | {"network.antennas": 4}, OWN_SCENARIO)
    assert {rule: v.reason or v.status for rule, v in found.items()} == dict.fromkeys(
        OWN_SCENARIO, "passed"
    )


def test_every_rule_has_a_mistake_that_breaks_it():
    broken = {rule for rule, _, _ in BROKEN.values()}
    assert {rule.name for rule in RELAYING} | OWN_SCENARIO <= broken


def test_an_ap_is_told_every_option_that_it_lacks():
    settings = TEAM | ADAPTIVE | {"fronthaul.downlink_format": "scaled4", "topology.hubs": 1}
    settings |= POWER | UNKNOWN | JOINT
    found = check([EXAMPLES / "minimal_ap.py"], settings, ["options", "probe_echo"])
    for option in "team_mmse", "adaptive", "scaled", "downlink_format", "relay", *RADIO_OPTIONS:
        assert f'"{option}"' in found["options"].reason
    assert found["probe_echo"].reason == "it needs options"


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("coded raw", ["transform", "pilot_format", "companded", "downlink_widths"]),
        ("coded sequential", ["covariance_format"]),
        ("labels", ["joint_downlink"]),
    ],
)
def test_a_coding_demands_its_option(scenario, options):
    found = check([EXAMPLES / "minimal_ap.py"], SCENARIOS[scenario], ["options"])
    assert [option for option in options if f'"{option}"' not in found["options"].reason] == []
