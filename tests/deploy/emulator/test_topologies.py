"""Trees over real sockets: SE, each link's bytes, and who may stand where."""

import subprocess
import sys

import numpy as np
import pytest

from cellfree import RunError, Scenario, Testbed, analyze
from protocol.transport.keys import write_key_pair
from radio.schemes.table import SCHEMES
from tests.forking.commands import forked_python
from tests.relay import CountingRelay
from tests.support import (
    EXAMPLES,
    assert_agrees,
    forked_cellfree,
    free_port,
    running,
    simulated,
    small,
)

# AP 3 hangs on AP 2, APs 0 and 1 on hub 4, and AP 2 and the hub on the CPU.
MIXED = {"topology.parents": [4, 4, -1, 2, -1]}
CHAIN = {"topology.parents": [-1, 0, 1, 2]}
STREAM_BYTES = 199 * 8
BPS = 8e5
"""Of one byte a block."""


def measured(result):
    return np.array([part.se_measured for part in result.directions().values()])


def assert_as_on_a_star(result, make_testbed, keys):
    star = make_testbed(keys, backend="simulated").run()
    np.testing.assert_allclose(measured(result), measured(star), atol=1e-4)


def link_bytes(load):
    return [round(link.payload_bps / BPS, 6) for link in load.per_ap]


def assert_metered_as_counted(result, scenario):
    counted = analyze(scenario).fronthaul
    assert (result.fronthaul.dropped, result.unplanned_loss) == ({}, None)
    for name, flow in result.fronthaul.flows().items():
        assert link_bytes(flow) == link_bytes(counted.flows()[name])
    metered = [(r.ap, r.type, r.payload_bytes) for r in result.fronthaul.by_ap if r.payload_bytes]
    assert metered == [(r.ap, r.type, r.payload_bytes) for r in counted.by_ap if r.payload_bytes]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_works_on_a_tree(make_testbed, scheme):
    draws = 4000 if scheme == "team_mmse" else 200  # The others are held to a second run.
    keys = {"processing.scheme": scheme, "processing.evaluation_draws": draws}
    keys["run.batch_blocks"] = 50
    tree = make_testbed(keys | {"topology.parents": [4, 4, 5, 2, 5, -1]})
    result = tree.run()
    assert_metered_as_counted(result, tree.scenario)
    if scheme == "team_mmse":
        for part in result.directions().values():
            assert_agrees(part, expected_error=np.array(part.se_error) * np.sqrt(200 / 4000))
    else:
        keys["processing.scheme"] = scheme.replace("sequential", "centralized")
        assert_as_on_a_star(result, make_testbed, keys)


def test_the_cpu_of_the_default_tree_gets_one_sum():
    """fronthaul.uplink.{cpu_bps busiest_link_bps}"""
    results = []
    for shape in ("star", "tree"):
        with Testbed(Scenario(topology={"shape": shape}, run={"blocks": 20})) as testbed:
            results.append(testbed.run())
    star, tree = (result.fronthaul.uplink for result in results)
    assert (tree.cpu_bps, star.cpu_bps) == (10 * STREAM_BYTES * BPS, 40 * tree.cpu_bps)
    assert tree.busiest_link_bps == star.busiest_link_bps == tree.cpu_bps
    np.testing.assert_allclose(*map(measured, results), atol=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"processing.scheme": "lmmse", "run.modulation": "16qam"},
        {"processing.scheme": "centralized_mmse", "frame.tau_u": 99},
        {"processing.scheme": "obe", "fronthaul.downlink_format": "bfp4"},
    ],
    ids=lambda keys: keys["processing.scheme"],
)
def test_clusters_formats_and_curve_leave_the_stars_result(make_testbed, tmp_path, keys):
    keys = keys | {"clusters.serving": [[], [0], [2], [1, 2]], "run.blocks": 60}
    key = write_key_pair(tmp_path / "cpu")[1]
    tree = make_testbed(keys | CHAIN | {"fronthaul.transport": "tcp"}, key=key)
    result = tree.run()
    assert_metered_as_counted(result, tree.scenario)
    assert_as_on_a_star(result, make_testbed, keys)


