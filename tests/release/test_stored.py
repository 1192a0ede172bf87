"""What a release wrote to disk or to the wire opens whole."""

import hashlib
import json
import shutil
import tomllib
from pathlib import Path

import pytest

from deploy import Result, Scenario, read_capture
from protocol.codec import encode
from protocol.messages import decode
from tests.support import FORMATS, RELEASES, cellfree

SAVED = RELEASES["0.2.0"] / "saved"
MESSAGES = {
    (release, name): frames
    for release, folder in RELEASES.items()
    for name, frames in json.loads((folder / "wire.json").read_text()).items()
}
BUDGETS = ["--over", "fronthaul.total_budget_bps=2e9,4e9", "--layouts", 2]
STUDIES = {
    "sweep": ["--over", "topology.branches=1,2", *BUDGETS],
    "tradeoff": [
        *("--by", "analyze", "--set", "clusters.aps_per_ue=unset"),
        *("--over", "processing.scheme=obe,team_mmse", *BUDGETS),
    ],
}
"""The flags with which the studies in SAVED were made."""


def assert_holds(now, then):
    """Every stored value is there. Keys may have been added."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == then


def assert_columns_kept(table, columns):
    header = table.read_text("utf-8-sig").splitlines()[0]
    assert header.split(",")[: len(columns)] == columns


def released_columns(release, folder):
    """The columns of the tables in this folder, by file name."""
    tables = json.loads((RELEASES[release] / "columns.json").read_text())
    return {Path(path).name: kept for path, kept in tables.items() if Path(path).match(folder)}


def uplinks(journal_lines):
    """Each point's uplink, in an order that does not depend on which was finished first."""
    points = sorted(map(json.loads, journal_lines), key=lambda p: (str(p["setting"]), p["layout"]))
    return [point["uplink"] for point in points]


def test_no_sample_has_been_edited():
    for line in (FORMATS.parent / "frozen.sha256").read_text().splitlines():
        digest, name = line.split()
        assert hashlib.sha256((FORMATS.parent / name).read_bytes()).hexdigest() == digest, name


@pytest.mark.parametrize("path", [FORMATS / "scenario-v1.toml", SAVED / "scenario.toml"])
def test_the_scenario(path):
    assert_holds(Scenario.load(path).model_dump(), tomllib.loads(path.read_text()))


@pytest.mark.parametrize(
    ("stored", "tables"),
    [
        (FORMATS / "result-v1", released_columns("0.1.0", "*")),
        (SAVED / "result", released_columns("0.2.0", "result/*")),
    ],
    ids=RELEASES,
)
def test_the_result_and_its_tables(tmp_path, stored, tables):
    folder = shutil.copytree(stored, tmp_path / "result")
    result = Result.load(folder)
    assert_holds(json.loads(result.to_json()), json.loads((folder / "result.json").read_text()))
    assert "Fronthaul load" in str(result)
    assert cellfree("report", folder).returncode == 0
    for name, columns in tables.items():
        assert_columns_kept(folder / name, columns)


@pytest.mark.parametrize(
    ("path", "result"),
    [(FORMATS / "capture-v1.cap", FORMATS / "result-v1"), (SAVED / "run.cap", SAVED / "result")],
    ids=RELEASES,
)
def test_the_capture(path, result):
    capture = read_capture(path)
    soft = [record.arrays()["symbols"] for record in capture if record.type == "soft_estimates"]
    stored = json.loads((result / "result.json").read_text())
    assert len(soft) == stored["fronthaul"]["messages"]["soft_estimates"]["count"]
    assert (capture.version, capture.has_payloads, capture.truncated) == (1, True, False)
    fields = (
        "index time_s direction type ap header frame_bytes payload_bytes wire_bytes note frames"
    )
    assert set(fields.split()) <= set(dir(next(iter(capture))))


def test_the_sweep_resumes_and_its_missing_points_come_out_as_they_did(tmp_path):
    header, *points = (FORMATS / "sweep-v1" / "sweep.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "sweep.jsonl").write_text("".join([header, *points[:2]]))
    flags = ["--set", "network.aps=3", "--set", "network.ues=2", "--layouts", 2, "--json"]
    axes = ["--over", "frame.tau_p=1,200", "--over", "processing.scheme=obe,mr"]
    done = cellfree("sweep", *flags, *axes, "--out", tmp_path)
    assert "Resuming" in done.stderr
    stored = json.loads((FORMATS / "sweep-v1" / "sweep.json").read_text())
    for now, then in zip(json.loads(done.stdout)["points"], stored["points"], strict=True):
        assert (now["error"] is None) == (then["error"] is None)
        for name in () if then["error"] else ("uplink", "downlink"):
            assert now[name]["se_predicted"] == pytest.approx(then[name]["se_predicted"], rel=1e-9)
            assert now[name]["payload_bps"] == then[name]["payload_bps"]


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_with_a_tree_and_a_budget_resumes(tmp_path, study):
    header, *points = (SAVED / study / "sweep.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "sweep.jsonl").write_text("".join([header, *points[:-2]]))
    done = cellfree(study, SAVED / "scenario.toml", *STUDIES[study], "--out", tmp_path)
    assert "Resuming" in done.stderr
    resumed = (tmp_path / "sweep.jsonl").read_text().splitlines()[1:]
    # The missing points get the corrected prediction for a tree, as those of a new study do.
    cellfree(study, SAVED / "scenario.toml", *STUDIES[study], "--out", tmp_path / "new")
    anew = (tmp_path / "new" / "sweep.jsonl").read_text().splitlines()[1:]
    kept = list(uplinks(points[:-2]))
    for now, then, new in zip(uplinks(resumed), uplinks(points), uplinks(anew), strict=True):
        assert now["se_predicted"] == (then if then in kept else new)["se_predicted"]
        assert now["payload_bps"] == then["payload_bps"]
    for name, columns in released_columns("0.2.0", f"{study}/*").items():
        assert_columns_kept(tmp_path / name, columns)


@pytest.mark.parametrize(("release", "name"), MESSAGES)
def test_each_message_is_read_and_written_as_it_was(release, name):
    frames = list(map(bytes.fromhex, MESSAGES[release, name]))
    message = decode(frames)
    assert (message.type, list(map(bytes, encode(message)))) == (name.split()[0], frames)
