"""What the report says and draws. Marks are read back through the labels of their own axes."""

import math
import re
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellfree import Result, Scenario, analyze
from cellfree.output.event_file import LoggedEvent, read_events
from cellfree.output.report.network_map import link_segments
from cellfree.output.report.page import report_html
from tests.support import RELEASES, small


@pytest.fixture
def page(saved, keys, parse):
    """Render `keys`, as the test has left them."""
    events = read_events(saved / "events.jsonl")
    return lambda: parse(report_html(Result.model_validate(keys), events))


def words(element):
    return " ".join("".join(element.itertext()).split())


def section(document, name):
    return words(document.find(f".//*[@id='{name}']"))


def chart(document, label):
    return document.find(f".//svg[@aria-label='{label}']")


def pixels(picture, style):
    paths = "".join(path.get("d") for path in picture.iterfind(f".//path[@class='{style}']"))
    return np.array(re.findall(r"[ML](\S+) ([-\d.]+)", paths), float).reshape(-1, 2)


def heights(picture, style):
    """The value of each point of a mark, as a reader would take it from the y axis."""
    ticks = picture.findall("g/text[@text-anchor='end']")
    rows = pixels(picture.find("g"), "grid")[: 2 * len(ticks) : 2, 1]
    slope, offset = np.polyfit(rows, [float(words(tick)) for tick in ticks], 1)
    return slope * pixels(picture, style)[:, 1] + offset


@pytest.mark.parametrize("name", ["uplink", "downlink"])
def test_the_charts_show_the_numbers_of_the_result(page, keys, name):
    def close(values):
        return pytest.approx(np.asarray(values), abs=0.004 * np.max(values))

    keys[name]["se_constellation"] = [se / 2 for se in keys[name]["se_predicted"]]
    document = page()
    part = keys[name]
    title = name.capitalize()
    by_ue = chart(document, f"{title} SE by UE")
    assert heights(by_ue, "bar")[1::2] == close(part["se_predicted"])
    assert heights(by_ue, "other")[1::2] == close(part["se_constellation"])
    assert heights(by_ue, "dot") == close(part["se_measured"])
    tops = np.add(part["se_measured"], 2 * np.array(part["se_error"]))
    assert heights(by_ue, "whisker")[1::6] == close(tops)
    means = [np.mean(epoch[name]["se_measured"]) for epoch in keys["epochs"]]
    assert heights(chart(document, f"{title} SE by epoch"), "dot") == close(means)

    by_ap = chart(document, f"{title} payload by link")
    unit = 1e9 if name == "uplink" else 1e6
    assert ("Gbit/s" if name == "uplink" else "Mbit/s") in words(by_ap.find("g/g"))
    rates = [ap["payload_bps"] / unit for ap in keys["fronthaul"][name]["per_ap"]]
    assert heights(by_ap, "strong")[1::2] == close(rates)

    links = keys["fronthaul"]["links"][name]
    latency = chart(document, f"{title} latency by path")
    assert words(latency.find("g/g")) == "Latency, µs"
    assert heights(latency, "dot") == close([link["latency_p50_s"] * 1e6 for link in links])
    assert heights(latency, "limit") == close([1.8, 1.8])
    missed = heights(chart(document, f"{title} blocks missed, by path"), "lost")[1::2]
    assert missed == close([link["late"] + link["lost"] for link in links])

    symbols = pixels(chart(document, f"{title} constellation of UE 1"), "symbol")
    assert (symbols - 60) / [30, -30] == pytest.approx(np.array(part["constellation"][1]), abs=0.01)


def test_a_run_has_its_comparisons_events_warnings_scenario_and_versions(page, keys):
    document = page()
    # 6 antennas × 8 samples × 64 bits in a block of 0.4 µs.
    assert "Raw samples7.68 Gbit/s" in section(document, "load")
    assert "Payload, analytic count5.97 Gbit/s" in section(document, "load")
    assert "O-RAN 7.2, 9 bits2.3 Gbit/s" in section(document, "load")
    assert all(kind in section(document, "messages") for kind in keys["fronthaul"]["messages"])
    assert "AP 2; reason: killed by SIGKILL" in section(document, "events")
    assert all(warning in section(document, "warnings") for warning in keys["warnings"])
    changed = [words(line) for line in document.iterfind(".//p[@class='changed']")]
    assert "tau_c = 8" in changed and "seed = 1" not in changed
    assert f"numpy {keys['versions']['numpy']}" in section(document, "versions")
    assert len(document.findall(".//rect[@class='ap gone']")) == 1
    assert document.find(".//*[@id='partial']") is None


def test_a_partial_result_is_marked_in_the_title_and_at_the_top(page, keys):
    keys |= {"partial": True, "stop_reason": "interrupted by SIGINT"}
    document = page()
    assert words(document.find(".//title")).startswith("Partial")
    assert "SIGINT" in words(document.find(".//main")[1])


