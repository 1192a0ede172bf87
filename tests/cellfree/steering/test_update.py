"""After an update, the network gives what a scenario with those keys gives."""

import json
import random
import sys

import numpy as np
import pytest

from cellfree import InputError, Result, Scenario, Testbed, analyze
from tests.support import EXAMPLES, SIMULATED, cellfree, on_processes, simulated, small, troubles

pytestmark = simulated
BASE = {"frame.tau_p": 2, "processing.training_draws": 40, "processing.evaluation_draws": 40}
TREE = {"topology.parents": [4, 0, 1, 4, -1]}
PLACES = [[20, 30], [150, 200], [280, 90]]
BY_SHARE = f"{EXAMPLES}/own_clusters.py:by_share_of_gain"
UPDATES = [
    {"uplink.power": "max_min", "network.asleep": [1, 3]},
    {"network.asleep": [0], "uplink.power": np.array([0.2, 0.05, 0.1])},
    {"downlink": {"power": "duality", "ap_power_w": 0.1}, "uplink.power": "full"},
    {"downlink.power": np.array([0.01, 0.03, 0.02]), "network.asleep": []},
    {"frame.pilots": [1, 1, 0], "downlink.power": "fractional"},
    {"network.ue_positions": PLACES, "frame.pilots": "greedy"},
    {"fronthaul.format": "scaled5"},
    {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 2e9},
    {"fronthaul.total_budget_bps": 1e9, "fronthaul.downlink_format": "bfp6"},
    {"frame.tau_p": 3, "network.power_w": [0.1, 0.2, 0.3]},
    {"fronthaul.format": "complex128", "fronthaul.total_budget_bps": None},
]
CLUSTER_UPDATES = [
    {"clusters.serving": np.array([[1, 0, 1], [1, 1, 0], [0, 1, 1], [0, 0, 0]], bool)},
    {"clusters.serving": None, "clusters.rule": BY_SHARE, "parameters.threshold": 1},
    {"parameters.threshold": 30},
]


def assert_same(step, fresh):
    assert step.network == fresh.network
    assert step.fronthaul.dropped == {}
    for name, part in step.directions().items():
        expected = fresh.directions()[name]
        assert part.blocks_complete == expected.blocks_complete == part.blocks
        assert part.se_predicted == pytest.approx(expected.se_predicted)
        assert part.se_measured == pytest.approx(expected.se_measured, abs=1e-4)
        assert part.consumed_w == pytest.approx(expected.consumed_w)
        loads = (getattr(each.fronthaul, name) for each in (step, fresh))
        assert next(loads).over_time == next(loads).over_time


def check_updates(make_testbed, keys, updates, blocks=4, **options):
    """Compare each step with the same blocks of a new testbed, which has had the keys all along."""
    scenario = small(BASE | keys)
    testbed = make_testbed(scenario, **options)
    testbed.step(blocks)
    for update in updates:
        scenario = scenario.updated(update)
        testbed.update(update)
        with Testbed(scenario.updated(SIMULATED)) as fresh:
            fresh.step(testbed.block)
            assert_same(testbed.step(blocks), fresh.step(blocks))
    assert {event["event"] for event in troubles(testbed)} == {"updated"}
    assert testbed.result().fronthaul.dropped == {}
    return testbed


@pytest.mark.parametrize(
    ("scheme", "keys"),
    [
        ("obe", {}),
        ("lmmse", TREE),
        ("obe_local", {"processing.statistics": "estimated"}),
        ("team_mmse", TREE),
        ("centralized_mmse", TREE | {"frame.tau_u": 90, "links.delay_s": 1e-6}),
    ],
)
def test_each_kind_of_key(make_testbed, scheme, keys):
    check_updates(make_testbed, keys | {"processing.scheme": scheme}, UPDATES + CLUSTER_UPDATES)


def test_sequential_mmse(make_testbed):
    check_updates(make_testbed, TREE | {"processing.scheme": "sequential_mmse"}, UPDATES)


