"""Trees, hubs and widths on the screen, in the report, in the tables and in result.mat."""

import csv
import json
import re
import shutil

import numpy as np
import pytest
from scipy.io import loadmat

from cellfree import InputError, Result, Scenario, analyze
from cellfree.output.folder import rebuild
from cellfree.output.report.page import report_html
from cellfree.output.wording import si
from tests.support import small

# Raw samples pile up: AP 0 hangs on hub 4, 1 on 0, and 2 on the hub, which stands at (200, 50).
PILED = {
    "network.aps": 4,
    "network.ap_positions": [[200, 100], [230, 140], [200, 0], [0, 80]],
    "topology.parents": [4, 0, 4, -1, -1],
    "topology.cpu_position": [0, 50],
    "processing.scheme": "centralized_mmse",
}
ADAPTIVE = {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 4e8}


def flat(text):
    return " ".join(str(text).split())


def cables(document):
    """Each cable's path, by the first line of its tooltip."""
    groups = [g for g in document.iter("g") if [part.tag for part in g] == ["title", "path"]]
    return {"".join(title.itertext()).splitlines()[0]: path for title, path in groups}


@pytest.mark.parametrize(
    ("keys", "ending"),
    [
        ({}, "complex64"),
        ({"topology.shape": "tree"}, "tree; complex64"),
        ({"topology.shape": "stripes", "topology.branches": 2}, "2 stripes; complex64"),
        ({"topology.hubs": 2}, "star with 2 hubs; complex64"),
        (PILED, "tree of 2 branches with 1 hub; complex64"),
        ({"topology.hub_at_cpu": True}, "star into a hub; complex64"),
        (
            {"topology.shape": "stripes", "topology.branches": 2, "topology.hub_at_cpu": True},
            "2 stripes into a hub; complex64",
        ),
        (
            {"processing.scheme": "p_mmse", "fronthaul.transform": "klt"}
            | {"fronthaul.pilot_format": "scaled8"},
            "complex64, klt, scaled8 pilots",
        ),
        (
            {"processing.scheme": "sequential_mmse", "fronthaul.covariance_format": "factor16"},
            "complex64, factor16 covariances",
        ),
        (
            ADAPTIVE
            | {"fronthaul.downlink_format": "adaptive", "fronthaul.downlink_link_budget_bps": 2e8},
            "adaptive within 400 Mbit/s in all, downlink adaptive within 200 Mbit/s a link",
        ),
        ({"fronthaul.downlink_format": "bfp4"}, "complex64, downlink bfp4"),
        (
            ADAPTIVE | {"fronthaul.link_budget_bps": 2e8},
            "adaptive within 400 Mbit/s in all and 200 Mbit/s a link, downlink bfp9",
        ),
    ],
)
def test_the_headline_names_what_is_not_plain(keys, ending):
    assert f"estimator; {ending} SE in" in flat(analyze(small(keys)))


def test_the_screen_gives_the_load_at_the_cpu_and_the_cable():
    result = analyze(small(PILED | {"run.direction": "uplink"}))
    one_ap = result.fronthaul.uplink.per_ap[1].payload_bps
    for label, aps in ("all links", 8), ("at the CPU", 4), ("busiest link, mean", 3):
        assert f"{label} {si(aps * one_ap, 'bit/s')}" in flat(result)
    assert "Cable: 380 m in 5 links, 3 on the longest path." in flat(result)


@pytest.mark.parametrize(
    ("keys", "wanted"),
    [
        ({"processing.scheme": "obe"}, "{} streams on the links"),
        ({"processing.scheme": "obe", "clusters.aps_per_ue": 1}, "{} streams on the links"),
        ({}, "4 APs' samples"),
    ],
)
def test_one_line_counts_what_got_bits(keys, wanted):
    result = analyze(small(PILED | ADAPTIVE | keys))
    s0, s1, s2, s3 = map(set, result.network.serving)
    wanted = wanted.format(sum(map(len, [s0 | s1, s1, s2, s3, s0 | s1 | s2])))
    assert f"{np.count_nonzero(result.network.widths)} of the {wanted} have" in flat(result)


