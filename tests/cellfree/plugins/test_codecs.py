"""A user's codec in a run, against the built-in formats and against the captured bytes."""

import inspect
import json
import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from apnode.plugins import AllowedPlugins
from apnode.settings import NodeSettings
from cellfree import InputError, Result, RunError, Scenario, Testbed, analyze
from cellfree.gym import CellFreeEnv
from cellfree.testing.network import network_of
from tests.cellfree.plugins import sample_codecs
from tests.support import EXAMPLES, as_flags, cellfree

FILE = Path(sample_codecs.__file__)
UES = 3
NETWORK = {
    "network.aps": 5,
    "network.antennas": 2,
    "network.ues": UES,
    "network.area_m": 300,
    "frame.tau_c": 12,
    "frame.tau_p": 2,
    "processing.evaluation_draws": 20,
    "processing.training_draws": 20,
    "run.blocks": 12,
    "run.batch_blocks": 4,
    "run.backend": "simulated",
}
PERIOD_S = 12 / 20e6
TREE = {"topology.parents": [5, 5, 0, 0, -1, -1]}  # Node 5 is a hub.
CLUSTERS = {"clusters.aps_per_ue": 2}
RAW = {"processing.scheme": "centralized_mmse"}
SLOW_LINKS = {
    "links.rate_bps": 8 * 220 / PERIOD_S,
    "links.deadline_s": 9 * PERIOD_S,
    "links.queue_blocks": 2,
    "links.loss": 0.1,
}
DIRECTIONS = ("uplink", "downlink")


def codec(name):
    return f"{FILE}:{name}"


def scenario(format, keys=None):
    return Scenario.load(None, NETWORK | {"fronthaul.format": format} | (keys or {}))


def run(format, keys=None):
    """Return the result, the symbols received in each direction, and the captured messages."""
    options = {"keep_symbols": True, "capture": True, "capture_payloads": True}
    with Testbed(scenario(format, keys), **options) as testbed:
        result = testbed.run()
        received = {name: testbed.symbols(name).received for name in result.directions()}
        return result, received, testbed.messages()


def captured_lengths(records, type):
    """Return each link's bytes in each block, (blocks, links)."""
    by_link = defaultdict(dict)
    for record in (each for each in records if each.type == type):
        blocks = enumerate(record.arrays()["symbols"], record.header["first_block"])
        by_link[record.ap] |= {block: len(data) for block, data in blocks}
    return np.array([[by_link[ap][b] for ap in sorted(by_link)] for b in sorted(by_link[0])])


@pytest.mark.parametrize("links", [{}, SLOW_LINKS], ids=["ideal", "slow"])
@pytest.mark.parametrize(
    "keys",
    [
        CLUSTERS,
        TREE | CLUSTERS,
        TREE | CLUSTERS | {"run.modulation": "16qam"},
        TREE | {"processing.scheme": "team_mmse", "run.modulation": "qpsk"},
        TREE | {"processing.scheme": "sequential_mmse"},
        TREE | RAW,
        TREE | RAW | {"frame.tau_u": 6},
        RAW | {"channel.doppler_hz": 2000, "channel.subband_hz": 200e3},
    ],
    ids=["star", "tree", "labels", "team", "sequential", "raw", "split", "ageing"],
)
def test_a_codec_with_the_bytes_of_complex64_has_its_results(keys, links):
    own, own_symbols, _ = run(codec("Exact"), keys | links)
    built_in, symbols, _ = run("complex64", keys | links)
    for name in DIRECTIONS:
        assert_allclose(own_symbols[name], symbols[name], rtol=1e-4, atol=1e-4)
        load = getattr(own.fronthaul, name)
        assert load.over_time == getattr(built_in.fronthaul, name).over_time
        assert getattr(own, name).blocks_complete == getattr(built_in, name).blocks_complete
    assert (own.uplink.blocks_complete < own.uplink.blocks) == bool(links)
    for flow, reports in built_in.fronthaul.links.items():
        for ours, theirs in zip(own.fronthaul.links[flow], reports, strict=True):
            assert ours.model_dump() == pytest.approx(theirs.model_dump())
    assert not own.fronthaul.dropped
    assert not any("bytes a block" in warning for warning in own.warnings)