@on_processes
def test_on_processes(make_testbed):
    testbed = check_updates(make_testbed, TREE, UPDATES + CLUSTER_UPDATES)
    assert sum(event["event"] == "cpu_started" for event in testbed.events) == 1


@on_processes
def test_someone_elses_ap_follows_with_no_new_option(make_testbed):
    commands = {2: [sys.executable, EXAMPLES / "minimal_ap.py", "{endpoint}", "{id}"]}
    updates = [{"network.asleep": [2]}, {"frame.pilots": [1, 1, 0], "network.asleep": []}]
    updates += [{"network.ue_positions": PLACES}, {"frame.tau_p": 3}]
    testbed = check_updates(make_testbed, {}, updates, commands=commands)
    with pytest.raises(InputError, match='AP 2 lacks the option "power_control"'):
        testbed.update({"uplink.power": "max_min"})
    assert testbed.step(4).uplink.blocks_complete == 4


@pytest.mark.parametrize("redesign_blocks", [6, 12])
def test_while_the_ues_move(make_testbed, redesign_blocks):
    keys = {"mobility": {"every_blocks": 6, "step_m": 9, "redesign_blocks": redesign_blocks}}
    check_updates(make_testbed, keys, UPDATES[:6])


def test_parameters_reach_the_generator_and_the_aps(make_testbed):
    def generator(links):
        gains = links.parameters["gain"] / links.distances_m**2
        return np.zeros((4, 3, 2)), gains[..., None, None] * np.eye(2)

    def estimator(statistics, pilots, parameters):
        return np.tile(np.diag([1, parameters["second"]]), (3, 1, 1))

    for plugin in ({"channel.generator": generator}, {"processing.estimator": estimator}):
        keys = plugin | {"processing.scheme": "mr", "parameters": {"gain": 1e-7, "second": 1}}
        check_updates(make_testbed, keys, [{"parameters": {"gain": 1e-8, "second": 0.1}}])


def test_the_values_of_a_channel_file_give_way_and_come_back(make_testbed, tmp_path):
    gains = np.random.default_rng(0).uniform(1, 50, (4, 3))
    serving = gains > 20
    np.savez(
        tmp_path / "a.npz", R=gains[..., None, None] * np.eye(2), serving=serving, pilot=[1, 0, 0]
    )
    scenario = Scenario(channel={"file": tmp_path / "a.npz"})
    testbed = make_testbed(scenario)
    for rule in ("dcc", None):
        testbed.update({"clusters.rule": rule})
        expected = analyze(scenario.updated({"clusters.rule": rule}))
        assert testbed.step(2).uplink.se_predicted == pytest.approx(expected.uplink.se_predicted)
    with pytest.raises(InputError, match=r"cannot move the UEs of channel\.file"):
        testbed.update({"network.ue_positions": PLACES})