def test_a_prediction_says_how_to_get_what_it_lacks(parse):
    document = parse(report_html(analyze(small({"run.direction": "uplink"})), []))
    assert "run.modulation=qpsk" in section(document, "constellations")
    assert "cellfree run" in section(document, "links")
    assert "measured" not in section(document, "load") + section(document, "efficiency")
    assert chart(document, "Downlink SE by UE") is None


@pytest.mark.parametrize("missing", ["ap_positions", "ue_positions"])
def test_without_positions_a_grid_shows_who_serves_whom(page, keys, missing):
    keys["network"] |= {missing: None, "serving": [[0, 1], [], [1]]}
    document = page()
    assert "network.ap_positions" in section(document, "efficiency")
    spans = heights(chart(document, "Serving links"), "bar")
    assert spans == pytest.approx([-0.4, 1.4, 0.6, 1.4], abs=0.01)


@pytest.mark.parametrize("origin", [(0, 0), (-5e3, -70), (691_000, 5_334_000)])
@pytest.mark.parametrize("scale", [0, 0.01, 1e4])
def test_positions_anywhere_are_on_the_map_and_to_scale(page, keys, origin, scale):
    points = np.add(origin, scale * np.array([[0, 0], [4, 0], [0, 3], [1, 1], [2, 1]])).tolist()
    keys["network"] |= {"ap_positions": points[:3], "ue_positions": points[3:]}
    keys["scenario"]["channel"]["file"] = "measured.mat"
    picture = chart(page(), "Map and serving links")
    squares = [rect for rect in picture.iter("rect") if rect.get("class").startswith("ap")]
    first, east, north = drawn = np.array([[r.get("x"), r.get("y")] for r in squares], float)
    assert ((drawn > 0) & (drawn < 430)).all()
    assert 3 * (east - first) == pytest.approx(4 * (first - north)[::-1], abs=0.1)
    assert len(pixels(picture, "link")) == 2 * 6


@given(st.lists(st.floats(0, 100), min_size=4, max_size=4))
def test_a_wrapped_link_stays_in_the_square_and_takes_the_shortest_way(numbers):
    ue = tuple(numbers[:2])
    ap = tuple(numbers[2:])
    pieces = link_segments(ue, ap, 100)
    images = [np.add(ap, shift) for shift in product([-100, 0, 100], repeat=2)]
    shortest = min(math.dist(ue, image) for image in images)
    assert sum(math.dist(*piece) for piece in pieces) == pytest.approx(shortest, abs=1e-9)
    assert np.abs(np.subtract(pieces, 50)).max() <= 50 + 1e-9


def test_many_events_make_a_short_list(keys, parse):
    events = [LoggedEvent(event="ap_joined", time_s=0.1, block=0, ap=ap) for ap in range(400)]
    events += [LoggedEvent(event="fault", time_s=n, block=n) for n in range(5000)]
    document = parse(report_html(Result.model_validate(keys), events))
    assert "ap_joined × 400" in section(document, "events")
    assert "first 200 rows of 5,001" in section(document, "events")


def test_the_worst_ue_and_the_powers_are_shown(parse):
    result = analyze(small({"uplink.power": "fractional", "downlink.power": "duality"}))
    document = parse(report_html(result, []))
    up = result.uplink
    down = result.downlink
    for part in (up, down):
        assert f"worst UE: {min(part.se_predicted):.3f}" in words(document)
    for label, powers_w in (
        ("Uplink power by UE", up.power_w),
        ("Downlink power by AP", down.ap_power_w),
    ):
        tops = heights(chart(document, label), "bar")[1::2]
        assert tops == pytest.approx(1e3 * np.array(powers_w), abs=0.5)
    assert heights(chart(document, "Downlink power by AP"), "limit") == pytest.approx(200, abs=0.5)
    worst = " +".join(f"{min(part.se_predicted):.3f}" for part in (up, down))
    assert re.search(f"\nworst +{worst}\n", str(result))
    line = f"(duality, limit 200 mW): {1e3 * min(down.ap_power_w):.3g} mW to 200 mW an AP"
    assert line in str(result)
    assert line in section(document, "efficiency")


def header_facts(document):
    """The header's last three facts: the LoS phase, the clusters and the mobility."""
    return [words(fact) for fact in document.findall(".//header/ul/li")[-3:]]


