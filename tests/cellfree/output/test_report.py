"""What the report says and draws. Marks are read back through the labels of their own axes."""

import math
import re
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellfree import Result, analyze
from cellfree.output.event_file import LoggedEvent, read_events
from cellfree.output.report.network_map import link_segments
from cellfree.output.report.page import report_html
from tests.support import small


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
    document, part, title = page(), keys[name], name.capitalize()
    by_ue = chart(document, f"{title} SE by UE")
    assert heights(by_ue, "bar")[1::2] == close(part["se_predicted"])
    assert heights(by_ue, "other")[1::2] == close(part["se_constellation"])
    assert heights(by_ue, "dot") == close(part["se_measured"])
    tops = np.add(part["se_measured"], 2 * np.array(part["se_error"]))
    assert heights(by_ue, "whisker")[1::6] == close(tops)
    means = [np.mean(epoch[name]["se_measured"]) for epoch in keys["epochs"]]
    assert heights(chart(document, f"{title} SE by epoch"), "dot") == close(means)

    by_ap, unit = chart(document, f"{title} payload by link"), 1e9 if name == "uplink" else 1e6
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
    ue, ap = tuple(numbers[:2]), tuple(numbers[2:])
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
    document, up, down = parse(report_html(result, [])), result.uplink, result.downlink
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
    assert line in section(document, "power")