@pytest.mark.parametrize("backend", ["simulated", "processes"])
def test_the_meter_the_capture_and_the_links_have_each_blocks_length(backend):
    keys = TREE | SLOW_LINKS | {"parameters.padding": 77, "run.backend": backend}
    result, _, records = run(codec("Padded"), keys)
    for name, type in zip(DIRECTIONS, ("soft_estimates", "dl_symbols"), strict=True):
        lengths = captured_lengths(records, type)
        assert set(lengths.ravel()) == {240, 317}
        load = getattr(result.fronthaul, name)
        assert result.fronthaul.messages[type].payload_bytes == lengths.sum()
        assert load.predicted_payload_bytes_per_block is None
        assert load.peak_payload_bps == pytest.approx(8 * lengths.sum(axis=1).max() / PERIOD_S)
        series = [
            np.divide(each.payload_bytes, each.blocks)
            for each in load.over_time
            for _ in range(each.blocks)
        ]
        assert_array_equal(series, lengths)
        offered_bps = [link.offered_bps for link in result.fronthaul.links[name]]
        assert_allclose(offered_bps, 8 * lengths.mean(axis=0) / PERIOD_S)
    assert not any("parameters.padding" in warning for warning in result.warnings)


def test_a_block_is_late_by_its_own_length_and_those_in_the_queue():
    # A link sends 300 bytes in a period, and blocks have 240 or 440. 500 bytes meet the deadline.
    keys = {"network.aps": 1, "parameters.padding": 200, "run.blocks": 24}
    links = {"links.rate_bps": 8 * 300 / PERIOD_S, "links.deadline_s": 500 / 300 * PERIOD_S}
    _, ideal, records = run(codec("Padded"), keys)
    on_time = []
    backlog = 0
    for length in captured_lengths(records, "soft_estimates")[:, 0]:
        on_time.append(backlog + length <= 500)
        backlog = max(backlog + length - 300, 0)
    assert 0 < sum(on_time) < len(on_time)
    for batch_blocks, schedule_seed in (1, 0), (5, 1), (24, 2):
        timing = {"run.batch_blocks": batch_blocks, "run.schedule_seed": schedule_seed}
        result, received, _ = run(codec("Padded"), keys | links | timing)
        assert result.fronthaul.links["uplink"][0].on_time == sum(on_time)
        expected = ideal["uplink"] * np.array(on_time)[:, None, None]
        assert_allclose(received["uplink"], expected, atol=1e-5)


def test_a_restarted_cpu_leaves_the_links_and_the_signal_as_they_were():
    keys = TREE | SLOW_LINKS | {"parameters.padding": 77}
    calm, calm_symbols, _ = run(codec("Padded"), keys)
    for count in (3, 20, 30):  # In a first run, and among the replays.
        fault = {"action": "kill", "cpu": True, "after": "soft_estimates", "after_count": count}
        result, symbols, _ = run(codec("Padded"), keys | {"faults": [fault]})
        assert any("CPU process was lost" in warning for warning in result.warnings)
        assert result.fronthaul.links == calm.fronthaul.links
        assert_allclose(symbols["uplink"], calm_symbols["uplink"], atol=1e-5)


def test_a_relay_encodes_again_only_the_rows_that_it_splits():
    # The hub has both children's rows, and its children pass their one child's on.
    keys = RAW | {"topology.parents": [3, 4, -1, 5, 5, -1], "network.aps": 3}
    *_, exact = run(codec("Exact"), keys | {"fronthaul.downlink_format": codec("Exact")})
    *_, halved = run(codec("Exact"), keys | {"fronthaul.downlink_format": codec("Halving")})

    def first_block(records, link):
        record = next(r for r in records if (r.type, r.ap) == ("dl_samples", link))
        return np.frombuffer(record.arrays()["samples"][0], np.complex64)

    for link, encodings in {2: 1, 5: 1, 3: 2, 0: 2}.items():
        assert_allclose(first_block(halved, link), first_block(exact, link) / 2**encodings)


def test_blocks_may_be_empty():
    links = {"links.delay_s": 2e-6, "links.deadline_s": 3e-6}
    result, received, _ = run(codec("Silent"), TREE | links)
    assert result.fronthaul.uplink.payload_bps == 0
    assert not received["uplink"].any()
    assert [link.late for link in result.fronthaul.links["uplink"]] == [12, 12, 12, 12, 0, 0]
    assert str(result)


