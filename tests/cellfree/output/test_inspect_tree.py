"""`cellfree inspect` on a capture with relays and a hub."""

import json
import re
from contextlib import closing
from xml.etree import ElementTree

import msgpack
import pytest

from cellfree import Result, read_capture
from cellfree.output.inspection import selection
from protocol.capture import CaptureWriter
from protocol.messages import is_data

SVG = "{http://www.w3.org/2000/svg}"
NAMES = {None: "CPU", 0: "AP 0", 1: "AP 1", 2: "AP 2", 3: "AP 3", 4: "hub 4"}


@pytest.fixture
def inspect(command, relayed):
    return lambda *flags: command("inspect", relayed / "run.cap", *flags).stdout


def sender_and_receiver(message):
    ends = [NAMES[message["ap"]], NAMES[message["parent"]]]
    return ends if message["direction"] == "ap_to_cpu" else ends[::-1]


@pytest.mark.parametrize(
    ("flags", "ends"),
    [
        ("--epoch 1", {(0, 4), (1, 0), (2, 4), (3, None), (4, None)}),
        ("--epoch 2", {(0, None), (1, 0), (2, None), (3, None)}),
        ("--ap 0", {(0, 4), (0, None), (1, 0)}),
        ("--link 0", {(0, 4), (0, None)}),
        ("--ap 4 --link 2 --link 3", {(2, 4)}),
    ],
)
def test_filters_choose_links(inspect, flags, ends):
    flags = [*flags.split(), "--type", "soft_estimates"]
    messages = json.loads(inspect(*flags, "--json"))["messages"]
    assert {(message["ap"], message["parent"]) for message in messages} == ends
    columns = {tuple(line.split()[3:5]) for line in inspect(*flags).splitlines()[1:]}
    assert columns == {(str(ap), "CPU" if parent is None else str(parent)) for ap, parent in ends}


def test_each_links_data_adds_up_to_the_meter(inspect, relayed):
    metered = [row.model_dump() for row in Result.load(relayed).fronthaul.by_ap]
    for link in range(5):
        totals = json.loads(inspect("--summary", "--json", "--link", link))["totals"]
        data = [row | {"ap": link} for row in totals if is_data(row["type"])]
        expected = [row for row in metered if row["ap"] == link and is_data(row["type"])]
        assert len(data) == 6 and sorted(data, key=lambda row: row["type"]) == expected


def test_the_summary_names_hubs_and_both_ends(inspect, relayed):
    summary = json.loads(inspect("--summary", "--json"))
    assert (summary["aps"], summary["hubs"]) == ([0, 1, 2, 3], [4])
    records = read_capture(relayed / "run.cap")
    sizes = [r.wire_bytes for r in records if (r.ap, r.parent, r.direction) == (2, 4, "cpu_to_ap")]
    assert re.search(rf"\nhub 4 +AP 2 +{len(sizes)} +\S+ +{sum(sizes):,}\n", inspect("--summary"))


def test_arrows_run_from_sender_to_receiver(inspect, tmp_path):
    messages = json.loads(inspect("--epoch", 1, "--json"))["messages"]
    heading, *lines = inspect("--epoch", 1, "--diagram", "--svg", tmp_path / "a.svg").splitlines()
    assert re.findall(r"\w+ \d", heading) == ["AP 3", "hub 4", "AP 0", "AP 1", "AP 2"]
    picture = ElementTree.parse(tmp_path / "a.svg")
    lifeline_xs = {text.text: float(text.get("x")) for text in picture.findall(f"{SVG}text")}
    shafts = picture.findall(f".//{SVG}path[@class='shaft']")
    for message, line, shaft in zip(messages, lines, shafts, strict=True):
        names = sender_and_receiver(message)
        arrow = re.search(r"\|<[^|]*\||\|[^|]*>\|", line)
        ends = [arrow.start(), arrow.end() - 1][:: 1 if ">" in line else -1]
        assert ends == [heading.index(name) + 1 for name in names]
        drawn = [float(x) for x in re.findall(r"[ML](\S+) ", shaft.get("d"))]
        assert drawn == pytest.approx([lifeline_xs[name] for name in names], abs=0.1)


def test_adaptive_arrays_are_described_and_decoded(inspect, relayed):
    widths = [width for width in Result.load(relayed).network.widths[1] if width]
    line = inspect("--link", 1, "--type", "soft_estimates", "--limit", 1)
    assert f"]@{widths}".replace(" ", "") in line and "covariance=hermitian[" in line
    assert "children=[0,2]" in inspect("--link", 4, "--type", "equalizer")
    for record in read_capture(relayed / "run.cap"):
        shapes = {name: list(array.shape) for name, array in record.arrays().items()}
        assert shapes == {k: v["shape"] for k, v in record.header.items() if isinstance(v, dict)}


def stripe(path, times):
    """Node n + 1 answers node n at each of these times."""
    with closing(CaptureWriter(path, payloads=False)) as writer:
        writer.write(0, "cpu_to_ap", [msgpack.packb({"type": "listen", "ap": 0})], 9)
        for node, time_s in enumerate(times):
            header = {"type": "dl_ack", "ap": node + 1, "parent": node}
            writer.write(time_s, "ap_to_cpu", [msgpack.packb(header)], 9)
    return path


def test_records_that_reached_the_file_late_are_shown_in_order(command, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "_LOOK_AHEAD", 3)
    path = stripe(tmp_path / "a.cap", [2, 3, 4, 1, 6, 8, 5, 7])
    for flags, count in ([], 9), (["--limit", 3], 3):
        messages = json.loads(command("inspect", path, "--json", *flags).stdout)["messages"]
        assert [message["time_s"] for message in messages] == list(range(count))
    assert json.loads(command("inspect", path, "--json", "--summary").stdout)["duration_s"] == 8


def test_many_nodes_share_two_lifelines_and_each_row_names_its_ends(command, tmp_path):
    lines = command("inspect", stripe(tmp_path / "a.cap", range(1, 41)), "--diagram").stdout
    assert lines.split()[:4] == ["time_s", "CPU", "parent", "child"]
    assert lines.endswith("|<------|  AP 40 to AP 39\n")
