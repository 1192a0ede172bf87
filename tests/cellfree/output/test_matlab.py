"""result.mat, as SciPy and Octave read it."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat

from cellfree import Result, analyze
from cellfree.output.matlab import mat_bytes
from tests.support import small


@pytest.fixture
def path(tmp_path, keys):
    keys["warnings"] = ["Zürich 東京", "😀 end"]
    keys["network"]["serving"] = [[0], [], [0, 1]]
    keys["uplink"]["ber"][1] = keys["unplanned_loss"] = None
    (tmp_path / "result.mat").write_bytes(mat_bytes(Result.model_validate(keys)))
    return tmp_path / "result.mat"


def test_every_key_is_a_variable_and_every_number_a_double(path, keys):
    mat = loadmat(path, simplify_cells=True)
    assert {name for name in mat if not name.startswith("__")} == {*keys, "backend", "updates"}
    assert mat["uplink"]["se_measured"].tolist() == keys["uplink"]["se_measured"]
    assert np.isnan(mat["uplink"]["ber"]).tolist() == [False, True]
    points = np.array(keys["downlink"]["constellation"]) @ [1, 1j]
    assert np.array_equal(mat["downlink"]["constellation"], points)
    assert mat["network"]["ap_positions"].tolist() == keys["network"]["ap_positions"]
    assert [epoch["first_block"] for epoch in mat["epochs"]] == [0, 8]
    by_ap = mat["fronthaul"]["by_ap"]
    assert by_ap["count"].dtype == float
    assert by_ap["type"].tolist() == [row["type"] for row in keys["fronthaul"]["by_ap"]]
    assert [text.rstrip() for text in mat["warnings"]] == ["Zürich 東京", "\\U0001f600 end"]


def test_a_single_ap_and_ue_keep_their_shapes(tmp_path):
    analyze(small({"network.aps": 1, "network.ues": 1}), out=tmp_path)
    network = loadmat(tmp_path / "result.mat")["network"][0, 0]
    assert (network["ap_positions"].shape, network["serving"].shape) == ((1, 2), (1, 1))


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not on PATH")
def test_octave_reads_it(path, keys):
    script = """r = load('result.mat');
        disp(jsonencode({r.uplink.se_measured, r.epochs(2).aps, r.network.serving, ...
            r.warnings{1}, ...
            r.fronthaul.uplink.predicted_payload_bytes_per_block, r.scenario.faults(1).action, ...
            size(r.fronthaul.links.uplink.late), isempty(r.stop_reason), r.partial}))"""
    done = subprocess.run(
        ["octave", "--no-gui", "--norc", "--no-history", "--eval", script],
        cwd=path.parent,
        capture_output=True,
        check=True,
    )
    assert json.loads(done.stdout) == [
        pytest.approx(keys["uplink"]["se_measured"]),
        [0, 1],
        [[True, False], [False, False], [True, True]],
        "Zürich 東京",
        pytest.approx(keys["fronthaul"]["uplink"]["predicted_payload_bytes_per_block"]),
        "kill",
        [3, 1],
        True,
        False,
    ]
