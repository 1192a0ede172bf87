"""The meter, the analytic count, sample formats and links."""

import numpy as np
import pytest

from cellfree import Scenario, Testbed, analyze
from protocol.transport.keys import write_key_pair
from tests.relay import CountingRelay
from tests.support import (
    SIGMAS,
    assert_agrees,
    closed_form_without,
    free_port,
    on_processes,
    simulated,
    small,
)

pytestmark = simulated


@pytest.mark.parametrize("curve", [False, True], ids=["plain", "curve"])
def test_the_meter_agrees_with_a_byte_counting_relay(tmp_path, curve):
    # Tiny messages, so that an error in headers or framing would be far more than 1%.
    port = free_port()
    relay = CountingRelay(port)
    relay.start()
    scenario = small(
        {
            "fronthaul.bind": f"tcp://127.0.0.1:{port}",
            "fronthaul.connect": f"tcp://127.0.0.1:{relay.port}",
            "network.aps": 2,
            "frame.tau_c": 12,
            "run.batch_blocks": 1,
            "run.blocks": 200,
        }
    )
    with Testbed(scenario, key=write_key_pair(tmp_path / "cpu")[1] if curve else None) as testbed:
        testbed.run()
    relay.finished.set()
    relay.join()
    rows = testbed.result().fronthaul.by_ap
    for way, counted in relay.bytes.items():
        metered = sum(row.wire_bytes for row in rows if row.direction == way)
        assert metered <= counted < 1.01 * metered
        assert sum(row.payload_bytes for row in rows if row.direction == way) < 0.7 * metered


@on_processes
def test_soft_estimates_are_m_k_tau_8_bytes_a_block(testbed):
    fronthaul = testbed.run().fronthaul
    soft = fronthaul.messages["soft_estimates"]
    assert (soft.count, soft.payload_bytes) == (4 * 20, 200 * 4 * 3 * 199 * 8)
    assert fronthaul.uplink.payload_bps == pytest.approx(4 * 3 * 199 * 64 * 20e6 / 200)
    assert fronthaul.uplink.per_ap[2].peak_payload_bps == pytest.approx(3 * 199 * 64 * 1e5)
    assert fronthaul.uplink.raw_samples_bps == pytest.approx(4 * 2 * 64 * 20e6)
    setup = fronthaul.setup.payload_bytes
    after = fronthaul.uplink.setup_amortised_blocks
    assert setup == sum(fronthaul.messages[t].payload_bytes for t in ("statistics", "equalizer"))
    shares = [setup / (setup + blocks * 4 * 3 * 199 * 8) for blocks in (after - 1, after)]
    assert shares[0] >= 0.01 > shares[1]
    assert fronthaul.dropped == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "format", "keys"),
    [
        ("obe", "complex128", {"clusters.within_db": 6}),
        ("obe", "bfp1", {"clusters.aps_per_ue": 1, "run.modulation": "64qam"}),
        ("affine", "bfp9", {"clusters.ues_per_ap": 2}),
        ("obe_local", "bfp16", {"frame.tau_u": 24}),
        ("mr", "bfp4", {"clusters.ues_per_ap": 1, "run.modulation": "qpsk"}),
        ("lmmse", "complex64", {"clusters.aps_per_ue": 2, "run.modulation": "16qam"}),
        (
            "lrzf",
            "bfp7",
            {"mobility.every_blocks": 7, "mobility.step_m": 50, "clusters.within_db": 6},
        ),
        ("centralized_mmse", "bfp9", {"clusters.aps_per_ue": 1, "frame.tau_p": 3}),
        ("centralized_mmse", "complex64", {"frame.tau_d": 50, "run.modulation": "qpsk"}),
    ],
)
def test_metered_payload_equals_the_analytic_count(make_testbed, scheme, format, keys):
    keys = keys | {"processing.scheme": scheme, "fronthaul.format": format, "run.blocks": 25}
    measured = make_testbed(keys).run().fronthaul
    predicted = analyze(small(keys)).fronthaul

    def payloads(fronthaul):
        rows = (row for row in fronthaul.by_ap if row.payload_bytes)
        return {(row.ap, row.type, row.direction): row.payload_bytes for row in rows}

    assert payloads(measured) == payloads(predicted) != {}
    for run, count in (
        (measured.uplink, predicted.uplink),
        (measured.downlink, predicted.downlink),
    ):
        assert run.payload_bps == pytest.approx(count.payload_bps)
        assert run.peak_payload_bps == pytest.approx(count.peak_payload_bps)


