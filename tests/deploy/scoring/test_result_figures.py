"""A run's figures, worked out again from its capture and its symbols, and by hand."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from cellfree import Scenario, Testbed, analyze
from protocol.capture import read_capture
from tests.support import SIMULATED, simulated, small

BLOCKS = 60
BLOCK_S = 40 / 10e6
HOUR_S = 3600
EVENTFUL = {
    "network.antennas": 3,
    "network.ues": 5,
    "channel.bandwidth_hz": 10e6,
    "frame.tau_c": 40,
    "frame.tau_p": 4,
    "fronthaul.format": "bfp7",
    "mobility.every_blocks": 20,
    "mobility.step_m": 40,
    "run.blocks": BLOCKS,
    "run.lost_after_s": 120,
    "faults": [{"action": "kill", "ap": 3, "block": 30}],
}
SCHEMES = {"obe": {"clusters.aps_per_ue": 2}, "centralized_mmse": {}}
SETUP = {"hello", "welcome", "report_request", "statistics", "equalizer", "equalizer_ack"}
FLOWS = {
    "uplink": {"ul_grant", "soft_estimates", "raw_grant", "raw_samples"},
    "downlink": {"dl_symbols", "dl_samples", "dl_ack"},
    "pilots": {"pilot_grant", "pilot_samples"},
}


@pytest.fixture(scope="module", params=SCHEMES)
def run(request, tmp_path_factory):
    """A run in four epochs, whose load differs between APs and between blocks."""
    path = tmp_path_factory.mktemp("run") / "capture"
    keys = EVENTFUL | SCHEMES[request.param] | {"processing.scheme": request.param}
    with Testbed(small(keys | SIMULATED), capture=path) as testbed:
        testbed.run()
    result = testbed.result()
    records = list(read_capture(path))

    def of(types, ap=None):
        return [r for r in records if r.type in types and ap in (None, r.ap)]

    return SimpleNamespace(result=result, of=of)


def totals(records):
    """Messages, payload bytes, and bytes in ZMTP: a flag and a length before each frame."""
    frames = [size for record in records for size in record.frame_bytes]
    payload = sum(sum(record.frame_bytes[1:]) for record in records)
    return len(records), payload, sum(size + (9 if size > 255 else 2) for size in frames)


def rates(records):
    """Mean payload, peak payload and mean on the wire, in bit/s."""
    each_block = np.zeros(BLOCKS)
    for record in records:
        first = record.header["first_block"]
        blocks = record.header["blocks"]
        each_block[first : first + blocks] += sum(record.frame_bytes[1:]) / blocks
    sizes = each_block.mean(), each_block.max(), totals(records)[2] / BLOCKS
    return approx([8 * size / BLOCK_S for size in sizes])


def test_traffic_is_that_of_the_capture(run):
    """fronthaul.messages.{count payload_bytes wire_bytes}
    fronthaul.by_ap.{ap count payload_bytes wire_bytes}
    fronthaul.setup.{count payload_bytes wire_bytes}"""
    fronthaul = run.result.fronthaul
    kinds = SETUP.union(*FLOWS.values())
    rows = [(fronthaul.setup, run.of(SETUP))]
    rows += [(fronthaul.messages[r.type], run.of({r.type})) for r in run.of(kinds, ap=0)]
    by_ap = {(row.ap, row.type, row.direction): row for row in fronthaul.by_ap}
    rows += [(by_ap[r.ap, r.type, r.direction], run.of({r.type}, r.ap)) for r in run.of(kinds)]
    for row, records in rows:
        assert (row.count, row.payload_bytes, row.wire_bytes) == totals(records)


def test_rates_are_those_of_the_capture(run):
    """fronthaul.uplink.{payload_bps peak_payload_bps wire_bps}
    fronthaul.uplink.per_ap.{payload_bps peak_payload_bps wire_bps}
    fronthaul.uplink.pilots.{payload_bps peak_payload_bps wire_bps}
    fronthaul.uplink.pilots.per_ap.{payload_bps peak_payload_bps wire_bps}"""
    up = run.result.fronthaul.uplink
    down = run.result.fronthaul.downlink
    assert (up.pilots, down.pilots is None) == (None, not run.of(FLOWS["pilots"]))
    for flow, types in zip(filter(None, (up, down, down.pilots)), FLOWS.values(), strict=False):
        for ap, row in zip((None, 0, 1, 2, 3), (flow, *flow.per_ap), strict=True):
            assert [row.payload_bps, row.peak_payload_bps, row.wire_bps] == rates(run.of(types, ap))


@pytest.mark.parametrize("name", ["uplink", "downlink"])
def test_costs_follow_from_the_capture(run, name):
    """fronthaul.uplink.{payload_bytes_per_block predicted_payload_bytes_per_block}
    fronthaul.uplink.{bits_per_user_bit setup_bps setup_over_blocks setup_amortised_blocks}"""
    load = getattr(run.result.fronthaul, name)
    setup = totals(run.of(SETUP))[1]
    data = totals(run.of(FLOWS[name]))[1]
    spent = data + totals(run.of(FLOWS["pilots"]))[1] * (name == "downlink")
    assert load.payload_bytes_per_block == approx(data / BLOCKS)
    assert load.predicted_payload_bytes_per_block == approx(data / BLOCKS)
    delivered_bits = sum(getattr(run.result, name).se_measured) * 10e6 * BLOCKS * BLOCK_S
    assert load.bits_per_user_bit == approx(8 * spent / delivered_bits)
    assert load.setup_bps == approx(8 * setup / (BLOCKS * BLOCK_S))
    assert load.setup_over_blocks == BLOCKS
    shares = setup / 4 / (setup / 4 + np.arange(10**5) * spent / BLOCKS)
    assert load.setup_amortised_blocks == np.argmax(shares < 0.01)


def test_the_loads_to_compare_with_by_hand(run):
    """fronthaul.uplink.{raw_samples_bps oran_bps oran_bits oran_resource_blocks}"""
    # 12 antennas. 12 samples of 7 bits take 22 bytes, and a block has 4 such groups.
    for load in run.result.fronthaul.loads().values():
        assert load.raw_samples_bps == approx(12 * 4 * 22 * 8 / BLOCK_S)
        assert (load.oran_bits, load.oran_resource_blocks) == (7, 24)
        assert load.oran_bps == approx(12 * 28_000 * (24 * 22 + 34) * 8)


def test_epochs_follow_the_moves_and_the_loss_of_an_ap(run):
    """epochs.{epoch aps first_block report_block}"""
    assert [(e.epoch, e.aps, e.first_block, e.report_block) for e in run.result.epochs] == [
        (1, [0, 1, 2, 3], 0, 0),
        (2, [0, 1, 2, 3], 20, 20),
        (3, [0, 1, 2], 30, 20),
        (4, [0, 1, 2], 40, 40),
    ]


def test_the_whole_runs_se_is_its_epochs_weighted_by_blocks(run):
    """uplink.{se_predicted se_measured}"""
    shares = np.array([20, 10, 10, 20]) / BLOCKS
    for name, whole in run.result.directions().items():
        parts = [getattr(epoch, name) for epoch in run.result.epochs]
        assert whole.se_predicted == approx(shares @ [part.se_predicted for part in parts])
        assert whole.se_measured == approx(shares @ [part.se_measured for part in parts])
        variances = np.square([part.se_error for part in parts])
        assert whole.se_error == approx(np.sqrt(shares**2 @ variances))


@simulated
def test_blocks_and_refusals_by_hand(make_testbed):
    """uplink.{blocks blocks_complete blocks_partial blocks_lost} fronthaul.{dropped}
    epochs.uplink.{blocks blocks_complete blocks_partial blocks_lost}"""
    # AP 0 misses three batches of ten blocks and AP 1 the first. AP 1 gets the last two twice.
    faults = [
        {"message": message, "action": action, "ap": ap, "block": block, "count": count}
        for message in ("ul_grant", "dl_symbols")
        for action, ap, block, count in (
            ("drop", 0, 0, 3),
            ("drop", 1, 0, 1),
            ("duplicate", 1, 50, 2),
        )
    ]
    keys = {"network.aps": 2, "run.blocks": 90, "run.lost_after_s": 120, "faults": faults}
    result = make_testbed(keys).run()
    [epoch] = result.epochs
    for part in (result.uplink, result.downlink, epoch.uplink, epoch.downlink):
        counts = part.blocks, part.blocks_complete, part.blocks_partial, part.blocks_lost
        assert counts == (90, 60, 20, 10)
    assert result.fronthaul.dropped == {"duplicate": 4}


def test_the_network_is_the_one_given(tmp_path):
    """network.{ap_positions ue_positions pilots serving block_s replayed_samples}"""
    aps = [(0, 10), (200, 30)]
    ues = [(190, 20), (5, 0), (210, 50)]
    keys = {"network.ap_positions": aps, "network.ue_positions": ues, "channel.shadowing_db": 0}
    keys |= {"frame.tau_p": 2, "frame.pilots": [1, 1, 0], "clusters.aps_per_ue": 1}
    network = analyze(Scenario.load(None, keys | {"channel.bandwidth_hz": 5e6})).network
    assert (network.ap_positions, network.ue_positions) == (aps, ues)
    assert (network.pilots, network.serving) == ([1, 1, 0], [[1], [0, 2]])
    assert (network.block_s, network.replayed_samples) == (approx(40e-6), None)
    np.savez(tmp_path / "h.npz", H=np.random.default_rng(1).normal(size=(17, 2, 3, 4)) + 1j)
    assert analyze(Scenario(channel={"file": tmp_path / "h.npz"})).network.replayed_samples == 17


def test_speed_and_start_up_on_a_clock_that_jumps(make_testbed, monkeypatch):
    """uplink.{blocks_per_second} timing.{startup_s}"""
    # The start takes 7 hours. Each direction takes 1 or 2 in each of two steps, 9 hours apart.
    real = time.perf_counter
    hours = {}
    monkeypatch.setattr(time, "perf_counter", lambda: real() + HOUR_S * sum(hours.values()))

    def on_progress(done, _):
        if done % 100:
            hours[done // 100] = 1 + done // 100 % 2

    began = real()
    testbed = make_testbed(
        {"run.lost_after_s": 120},
        on_event=lambda _: hours.setdefault("start", 7),
        on_progress=on_progress,
    )
    testbed.step(100)
    hours["pause"] = 9
    result = testbed.run()
    times_s = [200 / part.blocks_per_second for part in (result.uplink, result.downlink)]
    rest_s = np.array([result.timing.startup_s, *times_s]) - HOUR_S * np.array([7, 2, 4])
    assert 0 < rest_s.min() < rest_s.sum() < real() - began