def test_cables_join_their_nodes_and_are_as_wide_as_their_load(parse):
    document = parse(report_html(analyze(small(PILED)), []))
    drawn = cables(document)
    ends = "AP 1 to AP 0", "AP 0 to hub 4", "hub 4 to the CPU", "AP 2 to hub 4", "AP 3 to the CPU"
    paths = [drawn.pop(f"Cable from {pair}") for pair in ends]
    widths = np.array([path.get("stroke-width") for path in paths], float)
    assert not drawn and widths / widths[0] == pytest.approx([1, 2, 3, 1, 1], abs=0.01)
    pixels = np.array([re.findall(r"[\d.]+", path.get("d")) for path in paths], float)
    steps = (pixels[:, 2:] - pixels[:, :2]) * [1, -1]
    expected = np.array([[-30, -40], [0, -50], [-200, 0], [0, 50], [0, -30]])
    assert steps * 200 / -steps[2, 0] == pytest.approx(expected, abs=0.3)
    assert pixels[:2, 2:].tolist() == pixels[1:3, :2].tolist()
    raw = re.findall(r"raw samples of one AP, (\S+ \S+/s)", "".join(document.itertext()))[0]
    assert f"AP 1 to AP 0: mean {raw}" in "".join(document.itertext())


def test_a_cable_with_no_load_is_set_apart(parse):
    keys = {"network.aps": 6, "network.ues": 2, "clusters.aps_per_ue": 1}
    result = analyze(small(keys))
    drawn = cables(parse(report_html(result, [])))
    idle = ["idle" in drawn[f"Cable from AP {ap} to the CPU"].get("class") for ap in range(6)]
    assert any(idle) and idle == [not ues for ues in result.network.serving]


def test_without_positions_the_tree_is_sketched(parse, tmp_path):
    np.savez(tmp_path / "r.npz", R=np.tile(np.eye(2), (4, 2, 1, 1)))
    keys = {"channel.file": tmp_path / "r.npz", "topology.parents": PILED["topology.parents"]}
    result = analyze(Scenario.load(None, keys))
    paths = cables(parse(report_html(result, []))).values()
    pixels = np.array([re.findall(r"[\d.]+", path.get("d")) for path in paths], float)
    assert len(np.unique(pixels[:, :2], axis=0)) == 5
    assert np.ptp(pixels[:, 0] - pixels[:, 2]) < 0.3 < pixels[0, 0] - pixels[0, 2]
    assert "Cable: 5 links, 3 on the longest path." in str(result)


def test_a_lost_hub_is_named_with_the_nodes_that_moved(relayed, parse):
    document = parse((relayed / "report.html").read_text(encoding="utf-8"))
    text = flat("".join(document.itertext()))
    assert "hub 4; reason: killed by SIGKILL" in text and "AP 4" not in text
    assert "moved: AP 0 to the CPU, AP 2 to the CPU" in text
    assert len(document.findall(".//path[@class='hub gone']")) == 1
    assert "covariances offered, going up" in str(Result.load(relayed))


def test_the_tables_and_the_mat_file_have_the_hub(relayed):
    def column(table, name):
        with (relayed / f"{table}.csv").open(encoding="utf-8-sig") as file:
            return [row[name] for row in csv.DictReader(file) if row["direction"] == "uplink"]

    result = Result.load(relayed)
    for name in ("cpu_bps", "busiest_link_bps"):
        assert column("summary", name) == [repr(getattr(result.fronthaul.uplink, name))]
    assert column("summary", "cable_m") == [repr(result.network.cable_m)]
    assert column("load", "parent") == ["4", "0", "4", "-1", "-1"]
    assert column("load", "is_hub") == ["false"] * 4 + ["true"]
    assert column("links", "ap") == list("01234")
    assert list(dict.fromkeys(column("epochs", "hub_count"))) == ["1", "0"]
    mat = loadmat(relayed / "result.mat")
    network = mat["network"][0, 0]
    assert network["widths"].tolist() == result.network.widths
    assert network["cpu_position"].shape == network["hub_positions"].shape == (1, 2)
    np.testing.assert_equal(mat["epochs"]["parents"].flat[1].ravel(), [-1, 0, -1, -1, np.nan])


@pytest.mark.parametrize("key", ["hub_positions", "widths"])
def test_a_result_that_lacks_the_hubs_row_is_refused(relayed, tmp_path, key):
    folder = shutil.copytree(relayed, tmp_path / "copy")
    assert rebuild(folder)
    keys = json.loads((folder / "result.json").read_text())
    keys["network"][key].pop()
    (folder / "result.json").write_text(json.dumps(keys))
    with pytest.raises(InputError, match=rf"damaged at 'network\.{key}'"):
        rebuild(folder)