def test_qam_travels_as_bits_and_bfp_in_groups_of_twelve():
    load = analyze(small({"run.modulation": "16qam", "fronthaul.format": "bfp9"})).fronthaul
    assert load.downlink.payload_bytes_per_block == 4 * 3 * 100
    assert load.uplink.payload_bytes_per_block == 4 * 3 * 17 * (3 * 9 + 1)


def test_with_more_ues_than_antennas_soft_estimates_cost_more_than_raw_samples():
    soft = analyze(small()).fronthaul.uplink
    raw = analyze(small({"processing.scheme": "centralized_mmse"})).fronthaul.uplink
    assert soft.raw_samples_bps == raw.payload_bps < soft.payload_bps
    assert "(1.49×)" in str(analyze(small()))


def test_quantisation_noise_on_the_fused_symbols_falls_by_6_db_a_bit(make_testbed):
    fused = {}
    for format in ("complex64", "bfp6", "bfp10"):
        keys = {"fronthaul.format": format, "run.direction": "uplink", "run.blocks": 50}
        testbed = make_testbed(keys, keep_symbols=True)
        testbed.run()
        fused[format] = testbed.symbols().received
    noise = [
        np.mean(np.abs(fused[f] - fused["complex64"]) ** 2, axis=(0, 2)) for f in ("bfp6", "bfp10")
    ]
    assert 10 * np.log10(noise[0] / noise[1]) / 4 == pytest.approx(6.02, abs=0.25)


@pytest.mark.slow
def test_an_ap_that_is_always_late_counts_as_w_set_to_zero(make_testbed):
    keys = {"links.deadline_s": 1e-4, "links.ap": [{"id": 1, "delay_s": 1e-3}], "run.blocks": 2000}
    result = make_testbed(keys | {"run.batch_blocks": 50}).run()
    expected = closed_form_without(small(keys), silent_ap=1)
    for name, part in result.directions().items():
        assert_agrees(part, expected[name])
        assert np.abs(part.se_predicted - expected[name]).max() > 10 * max(part.se_error)
        assert (part.blocks_complete, part.blocks_partial, part.blocks_lost) == (0, 2000, 0)
        assert [link.late for link in result.fronthaul.links[name]] == [0, 2000, 0, 0]
    assert any("links.delay_s" in warning for warning in result.warnings)


def test_when_all_is_late_every_block_is_lost_and_the_limit_is_named(make_testbed):
    result = make_testbed({"links.rate_bps": 1e6, "links.deadline_s": 1e-4}).run()
    for part in result.directions().values():
        assert (part.blocks_lost, part.se_measured) == (200, [0, 0, 0])
    assert any("links.rate_bps" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["obe", "centralized_mmse"])
def test_a_lossy_link_repeats_at_any_batch_size(make_testbed, scheme):
    links = {"loss": 0.3, "jitter_s": 2e-5, "deadline_s": 5e-5, "rate_bps": 3e9, "queue_blocks": 3}
    keys = {"links": links, "processing.scheme": scheme}
    first, second = (make_testbed(keys | {"run.batch_blocks": size}).run() for size in (3, 64))
    assert first.fronthaul.links == second.fronthaul.links
    for one, other in zip(first.directions().values(), second.directions().values(), strict=True):
        assert one.se_measured == pytest.approx(other.se_measured, abs=1e-4)
        assert one.se_error == pytest.approx(other.se_error, abs=1e-4)
        assert one.blocks_partial == other.blocks_partial > 0