@simulated
def test_a_link_carries_the_streams_that_its_subtree_serves_once(make_testbed):
    testbed = make_testbed(MIXED | {"clusters.serving": [[0], [0, 1], [], [2]], "run.blocks": 10})
    for load in testbed.run().fronthaul.loads().values():
        assert link_bytes(load) == [streams * STREAM_BYTES for streams in (1, 2, 1, 1, 2)]
        assert load.cpu_bps == 3 * STREAM_BYTES * BPS
    for kind in ("soft_estimates", "dl_symbols"):
        ends = sorted((r.ap, r.header.get("parent", -1)) for r in testbed.messages(kind))
        assert ends == list(enumerate(MIXED["topology.parents"]))


@simulated
def test_raw_samples_pile_up_toward_the_cpu(make_testbed):
    """fronthaul.uplink.pilots.{cpu_bps busiest_link_bps}"""
    keys = MIXED | {"processing.scheme": "centralized_mmse", "run.blocks": 10}
    fronthaul = make_testbed(keys).run().fronthaul
    antennas = 2 * np.array([1, 1, 2, 1, 2])
    assert link_bytes(fronthaul.uplink) == list(antennas * 200 * 8)
    assert link_bytes(fronthaul.downlink) == list(antennas * 199 * 8)
    assert fronthaul.uplink.raw_samples_bps == antennas.sum() * 200 * 8 * BPS
    pilots = fronthaul.downlink.pilots
    assert (pilots.cpu_bps, pilots.busiest_link_bps) == (8 * 8 * BPS, 4 * 8 * BPS)


@simulated
def test_filtering_schemes_send_covariances_and_mixtures_where_they_must(make_testbed):
    keys = CHAIN | {"run.modulation": "qpsk", "run.blocks": 10}
    team, sequential = (
        make_testbed(keys | {"processing.scheme": scheme}).run().fronthaul
        for scheme in ("team_mmse", "sequential_mmse")
    )
    streams = 3 * STREAM_BYTES
    covariance = 3 * 3 * 8
    assert link_bytes(team.uplink) == link_bytes(sequential.downlink) == [streams] * 4
    assert link_bytes(team.downlink) == [3 * 50, streams, streams, streams]
    assert link_bytes(sequential.uplink) == [streams + covariance] * 4
    assert link_bytes(sequential.downlink.pilots) == [covariance] * 4


@simulated
def test_control_messages_count_on_every_link_of_their_path(make_testbed):
    testbed = make_testbed(MIXED | {"run.blocks": 1})
    rows = {(row.type, row.ap): row for row in testbed.run().fronthaul.by_ap}
    assert [rows["equalizer_ack", link].count for link in range(5)] == [1, 1, 2, 1, 3]
    sizes = {record.ap: record.wire_bytes for record in testbed.messages("statistics")}
    assert rows["statistics", 2].wire_bytes == sizes[2] + sizes[3]
    assert rows["statistics", 4].wire_bytes == sizes[0] + sizes[1]


def test_the_result_has_the_cables():
    """network.{parents cable_m cpu_position hub_positions}"""
    positions = {"network.ap_positions": [[0, 0], [0, 80], [90, 40], [120, 80]]}
    network = analyze(small(MIXED | positions)).network
    assert (network.cpu_position, network.hub_positions) == ((60, 40), [(0, 40)])
    assert (network.parents, network.cable_m) == ([4, 4, -1, 2, -1], 40 + 40 + 30 + 50 + 60)


