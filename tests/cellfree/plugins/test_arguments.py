"""What plugins are given: parameters, positions and random numbers. And plugins as objects."""

import gc
import json
import subprocess
import sys

import numpy as np
import pytest

from cellfree import InputError, Result, Scenario, Testbed, analyze, plugins, sweep
from pytest_cellfree import SMALL_NETWORK
from tests.support import EXAMPLES, SIMULATED, as_flags, assert_agrees, cellfree, simulated, small

EVERY_HOOK = """
import numpy as np
from cellfree import Equalizer, Scheme

def values(parameters):
    assert parameters["Taps"] == [[1, 2.5], ["a", True]]
    return parameters["scale"]

def generator(links):
    gains = values(links.parameters) * 1e-4 / links.distances_m**2
    return np.sqrt(gains)[..., None] * np.ones(2), gains[..., None, None] * np.eye(2)

def pilots(network):
    return [0, 1, values(network.parameters) > 0]

def clusters(network):
    return network.gains > values(network.parameters) * network.gains.min(axis=0)

def uplink(uplink):
    return values(uplink.parameters) * uplink.max_powers_w

def downlink(downlink):
    return np.full(3, values(downlink.parameters) / 100)

def estimator(statistics, pilots, parameters):
    return values(parameters) * np.tile(np.eye(2), (3, 1, 1))

class Mine(Scheme):
    def combine(self, knowledge, equalizer, estimates):
        return estimates.channels * [1, values(knowledge.parameters)]
"""
NAMES = {
    "channel.generator": "generator",
    "frame.pilots": "pilots",
    "clusters.rule": "clusters",
    "uplink.power": "uplink",
    "downlink.power": "downlink",
    "processing.estimator": "estimator",
    "processing.scheme": "Mine",
}


@pytest.mark.parametrize("backend", ["simulated", "processes"])
def test_parameters_reach_every_plugin_in_every_node(tmp_path, make_testbed, backend):
    (tmp_path / "mine.py").write_text(EVERY_HOOK)
    keys = {key: f"{tmp_path}/mine.py:{name}" for key, name in NAMES.items()}
    keys |= {"parameters": {"scale": 0.5, "Taps": [[1, 2.5], ["a", True]]}, "frame.tau_p": 2}
    result = make_testbed(keys, backend=backend).run()
    assert result.uplink.power_w == [0.1] * 3
    assert sum(result.downlink.ap_power_w) == pytest.approx(0.015)
    assert not any("parameters" in warning for warning in result.warnings)
    for part in result.directions().values():
        assert_agrees(part, expected_error=np.multiply(part.se_error, np.sqrt(200 / 1000)))


def test_an_estimator_keeps_its_own_default_for_parameters():
    seen = []

    def estimator(statistics, pilots, parameters="its own"):
        seen.append(parameters)
        return statistics.covariance

    analyze(small({"processing.estimator": estimator}))
    analyze(small({"processing.estimator": estimator, "parameters.a": 1}))
    assert (seen[0], seen[-1]) == ("its own", {"a": 1})


def test_a_parameter_that_nobody_reads_draws_a_warning():
    keys = {"clusters.rule": f"{EXAMPLES}/own_clusters.py:by_share_of_gain"}
    keys |= {"parameters.threshold": 3, "parameters.treshold": 5}
    [warning] = analyze(small(keys)).warnings
    assert warning.startswith("no plugin has read parameters.treshold,")


def test_a_sweep_warns_only_of_a_parameter_that_no_point_reads():
    keys = {"frame.pilots": f"{EXAMPLES}/own_pilots.py:least_alike"}
    keys |= {"parameters.threshold": 3, "parameters.treshold": 5}
    over = {"clusters.rule": ["dcc", f"{EXAMPLES}/own_clusters.py:by_share_of_gain"]}
    [warning] = [each for each in sweep(small(keys), over, jobs=1).warnings if "has read" in each]
    assert warning.startswith("every point: no plugin has read parameters.treshold,")