@pytest.mark.parametrize(
    "keys",
    [
        {"links.loss": 0.5},
        {"links.rate_bps": 1e9, "links.queue_blocks": 0},
        {
            "faults": [
                {"action": "drop", "message": m, "count": 5} for m in ("ul_grant", "dl_symbols")
            ]
        },
    ],
    ids=["loss", "overflow", "fault"],
)
def test_lost_blocks_add_to_the_standard_error_only_if_lost_by_chance(make_testbed, tmp_path, keys):
    # Half the blocks are lost. Without fading, ln(1 + SNR) from n symbols has the variance
    # 2 SNR / (1 + SNR) / n.
    np.savez(tmp_path / "awgn.npz", R=np.zeros((1, 1, 1, 1)), g_los=[[[15**0.5]]], p=1.0)
    keys = keys | {"channel.file": tmp_path / "awgn.npz", "run.batch_blocks": 100}
    result = make_testbed(
        Scenario.load(None, keys | {"run.heartbeat_s": 0.1, "run.lost_after_s": 60})
    ).run()
    by_chance = "links.loss" in keys
    variance = 2 * 15 / 16 / (500 * 199) / (2 * np.log(2)) ** 2 + by_chance * 4**2 / 4 / 1000
    for part in result.directions().values():
        assert_agrees(part, [0.995 * 4 / 2])
        assert part.se_error == pytest.approx([0.995 * variance**0.5], rel=SIGMAS / 1000**0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"frame.tau_c": 19},
        {"frame.tau_c": 30, "processing.scheme": "centralized_mmse", "frame.tau_p": 12},
        {"processing.scheme": "centralized_mmse", "frame.tau_c": 48, "frame.tau_p": 12}
        | {"frame.tau_u": 18},
    ],
    ids=["streams", "own pilots", "shared pilots"],
)
def test_the_standard_error_under_overflow_is_the_spread_of_the_runs_parts(make_testbed, keys):
    """uplink.{se_error}"""
    # With no queue, AP 0 sends one block in two, and AP 1 one in three. So all parts are alike.
    keys = keys | {"network.area_m": 100, "run.blocks": 3600, "run.batch_blocks": 200}
    load = analyze(small(keys)).fronthaul.uplink.per_ap[0].payload_bps
    slow = [{"id": ap, "rate_bps": load / (1.5 + ap), "queue_blocks": 0} for ap in (0, 1)]
    testbed = make_testbed(keys | {"links.ap": slow}, keep_symbols=True)
    parts = 100
    for name, part in testbed.run().directions().items():
        _, sent, received = testbed.symbols(name)
        s, r = (np.stack(np.split(x, parts)).astype(complex) for x in (sent, received))
        c, e, q = (
            np.abs(np.mean(x, axis=(1, 3))) for x in (r * s.conj(), r * r.conj(), s * s.conj())
        )
        se = sent.shape[2] / keys["frame.tau_c"] * np.log2(q * e / (q * e - c**2))
        ratios = se.std(axis=0, ddof=1) / np.sqrt(parts) / part.se_error
        assert np.abs(ratios - 1).max() < SIGMAS / np.sqrt(2 * parts)


def test_an_overloaded_link_shows_offered_and_carried_load_apart(make_testbed):
    # Each AP offers 3 × 199 × 64 bits every 10 µs, and its link is never idle.
    result = make_testbed({"links.rate_bps": 1e9, "run.direction": "uplink"}).run()
    for link in result.fronthaul.links["uplink"]:
        assert (link.offered_bps, link.carried_bps) == pytest.approx((3.8208e9, 1e9))
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    assert {
        "payload offered, all links 15.3 Gbit/s",
        "payload carried, all links 4 Gbit/s",
        "busiest link, mean offered 3.82 Gbit/s",
        "busiest link, mean carried 1 Gbit/s",
    } <= set(lines)


@pytest.mark.parametrize(
    ("scheme", "report_type", "report", "each_stream"),
    [
        # K = 3 and N = 2. ḡ, R and A; or β, mean, variance and norm. Then η, with W, or T and u.
        ("obe", "statistics", 3 * (32 + 32 + 64), 8 + 64),
        ("affine", "statistics", 3 * (32 + 32 + 64), 8 + 64 + 32),
        ("centralized_mmse", "statistics", 3 * (32 + 32 + 64), 8),
        ("obe_local", "moments", 24 + 144 + 72 + 24, 8),
    ],
)
def test_the_set_up_by_hand(scheme, report_type, report, each_stream):
    messages = analyze(small({"processing.scheme": scheme})).fronthaul.messages
    assert messages[report_type].payload_bytes == 4 * report
    assert messages["equalizer"].payload_bytes == 4 * 3 * each_stream


@pytest.mark.slow
@pytest.mark.parametrize(
    ("action", "message", "extra"),
    [("duplicate", "dl_symbols", 1), ("drop", "dl_symbols", -1), ("drop", "soft_estimates", 0)],
)
def test_load_is_what_the_meter_saw_cross_the_socket(make_testbed, action, message, extra):
    fronthaul = make_testbed({"faults": [{"action": action, "message": message}]}).run().fronthaul
    load = fronthaul.downlink if message == "dl_symbols" else fronthaul.uplink
    expected = (4 * 20 + extra) * 10 * 3 * 199 * 8
    assert fronthaul.messages[message].payload_bytes == expected
    assert load.payload_bytes_per_block == pytest.approx(expected / 200)