def test_a_downlink_codec_goes_with_an_adaptive_uplink():
    keys = {"fronthaul.total_budget_bps": 5e9, "fronthaul.downlink_format": codec("Exact")}
    own, own_symbols, _ = run("adaptive", keys)
    _, symbols, _ = run("adaptive", keys | {"fronthaul.downlink_format": "complex64"})
    assert_allclose(own_symbols["downlink"], symbols["downlink"], atol=1e-5)
    assert own.fronthaul.uplink.predicted_payload_bytes_per_block is not None


@pytest.mark.parametrize("links", [{}, SLOW_LINKS], ids=["ideal", "slow"])
@pytest.mark.parametrize(("how", "reason"), [("nan", "bad_value"), ("truncate", "truncated")])
def test_damaged_bytes_are_dropped_and_never_reach_the_codec(how, reason, links):
    fault = {"action": "corrupt", "block": 0, "ap": 2, "message": "soft_estimates", "how": how}
    keys = TREE | links | {"faults": [fault]}
    result, own_symbols, _ = run(codec("Exact"), keys)
    _, symbols, _ = run("complex64", keys)
    assert result.fronthaul.dropped == {reason: 1}
    assert_allclose(own_symbols["uplink"], symbols["uplink"], atol=1e-4)


@pytest.mark.parametrize("backend", ["simulated", "processes"])
def test_an_update_brings_in_a_codec_and_its_parameters(backend):
    with Testbed(scenario("complex64", TREE | {"run.backend": backend})) as testbed:
        sizes = []
        for keys in (
            {"fronthaul.format": codec("Padded"), "parameters.padding": 0},
            {"parameters.padding": 1000},
            {"fronthaul.format": "complex128"},
        ):
            testbed.update(keys)
            busiest = testbed.step(4).fronthaul.uplink.per_ap
            sizes.append(max(link.peak_payload_bps for link in busiest) * PERIOD_S / 8)
        with pytest.raises(InputError, match="ZeroDivisionError"):
            testbed.update({"fronthaul.format": codec("Raises")})
        assert testbed.result().fronthaul.uplink.predicted_payload_bytes_per_block is None
    assert sizes == pytest.approx([240, 1240, 480])


def test_a_class_may_be_given_as_it_is_but_not_to_processes():
    result, *_ = run(sample_codecs.Exact, TREE)
    assert result.fronthaul.uplink.payload_bytes_per_block == 6 * 240
    with pytest.raises(InputError, match=r"fronthaul\.format was given as an object"):
        Testbed(scenario(sample_codecs.Exact, {"run.backend": "processes"}))


def test_a_node_loads_no_codec_that_it_was_not_started_with():
    plugins = AllowedPlugins(NodeSettings(0, "", plugins=(codec("Exact"),)), "AP 0")
    assert str(plugins.codec("fronthaul.format", "/elsewhere.py:Exact", {})) == codec("Exact")
    with pytest.raises(RunError, match="--plugin"):
        plugins.codec("fronthaul.format", codec("Silent"), {})


def test_analyze_gives_no_load_where_the_codec_sets_it(tmp_path):
    result = analyze(scenario(codec("Exact"), {"run.modulation": "qpsk"}), out=tmp_path)
    assert (result.fronthaul.uplink, result.uplink.consumed_w) == (None, None)
    assert "soft_estimates" not in result.fronthaul.messages
    assert result.fronthaul.downlink.payload_bytes_per_block == 5 * UES * 3  # These are labels.
    assert any("no load or energy for the uplink, and" in each for each in result.warnings)
    assert Result.load(tmp_path).fronthaul.uplink is None


def test_a_predicted_step_gives_no_reward_for_an_unknown_energy():
    environment = CellFreeEnv(scenario(codec("Exact")), reward="energy_efficiency", step_blocks=4)
    environment.reset(seed=1)
    with pytest.raises(InputError, match="testbed=True"):
        environment.step(environment.action_space.high)