@pytest.mark.parametrize("command", ["analyze", "run", "sweep"])
def test_a_plugin_may_print_and_import_the_files_beside_it(tmp_path, command):
    (tmp_path / "beside.py").write_text("WORD = 'hello'")
    (tmp_path / "mine.py").write_text(
        "import beside\nprint(beside.WORD)\ndef rule(x):\n    print(1)\n    return x.gains > 0"
    )
    flags = as_flags(SMALL_NETWORK | {"clusters.rule": f"{tmp_path}/mine.py:rule"})
    done = cellfree(command, *flags, "--json")
    assert "hello" in done.stderr
    assert json.loads(done.stdout)["warnings"] == []


def test_a_sweep_varies_a_parameter_and_notices_an_edit(tmp_path):
    source = (EXAMPLES / "own_clusters.py").read_text()
    (tmp_path / "mine.py").write_text(source)
    rule = f"{tmp_path}/mine.py:by_share_of_gain"
    over = {"clusters.rule": ["dcc", rule], "parameters.threshold": [1, 10, 30]}
    rows = sweep(small({"run.direction": "uplink"}), over, out=tmp_path / "out", jobs=1).summary
    assert [row["parameters.threshold"] for row in rows] == [None, 1, 10, 30]
    for row in rows[1:]:
        alone = analyze(small({key: row[key] for key in over}))
        assert row["se_predicted"] == pytest.approx(np.mean(alone.uplink.se_predicted))
    assert rows[1]["payload_bps"] > rows[2]["payload_bps"] > rows[3]["payload_bps"]
    (tmp_path / "mine.py").write_text(source.replace("100", "50"))
    with pytest.raises(InputError, match=r"mine\.py has changed since it began"):
        sweep(small({"run.direction": "uplink"}), over, out=tmp_path / "out", jobs=1)


@simulated
def test_a_rule_at_the_cpu_is_told_the_present_aps_and_where_the_ues_are(make_testbed):
    seen = {}

    def generator(links):
        seen["generator", links.ue_positions.tobytes()] = links.rng.random()
        return np.full((4, 3, 2), 1e-5), 1e-10 * np.tile(np.eye(2), (4, 3, 1, 1))

    calls = []

    def rule(network):
        assert isinstance(network, plugins.ClusterInput)
        calls.append((network, network.rng.random()))
        return network.gains > 0

    keys = {"mobility.every_blocks": 20, "mobility.step_m": 7}
    testbed = make_testbed(keys | {"channel.generator": generator, "clusters.rule": rule})
    testbed.inject("kill", ap=1)
    testbed.step(60)
    layout = testbed.result().network
    network = calls[-1][0]
    assert network.aps.tolist() == [0, 2, 3]
    np.testing.assert_array_equal(network.ap_positions, np.delete(layout.ap_positions, 1, axis=0))
    walked_m = np.linalg.norm(network.ue_positions - layout.ue_positions, axis=1)
    np.testing.assert_allclose(walked_m, 14)
    assert len({draw for _, draw in calls}) == 3
    assert (len(seen), len(set(seen.values()))) == (3, 1)


@simulated
def test_the_prediction_is_for_what_the_cpu_chose_by_chance(make_testbed):
    rng = np.random.default_rng(0)
    keys = {
        "clusters.rule": lambda x: rng.random(x.gains.shape) < 0.7,
        "downlink.power": lambda x: rng.random(x.gains.shape) * x.limit_w / 3,
    }
    testbed = make_testbed(keys)
    result = testbed.run()
    served = [
        list(record.header["ues"])
        for ap in range(4)
        for record in testbed.messages("equalizer", ap=ap)
    ]
    assert result.network.serving == served
    for part in result.directions().values():
        assert_agrees(part)