@pytest.mark.parametrize("curve", [False, True], ids=["plain", "curve"])
def test_the_meter_agrees_with_a_byte_counting_relay_between_two_aps(tmp_path, curve):
    # Tiny messages, so that an error in headers or framing would be far more than 1%.
    keys = {"frame.tau_c": 12, "run.batch_blocks": 1, "run.blocks": 200, "run.lost_after_s": 60}
    keys |= {"network.aps": 2, "topology.parents": [-1, 0], "run.external_aps": [1]}
    keys |= {"fronthaul.transport": "tcp", "run.heartbeat_s": 5}
    (cpu_key, cpu), (ap_key, ap) = (write_key_pair(tmp_path / name) for name in ("cpu", "ap"))
    relay = CountingRelay(port := free_port())
    relay.start()
    flags = ["--listen", f"tcp://127.0.0.1:{port}", "--advertise", f"tcp://127.0.0.1:{relay.port}"]
    flags += ["--id", 1, *(["--key", ap, "--cpu-key", cpu_key] if curve else [])]
    with (
        Testbed(small(keys), **({"key": cpu, "allow": ap_key} if curve else {})) as testbed,
        running(*forked_cellfree("ap", "--connect", testbed.endpoint, *flags)),
    ):
        result = testbed.run()
    relay.finished.set()
    relay.join()
    assert result.uplink.blocks_complete == 200
    phases = {name: kind.phase for name, kind in result.fronthaul.messages.items()}
    rows = [r for r in result.fronthaul.by_ap if r.ap == 1 and phases[r.type].endswith("link")]
    # The parent dials, so what the relay takes for the way to the CPU leads away from it.
    for way, counted in zip(("cpu_to_ap", "ap_to_cpu"), relay.bytes.values(), strict=True):
        metered = sum(row.wire_bytes for row in rows if row.direction == way)
        assert metered <= counted < 1.01 * metered


def test_a_relay_that_sends_no_meter_is_named(make_testbed):
    keys = {"run.external_aps": [1], "run.blocks": 2, "run.direction": "uplink"}
    testbed = make_testbed(CHAIN | keys | {"run.lost_after_s": 5})
    forgetful = (
        "import runpy, apnode.ports as p; p.LinkPorts.tell_traffic = lambda *_: None; "
        "runpy.run_module('cellfree', run_name='__main__')"
    )
    command = forked_python("-c", forgetful, "ap", "--connect", testbed.endpoint, "--id", 1)
    with running(*command):
        result = testbed.run()
    assert result.uplink.blocks_complete == 2
    assert any("AP 1 answered batches without a link_traffic" in w for w in result.warnings)


def minimal_ap(testbed, ap, **options):
    return running(sys.executable, EXAMPLES / "minimal_ap.py", testbed.endpoint, ap, **options)


def test_an_ap_that_cannot_relay_serves_as_a_childless_child_of_the_cpu(make_testbed):
    keys = {"processing.fusion": "lsfd", "run.blocks": 40, "run.lost_after_s": 60}
    testbed = make_testbed(keys | {"topology.parents": [-1, -1, 1, 2], "run.external_aps": [0]})
    with minimal_ap(testbed, 0):
        result = testbed.run()
    assert_as_on_a_star(result, make_testbed, keys)


@pytest.mark.parametrize(
    ("ap", "keys", "words"),
    [
        (0, CHAIN, '"relay". Upgrade it, or make it a childless child of the CPU'),
        (3, CHAIN, '"relay". Upgrade it, or make it a childless child of the CPU'),
        (1, {"processing.scheme": "team_mmse"}, '"team_mmse". Upgrade it, or choose another'),
        (1, {"fronthaul.format": "scaled4"}, '"scaled". Upgrade it, or choose other formats'),
    ],
)
def test_anywhere_else_it_is_refused_by_name(make_testbed, monkeypatch, ap, keys, words):
    monkeypatch.setattr("deploy.emulator.waiting.STUCK_AP_GRACE_S", 0.1)
    testbed = make_testbed(keys | {"run.external_aps": [ap]})
    with minimal_ap(testbed, ap, stderr=subprocess.PIPE, text=True) as process:
        with pytest.raises(RunError, match=f"AP {ap} lacks the option {words}"):
            testbed.run()
        assert f"AP {ap} lacks the option {words}" in process.stderr.read()
        assert process.wait() != 0