def test_an_update_costs_the_set_up_that_it_needs(make_testbed):
    def setup_bytes(result):
        messages = result.fronthaul.messages
        return [messages[kind].payload_bytes if kind in messages else 0 for kind in KINDS]

    KINDS = ("statistics", "equalizer")
    reports, equalizers = setup_bytes(analyze(small(BASE)))
    testbed = make_testbed(BASE)
    assert setup_bytes(testbed.step(1)) == [reports, equalizers]
    assert setup_bytes(testbed.step(1)) == [0, 0]
    testbed.update({"downlink.power": "per_ue"})
    assert setup_bytes(testbed.step(1)) == [0, equalizers]
    testbed.update({"network.ue_positions": PLACES})
    assert setup_bytes(testbed.step(1)) == [reports, equalizers]
    testbed.update({"network.asleep": [3]})
    assert setup_bytes(testbed.step(1)) == [0, equalizers * 3 / 4]
    assert setup_bytes(testbed.result()) == [2 * reports, 3.75 * equalizers]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"network.aps": 5}, "network.aps cannot change while the network runs"),
        ({"seed": 2}, "seed cannot change"),
        ({"processing": {"scheme": "mr"}}, "processing.scheme cannot change"),
        ({"network.aslep": [1]}, "Did you mean network.asleep"),
        ({"uplink.powr": None}, "Did you mean uplink.power"),
        ({"network.asleep": [1], "uplink.power": "maxmin"}, 'there is no "maxmin"'),
        ({"network.asleep": [1, 2, 3]}, "leaves 0 of the APs that are present awake"),
        ({"uplink.power": [1, 1, 1]}, "1 W for UE 0"),
        ({"downlink.power": [9, 9, 9]}, "would radiate"),
        ({"network.ue_positions": PLACES[:2]}, "would give 2 UEs"),
        ({"frame.pilots": [0, 0, 1]}, "frame.pilots holds 1"),
        ({"frame.tau_p": 2}, "keep_symbols needs one number"),
        ({"fronthaul.format": "adaptive", "fronthaul.link_budget_bps": 10}, "too small"),
        ({"clusters.rule": lambda x: 1 / 0}, "ZeroDivisionError"),
        ("uplink.power", "an update maps dotted keys"),
    ],
)
def test_a_refused_update_leaves_the_run_as_it_was(make_testbed, keys, words):
    testbed = make_testbed({"faults": [{"action": "kill", "ap": 0}]}, keep_symbols=True)
    before = testbed.step(2)
    scenario = testbed.scenario
    with pytest.raises(InputError, match=words):
        testbed.update(keys)
    after = testbed.step(2)
    assert testbed.scenario == scenario
    assert (after.updates, after.epochs[0].epoch) == ([], before.epochs[0].epoch)
    assert after.uplink.se_predicted == before.uplink.se_predicted


@on_processes
def test_an_object_and_an_outside_cpu_are_refused(make_testbed):
    with pytest.raises(InputError, match="given as an object"):
        make_testbed().update({"clusters.rule": print})
    commands = {"cpu": [sys.executable, EXAMPLES / "minimal_cpu.py", "{endpoint}"]}
    with pytest.raises(InputError, match="an outside CPU"):
        make_testbed(commands=commands).update({"frame.pilots": "round_robin"})


def test_the_result_tells_of_its_updates(tmp_path):
    """updates.{block}"""
    with Testbed(small(SIMULATED), out=tmp_path) as testbed:
        testbed.update({"downlink.power": "max_min"})
        first = testbed.step(50)
        testbed.update({"Uplink.Power": np.array([0.2, 0, 0.2])})
        assert testbed.wait_for("updated", block=50)["keys"] == {"uplink.power": [0.2, 0, 0.2]}
        second = testbed.step(150)
    result = Result.load(tmp_path)
    assert [update.block for update in result.updates] == [0, 50]
    assert [first.updates, second.updates] == [result.updates[:1], result.updates[1:]]
    assert result.scenario == first.scenario != second.scenario
    means = np.average([each.uplink.se_predicted for each in (first, second)], 0, [50, 150])
    assert result.uplink.se_predicted == pytest.approx(means)
    assert first.warnings == []
    assert result.warnings == [f"with the settings from block 50: {w}" for w in second.warnings]
    assert result.warnings
    note = "Updated at block 50 (uplink.power)"
    assert note in str(result) and "Updated" not in str(second)
    assert cellfree("report", tmp_path).returncode == 0
    assert note in (tmp_path / "report.html").read_text(encoding="utf-8")
    events = map(json.loads, (tmp_path / "events.jsonl").read_text().splitlines())
    assert [event["block"] for event in events if event["event"] == "updated"] == [0, 50]