def line_of(name, method):
    return inspect.getsourcelines(getattr(getattr(sample_codecs, name), method))[1]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Raises", f"failed at line {line_of('Raises', 'encode') + 1} with ZeroDivisionError"),
        ("ReturnsAnArray", f"line {line_of('ReturnsAnArray', 'encode')} returned a value of type"),
        ("Enormous", "returned 33554433 bytes"),
        ("Flat", f"line {line_of('Flat', 'decode')} returned the shape (30,), not (3, 10)"),
        ("NotANumber", "returned NaN"),
        ("OneWay", "has no method decode"),
        ("function", "is no class"),
        ("Padded", "[parameters] has no padding"),
    ],
)
def test_a_mistake_is_named_before_any_node_starts(name, words):
    with pytest.raises(InputError) as caught:
        Testbed(scenario("bfp9", {"fronthaul.downlink_format": codec(name)}))
    message = str(caught.value)
    assert message.startswith("fronthaul.downlink_format: ")
    assert codec(name) in message
    assert words in message


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize(
    ("name", "words"),
    [("EncodesAllRowsOnly", "failed at line"), ("DecodesAllRowsOnly", "returned the shape")],
)
def test_a_mistake_at_a_node_ends_the_run(name, words, direction):
    keys = CLUSTERS | {"parameters.ues": UES, "run.direction": direction}
    with pytest.raises(InputError, match=rf"^fronthaul\.format: .*{name}.* {words}"):
        run(codec(name), keys)


def test_the_command_then_exits_with_status_2():
    keys = NETWORK | CLUSTERS | {"parameters.ues": UES, "run.backend": "processes"}
    done = cellfree("run", *as_flags(keys | {"fronthaul.format": codec("EncodesAllRowsOnly")}))
    assert done.returncode == 2
    assert f"line {line_of('EncodesAllRowsOnly', 'encode') + 1} with ValueError" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("payloads", [False, True])
def test_a_capture_and_a_result_open_without_the_codec(tmp_path, payloads):
    copy = Path(shutil.copy(FILE, tmp_path / "gone.py"))
    capture = tmp_path / "run.cap"
    options = {"capture": capture, "capture_payloads": payloads, "out": tmp_path / "out"}
    with Testbed(scenario(f"{copy}:Exact"), **options) as testbed:
        testbed.run()
    copy.write_text("raise SystemExit('imported')")
    listing = cellfree("inspect", capture, "--type", "soft_estimates", check=True)
    assert "custom[4x3x10]@240..240B" in listing.stdout
    cellfree("inspect", capture, "--pcap", tmp_path / "run.pcapng", check=True)
    assert b"bad_value" not in (tmp_path / "run.pcapng").read_bytes()
    cellfree("report", tmp_path / "out", check=True)


def test_a_study_needs_runs_and_keeps_the_codecs_fingerprint(tmp_path):
    flags = as_flags(NETWORK | {"fronthaul.format": codec("Padded")})
    flags += ["--over", "parameters.padding=0,100", "--layouts", "1"]
    for command in ("sweep", "tradeoff"):
        refused = cellfree(command, *flags, "--by", "analyze")
        assert (refused.returncode, "Use --by run" in refused.stderr) == (2, True)
    cellfree("sweep", *flags, "--by", "run", "--jobs", "1", "--out", tmp_path, check=True)
    sweep = json.loads((tmp_path / "sweep.json").read_text())
    assert str(FILE) in sweep["study"]["inputs"]
    plain, padded = (point["uplink"]["payload_bps"] for point in sweep["points"])
    assert plain == pytest.approx(8 * 5 * 240 / PERIOD_S)
    assert padded > plain


def test_an_outside_cpu_and_the_stand_ins_refuse_a_codec():
    with pytest.raises(InputError, match=r"outside CPU .* a codec of your own"):
        Testbed(scenario(codec("Exact"), {"run.external_cpu": True, "run.backend": "processes"}))
    with pytest.raises(InputError, match="the stand-ins"):
        network_of({"fronthaul.format": codec("Exact")})


def test_the_example_has_the_values_of_scaled_rows_in_fewer_bytes():
    keys = {"frame.tau_c": 200, "processing.fusion": "sum", "run.direction": "uplink"}
    example = f"{EXAMPLES / 'own_codec.py'}:HuffmanRows"
    own, own_symbols, _ = run(example, keys | {"parameters.bits": 4})
    scaled, symbols, _ = run("scaled4", keys)
    assert np.isclose(own_symbols["uplink"], symbols["uplink"], rtol=1e-3).mean() > 0.999
    assert own.fronthaul.uplink.payload_bps < 0.97 * scaled.fronthaul.uplink.payload_bps
