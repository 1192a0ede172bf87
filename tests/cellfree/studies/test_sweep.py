import csv
import json
import os
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

from cellfree import analyze
from tests.cellfree.studies.gate import TINY
from tests.release.test_stored import assert_holds
from tests.support import FORMATS, REFERENCE, cellfree, forked_cellfree, small

SAMPLE = FORMATS / "sweep-v1"
SAMPLE_FLAGS = [
    *("--set", "network.aps=3", "--set", "network.ues=2", "--layouts", "2"),
    *("--over", "frame.tau_p=1,200", "--over", "processing.scheme=obe,mr"),
]


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def interval(values):
    low, high = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    return pytest.approx({"mean": np.mean(values), "ci95": (high - low) / 2})


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    axes = ["--over", "network.ues=2,3", "--over", "processing.scheme=mr,obe"]
    flags = [*TINY, "--set", "seed=7", "--layouts", 3, "--json", "--out", folder]
    done = cellfree("sweep", *axes, *flags)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout), folder


def uplink_se(ues, scheme):
    """Shape (layouts, UEs), straight from `analyze`."""
    keys = {"network.ues": ues, "processing.scheme": scheme}
    return np.array([analyze(small(keys | {"seed": s})).uplink.se_predicted for s in (7, 8, 9)])


def test_every_setting_meets_the_same_seeds(swept):
    result, folder = swept
    assert result == json.loads((folder / "sweep.json").read_text())
    expected = [uplink_se(ues, scheme) for ues in (2, 3) for scheme in ("mr", "obe")]
    rows = [row for setting in expected for row in setting]
    for point, row in zip(result["points"], rows, strict=True):
        assert point["uplink"]["se_predicted"] == pytest.approx(row)
    cells = [row for row in table(folder / "sweep-ues.csv") if row["direction"] == "uplink"]
    assert [float(row["se_predicted"]) for row in cells] == pytest.approx(np.concatenate(rows))


def test_summary_takes_a_layout_as_a_sample(swept):
    result, folder = swept
    mr = uplink_se(3, "mr")
    obe = uplink_se(3, "obe")
    summary = result["summary"][-2]
    row = table(folder / "sweep-summary.csv")[-2]
    assert summary["setting"] == {"network.ues": 3, "processing.scheme": "obe"}
    assert summary["se_predicted"] == interval(obe.mean(axis=1))
    assert summary["se_worst_ue"] == interval(obe.min(axis=1))
    assert summary["se_change"] == interval((obe - mr).mean(axis=1))
    assert float(row["se_change_ci95"]) == summary["se_change"]["ci95"]
    assert len(table(folder / "sweep-points.csv")) == 2 * 2 * 3 * 2


def test_plot_has_a_colour_for_each_scheme(swept):
    pixels = (imread(swept[1] / "sweep.png")[..., :3] * 255).round()
    for colour in ((0x1F, 0x77, 0xB4), (0xFF, 0x7F, 0x0E)):
        assert (pixels == colour).all(axis=-1).sum() > 1000


def test_runs_measure_what_run_measures():
    flags = [*TINY, "--set", "network.ues=2", "--set", "run.modulation=qpsk", "--json"]
    done = cellfree("sweep", "--by", "run", "--over", "frame.pilots=[0,0],[0,1]", *flags)
    good, bad = json.loads(done.stdout)["points"]
    alone = json.loads(cellfree("run", *flags).stdout)
    for name in ("se_measured", "ber"):
        assert good["downlink"][name] == pytest.approx(alone["downlink"][name], rel=1e-5)
    assert good["uplink"]["payload_bps"] == pytest.approx(
        alone["fronthaul"]["uplink"]["payload_bps"]
    )
    assert "frame.pilots holds 1" in bad["error"]
    assert done.returncode == 1
    assert "1 of 2 points failed" in done.stderr


def test_a_downlinks_total_has_its_pilots_and_its_busiest_ap_the_heavier_way():
    # 3 APs of 2 antennas, 8 bytes a sample, 10 µs a block: 150 pilots up, and 50 samples down.
    keys = ["network.aps=3", "network.antennas=2", "network.ues=2", "frame.tau_p=150"]
    keys += ["processing.scheme=centralized_mmse", "run.blocks=20", "run.direction=downlink"]
    keys += ["run.backend=simulated"]
    flags = [word for key in keys for word in ("--set", key)]
    (point,) = json.loads(cellfree("sweep", "--by", "run", "--json", *flags).stdout)["points"]
    load = point["downlink"]
    assert (load["payload_bps"], load["busiest_ap_bps"]) == pytest.approx((7.68e9, 1.92e9))
    assert 1 < load["wire_bps"] / 7.68e9 < 1.05


def test_users_text_stays_text(tmp_path):
    names = ["=1+1.mat", "$^$ [bold]é日.mat"]
    for name in names:
        shutil.copy(REFERENCE / "rician_small.mat", tmp_path / name)
    axis = "channel.file=" + ",".join(names)
    done = cellfree(
        "sweep", "--over", axis, "--set=run.direction=uplink", "--out=out", cwd=tmp_path
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert all(name in done.stdout for name in names)
    cells = {row["channel.file"] for row in table(tmp_path / "out" / "sweep-points.csv")}
    assert cells == {"'=1+1.mat", names[1]}


def test_an_unknown_key_starts_nothing(tmp_path):
    done = cellfree("sweep", "--over", "network.ue=1,2", "--out", tmp_path / "out")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "Error: --over: unknown key network.ue. Did you mean network.ues?\n"
    assert not any(tmp_path.iterdir())


def test_the_stored_sample_resumes_to_the_same_files(tmp_path):
    shutil.copy(SAMPLE / "sweep.jsonl", tmp_path)
    done = cellfree("sweep", *SAMPLE_FLAGS, "--out", tmp_path)
    assert "Resuming: 4 of 8 points" in done.stderr
    for stored in SAMPLE.glob("*.csv"):
        assert_holds(table(tmp_path / stored.name), table(stored))
    now, then = (json.loads((folder / "sweep.json").read_text()) for folder in (tmp_path, SAMPLE))
    assert now.keys() == then.keys()
    assert_holds([now["summary"], now["points"]], [then["summary"], then["points"]])


def test_a_terminal_gets_a_progress_bar():
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    command = forked_cellfree("sweep", *TINY, "--layouts", "2", "--json")
    environment = os.environ | {"TERM": "xterm", "NO_COLOR": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as run:
        os.close(theirs)
        shown = b""
        while b"2/2" not in shown:
            shown += os.read(ours, 4096)
        assert json.loads(run.stdout.read())["command"] == "sweep"
    os.close(ours)
