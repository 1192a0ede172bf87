"""What release 0.1.0 wrote to disk or to the wire opens whole."""

import hashlib
import json
import shutil
import tomllib

import pytest

from deploy import Result, Scenario, read_capture
from protocol.codec import encode
from protocol.messages import decode
from tests.support import FORMATS, RELEASE, cellfree

MESSAGES = json.loads((RELEASE / "wire.json").read_text())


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


def test_no_sample_has_been_edited():
    for line in (FORMATS.parent / "frozen.sha256").read_text().splitlines():
        digest, name = line.split()
        assert hashlib.sha256((FORMATS.parent / name).read_bytes()).hexdigest() == digest, name


def test_the_scenario():
    path = FORMATS / "scenario-v1.toml"
    assert_holds(Scenario.load(path).model_dump(), tomllib.loads(path.read_text()))


def test_the_result_and_its_tables(tmp_path):
    folder = shutil.copytree(FORMATS / "result-v1", tmp_path / "result")
    result = Result.load(folder)
    assert_holds(json.loads(result.to_json()), json.loads((folder / "result.json").read_text()))
    assert "Fronthaul load" in str(result)
    assert cellfree("report", folder).returncode == 0
    for name, columns in json.loads((RELEASE / "columns.json").read_text()).items():
        header = (folder / name).read_text("utf-8-sig").splitlines()[0]
        assert header.split(",")[: len(columns)] == columns


def test_the_capture():
    capture = read_capture(FORMATS / "capture-v1.cap")
    soft = [record.arrays()["symbols"] for record in capture if record.type == "soft_estimates"]
    stored = json.loads((FORMATS / "result-v1" / "result.json").read_text())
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


@pytest.mark.parametrize("name", MESSAGES)
def test_each_message_is_read_and_written_as_it_was(name):
    frames = list(map(bytes.fromhex, MESSAGES[name]))
    message = decode(frames)
    assert (message.type, list(map(bytes, encode(message)))) == (name, frames)