@simulated
def test_a_ue_without_downlink_power_keeps_its_uplink(make_testbed):
    result = make_testbed({"downlink.power": [0.05, 0, 0.05]}).run()
    assert result.downlink.se_predicted[1] == 0
    assert result.uplink.se_measured[1] > 1
    assert sum(result.downlink.ap_power_w) == pytest.approx(0.1)


@simulated
def test_given_watts_are_scaled_down_when_a_fault_overloads_an_ap(make_testbed):
    unit = analyze(small({"downlink.power": [0.01] * 3})).downlink.ap_power_w
    testbed = make_testbed({"downlink.power": [0.01 * 0.2 / max(unit)] * 3})
    testbed.inject("kill", ap=int(np.argmax(unit)))
    result = testbed.run()
    assert max(result.downlink.ap_power_w) == pytest.approx(0.2)
    assert any("downlink.power was scaled down" in warning for warning in result.warnings)


@simulated
def test_a_rule_may_serve_nobody(make_testbed):
    result = make_testbed({"clusters.rule": lambda x: x.gains < 0, "run.blocks": 20}).run()
    assert result.uplink.se_measured == result.downlink.se_predicted == [0, 0, 0]
    assert "no AP that serves it" in result.warnings[0]


def test_a_function_of_a_cell_is_named_with_its_line():
    cell = {}
    exec(compile("def rule(x):\n    a = 1\n    return x.gains[9]\n", "<cell-4>", "exec"), cell)
    with pytest.raises(InputError, match=r">:rule failed at line 3 with IndexError"):
        analyze(small({"clusters.rule": cell["rule"]}))


def test_an_object_that_another_process_would_need_is_refused():
    scenario = small({"clusters.rule": lambda x: x.gains > 0})
    with pytest.raises(InputError, match=r"clusters.rule was given as an object.*simulated"):
        Testbed(scenario)
    with pytest.raises(InputError, match=r"clusters.rule was given as an object.*writefile"):
        sweep(scenario)


def test_an_object_that_only_the_emulator_needs_works_on_processes(make_testbed):
    keys = {"frame.tau_p": 2, "frame.pilots": lambda x: [1, 1, 0], "run.blocks": 20}
    assert make_testbed(keys, backend="processes").run().network.pilots == [1, 1, 0]


def test_an_object_lives_as_long_as_a_scenario_that_names_it(tmp_path):
    scenario = small({"clusters.rule": lambda x: x.gains > 0}).updated({"seed": 2})
    gc.collect()
    analyze(scenario, out=tmp_path)
    del scenario
    gc.collect()
    with pytest.raises(InputError, match="this process does not have it"):
        analyze(Scenario(**Result.load(tmp_path).scenario))


def test_a_report_is_rebuilt_from_a_result_with_watts(tmp_path):
    keys = {"uplink.power": [0.1, 0.2, 0], "downlink.power": [0.01] * 3}
    analyze(small(keys), out=tmp_path)
    assert cellfree("report", tmp_path).returncode == 0
    assert "as given" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_tradeoff_takes_a_plugin_and_its_parameter():
    over = ["--over", "parameters.threshold=1,10", "--over", "fronthaul.format=bfp6"]
    flags = as_flags(SIMULATED | {"network.aps": 5, "network.ues": 3})
    done = cellfree("tradeoff", EXAMPLES / "own_clusters.toml", *flags, *over, "--jobs", 1)
    assert done.returncode == 0, done.stderr
    assert "threshold" in done.stdout


def test_the_downlink_example_gives_sinrs_in_proportion_to_the_priorities():
    part = analyze(EXAMPLES / "own_downlink.toml").downlink
    sinr = 2 ** (np.array(part.se_predicted) / 0.995) - 1
    np.testing.assert_allclose(sinr / sinr[1], [4, 1, 1, 1], rtol=1e-3)
    assert max(part.ap_power_w) == pytest.approx(0.2)


def test_the_types_load_only_what_a_node_may():
    code = "import sys, cellfree.plugins; print({'scipy', 'rich', 'typer'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