def test_the_load_to_compare_with_follows_the_format(make_testbed):
    testbed = make_testbed()
    first = testbed.step(10).fronthaul.uplink
    testbed.update({"fronthaul.format": "bfp4", "uplink.power": np.full(3, 0.2, np.float32)})
    second = testbed.step(30).fronthaul.uplink
    whole = testbed.result().fronthaul.uplink
    assert second.raw_samples_bps < first.raw_samples_bps / 4
    for name in ("raw_samples_bps", "oran_bps"):
        expected = (getattr(first, name) + 3 * getattr(second, name)) / 4
        assert getattr(whole, name) == pytest.approx(expected)


def test_a_capture_across_updates_can_be_inspected(tmp_path):
    capture = tmp_path / "run.cap"
    with Testbed(small(SIMULATED | TREE), capture=capture, capture_payloads=True) as testbed:
        testbed.step(4)
        testbed.update({"fronthaul.format": "bfp6", "network.asleep": [1]})
        testbed.step(4)
    shown = cellfree("inspect", capture, "--type", "soft_estimates", "--ap", 3)
    assert ("complex64" in shown.stdout, "bfp6" in shown.stdout, shown.stderr) == (True, True, "")
    assert cellfree("inspect", capture, "--pcap", tmp_path / "run.pcapng").returncode == 0


def test_a_restarted_cpu_and_ap_keep_the_updates(make_testbed):
    testbed = make_testbed(BASE)
    keys = UPDATES[0] | UPDATES[5]
    testbed.update(keys)
    testbed.inject("kill", cpu=True)
    testbed.inject("restart", ap=2)
    expected = analyze(small(BASE | keys)).uplink.se_predicted
    result = testbed.step(20)
    assert result.uplink.se_predicted == pytest.approx(expected)
    assert not any("differs" in warning for warning in result.warnings)


def test_a_lost_word_of_dismissal_is_repeated(make_testbed):
    testbed = make_testbed(BASE)
    testbed.inject("drop", message="refuse", ap=1)
    testbed.update({"frame.pilots": [1, 1, 0]})
    assert testbed.step(2).epochs[0].aps == [0, 1, 2, 3]


def test_a_frozen_ap_is_lost_and_does_not_hold_an_update_up(make_testbed):
    testbed = make_testbed(BASE)
    testbed.inject("freeze", ap=1, wait=False)
    testbed.update({"frame.pilots": [1, 1, 0]})
    assert testbed.step(2).epochs[0].aps == [0, 2, 3]
    testbed.inject("thaw", ap=1)
    assert testbed.step(2).epochs[0].aps == [0, 1, 2, 3]


def race_updates_with_faults(seed):
    """Whatever strikes during updates, the network ends with the last settings and their values."""
    rng = random.Random(seed)
    keys = BASE | SIMULATED | rng.choice([{}, TREE]) | {"run.schedule_seed": seed + 1}
    keys["processing.scheme"] = rng.choice(["obe", "mr"])
    if rng.random() < 0.5:
        keys["mobility.every_blocks"] = 4
    scenario = small(keys)
    with Testbed(scenario) as testbed:
        for update in UPDATES[: rng.randint(1, 8)]:
            target = rng.choice([{"cpu": True}, {"ap": rng.randrange(4)}])
            moment = rng.choice(["refuse", "hello", "report_request", "equalizer", "equalizer_ack"])
            action = "kill" if "cpu" in target else "restart"
            if rng.random() < 0.5:
                testbed.inject(action, **target, after=moment)
            else:
                testbed.inject(rng.choice(["drop", "duplicate", "reorder"]), message=moment)
            scenario = scenario.updated(update)
            testbed.update(update)
            testbed.step(rng.choice([0, 2, 4]))
        for _ in range(400):
            first_block = testbed.block
            result = testbed.step(2)
            if result.uplink.blocks_complete == 2 and None not in result.epochs[0].parents:
                break
        assert testbed.result().unplanned_loss is None
    with Testbed(scenario) as fresh:
        fresh.step(first_block)
        expected = fresh.step(2).uplink.se_measured
    assert result.uplink.se_measured == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_updates_that_race_with_faults(seed):
    race_updates_with_faults(seed)