FIXED_PHASE = "LoS phase fixed (0 at each AP's first antenna)"
NO_CLUSTERS = "clusters none (every AP serves every UE)"
STILL = "UEs stand still"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "wanted"),
    [
        ({}, FIXED_PHASE),
        (
            {"channel.los_phase": "geometric", "channel.carrier_hz": 3.5e9},
            "LoS phase geometric (follows the distance at 3.5 GHz)",
        ),
        ({"channel.los_phase": "unknown"}, "LoS phase unknown (new in each block)"),
        ({"channel.fading": "rayleigh", "channel.los_phase": "unknown"}, "LoS none"),
        ({"channel.generator": "textbook"}, "LoS none"),
        ({}, NO_CLUSTERS),
        ({"clusters.aps_per_ue": 1}, "clusters each UE's strongest AP"),
        (
            {"clusters.aps_per_ue": 3},
            "clusters each UE's 3 strongest APs (at block 0 every AP serves every UE)",
        ),
        ({"clusters.within_db": 0}, "clusters the APs within 0 dB of a UE's strongest"),
        ({"clusters.serving": [[0], [1], [0, 1]]}, "clusters as listed for each AP"),
        (
            {"clusters.ues_per_ap": 1, "clusters.rule": "dcc"},
            "clusters dynamic cooperation (dcc), then each AP's strongest UE",
        ),
        ({}, STILL),
        ({"mobility.speed_mps": 0}, STILL),
        ({"mobility.every_blocks": 50, "mobility.step_m": 0}, STILL),
        ({"mobility.every_blocks": 100}, f"{STILL} (their first step would be at block 100)"),
        ({"mobility.speed_mps": 1.5}, f"{STILL} (their first step would be at block 200)"),
        ({"mobility.speed_mps": 6}, "UEs move at 6 m/s (a step every 50 blocks)"),
        (
            {"mobility.speed_mps": 6, "mobility.redesign_blocks": 100},
            "UEs move at 6 m/s (a step every 50 blocks, a redesign every 100 blocks)",
        ),
        (
            {"mobility.every_blocks": 50, "mobility.step_m": 2},
            "UEs move 2 m every 50 blocks (4,000 m/s in emulated time)",
        ),
    ],
)
def test_the_header_gives_the_los_phase_the_clusters_and_the_mobility(parse, settings, wanted):
    # A block of 200 channel uses lasts 10 µs.
    network = {"network.aps": 3, "network.ues": 2, "frame.tau_c": 200, "run.blocks": 100}
    result = analyze(Scenario.load(None, network | settings))
    assert wanted in header_facts(parse(report_html(result, [])))


COVARIANCES = {"R": np.tile(np.eye(2), (3, 2, 1, 1))}
WITH_LOS = COVARIANCES | {"g_los": np.ones((3, 2, 2))}


@pytest.mark.parametrize(
    ("arrays", "settings", "wanted"),
    [
        (COVARIANCES, {}, "LoS none"),
        (WITH_LOS, {}, "LoS phase as in the file"),
        (WITH_LOS, {"channel.fading": "rayleigh"}, "LoS none"),
        (WITH_LOS, {"channel.los_phase": "unknown"}, "LoS phase unknown (new in each block)"),
        (
            {"H": np.random.default_rng(0).normal(size=(50, 3, 2, 2)) + 1j},
            {},
            "LoS phase as in the file's samples",
        ),
        (COVARIANCES | {"serving": np.eye(3, 2)}, {}, "clusters as listed for each AP"),
    ],
)
def test_the_header_says_what_comes_from_a_file(parse, tmp_path, arrays, settings, wanted):
    np.savez(tmp_path / "site.npz", **arrays)
    result = analyze(Scenario.load(None, {"channel.file": tmp_path / "site.npz"} | settings))
    assert wanted in header_facts(parse(report_html(result, [])))


def test_results_of_earlier_releases_have_the_headers_facts(page, parse):
    assert header_facts(page()) == [FIXED_PHASE, NO_CLUSTERS, STILL]
    result = Result.load(RELEASES["0.2.0"] / "saved" / "result")
    facts = header_facts(parse(report_html(result, [])))
    assert facts == [FIXED_PHASE, "clusters each UE's 4 strongest APs", STILL]


def test_the_ues_stand_still_in_a_run_that_stopped_before_their_first_step(page, keys):
    keys["scenario"]["run"]["blocks"] = 1000
    keys["scenario"]["mobility"]["every_blocks"] = 100
    assert header_facts(page())[-1].startswith("UEs move 1 m every 100 blocks")
    keys["partial"] = True
    assert header_facts(page())[-1] == f"{STILL} (their first step would be at block 100)"


@pytest.mark.parametrize("table", [None, [1], {"every_blocks": "<b>", "aps_per_ue": [2]}])
def test_damaged_settings_do_not_stop_the_header(page, keys, table):
    keys["scenario"] |= {"clusters": table, "mobility": table}
    assert header_facts(page())[0] == FIXED_PHASE


def test_what_a_result_lacks_gets_no_card(parse):
    document = parse(report_html(analyze(small()), []))
    cards = [card.get("id") for card in document.iter("section")]
    assert cards == ["efficiency", "load", "scenario"]


def test_links_that_miss_no_block_have_no_chart_of_missed_blocks(page, keys):
    for link in keys["fronthaul"]["links"]["uplink"]:
        link |= {"on_time": 12, "late": 0, "lost": 0}
    document = page()
    assert chart(document, "Uplink blocks missed, by path") is None
    assert chart(document, "Downlink blocks missed, by path") is not None
    assert "In all: 36 on time, 0 late, 0 lost." in section(document, "links")
