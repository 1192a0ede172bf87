"""`run`, `analyze` and `init` as a user types them."""

import json
import os
import re
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from cellfree import CaptureError, InputError, Result, Testbed, analyze, read_capture
from cellfree.cli import app
from pytest_cellfree import SMALL_NETWORK
from tests.support import CELLFREE, SIMULATED, as_flags, cellfree, small

SMALL = as_flags(SMALL_NETWORK)


def test_run_prints_json_alone_and_saves_the_same(tmp_path):
    finished = cellfree("run", *SMALL, "--json", "--out", tmp_path)
    assert (finished.returncode, finished.stderr) == (0, "")
    result = json.loads(finished.stdout, parse_constant=pytest.fail)
    assert result == json.loads((tmp_path / "result.json").read_text())
    assert (result["format_version"], result["partial"]) == (1, False)
    assert result["scenario"]["downlink"]["power"] == "per_ap"
    assert result["uplink"]["blocks"] == result["downlink"]["blocks"] == 200
    assert min(result["timing"].values()) > 0
    for name in ("hello", "statistics", "equalizer", "soft_estimates", "dl_symbols"):
        traffic = result["fronthaul"]["messages"][name]
        assert traffic["wire_bytes"] > traffic["payload_bytes"]
    events = [json.loads(line) for line in (tmp_path / "events.jsonl").read_text().splitlines()]
    assert len({event["pid"] for event in events if event["event"] == "ap_joined"}) == 4
    assert [event["epoch"] for event in events if event["event"] == "epoch_started"] == [1]


def test_a_lost_ap_is_status_0_with_a_warning_and_too_few_is_status_1():
    kill = ["--set", 'faults=[{action="kill", ap=1, block=20}]']
    finished = cellfree("run", *SMALL, *kill)
    assert finished.returncode == 0
    assert "Warning: AP 1 was lost at block 20 (killed by SIGKILL)" in finished.stdout
    finished = cellfree("run", *SMALL, *kill, *as_flags(SIMULATED | {"run.min_aps": 4}))
    assert finished.returncode == 1
    assert "Partial result" in finished.stdout


def test_init_then_analyze_and_nothing_is_overwritten_unasked(tmp_path):
    assert cellfree("init", cwd=tmp_path).returncode == 0
    assert cellfree("analyze", "scenario.toml", "--out", "o", cwd=tmp_path).returncode == 0
    before = (tmp_path / "o" / "result.json").read_bytes()
    for command in (["init"], ["run", "--out", "o"], ["run", "--capture", "scenario.toml"]):
        finished = cellfree(*command, cwd=tmp_path)
        assert finished.returncode == 2
        assert "--overwrite" in finished.stderr
    assert (tmp_path / "o" / "result.json").read_bytes() == before
    cellfree("analyze", "--set", "seed=2", "--out", "o", "--overwrite", cwd=tmp_path, check=True)
    assert (tmp_path / "o" / "result.json").read_bytes() != before


@pytest.mark.parametrize(
    ("covariance", "words"),
    [
        (np.full((2, 2, 1, 1), np.nan), "NaN"),
        (np.ones((2, 2, 1, 3)), "not square"),
        (np.tile([[1.0, 2], [2, 1]], (2, 2, 1, 1)), "semidefinite"),
        (np.tile([[1.0, 0.5], [0, 1]], (2, 2, 1, 1)), "Hermitian"),
    ],
    ids=["nan", "shape", "indefinite", "asymmetric"],
)
def test_a_bad_file_is_exit_2_and_one_line_with_nothing_made(tmp_path, covariance, words):
    np.savez(tmp_path / "bad.npz", R=covariance)
    finished = cellfree("run", "--set", "channel.file=bad.npz", "--out", "o", cwd=tmp_path)
    assert (finished.returncode, finished.stdout) == (2, "")
    [line] = finished.stderr.splitlines()
    assert "bad.npz" in line
    assert words in line
    assert not (tmp_path / "o").exists()


def test_too_few_open_files_is_refused_with_the_remedy():
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100))

    finished = cellfree("run", preexec_fn=limit)
    assert finished.returncode == 2
    assert "ulimit -n" in finished.stderr


def test_a_capture_that_cannot_grow_ends_the_run_with_a_clear_error(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))

    options = ["--capture", tmp_path / "big.cap", "--capture-payloads"]
    finished = cellfree("run", *SMALL, *options, preexec_fn=limit)
    assert finished.returncode == 1
    assert "cannot write" in finished.stderr
    assert "Traceback" not in finished.stderr


def test_help_loads_no_numerical_or_plotting_library():
    command = [sys.executable, "-X", "importtime", "-m", "cellfree", "--help"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {
        line.split("|")[-1].strip().partition(".")[0] for line in finished.stderr.splitlines()
    }
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "matplotlib", "h5py", "zmq", "pydantic", "jinja2"}
    assert "analyze" in finished.stdout


def test_a_capture_replaces_nothing_but_a_capture(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "notes.txt").write_text("my notes")
    for capture in ("pipe", "notes.txt", "o/result.json"):
        finished = cellfree("run", "--capture", capture, "--out", "o", "--overwrite", cwd=tmp_path)
        assert finished.returncode == 2
    assert (tmp_path / "pipe").is_fifo()


def test_a_full_standard_output_is_one_line():
    with Path("/dev/full").open("w") as full:
        finished = subprocess.run([*CELLFREE, "analyze"], stdout=full, stderr=subprocess.PIPE)
    assert finished.returncode == 1
    assert finished.stderr == b"Error: cannot write the output: No space left on device.\n"


def test_a_ctrl_c_while_python_exits_prints_no_traceback(tmp_path):
    (tmp_path / "late.py").write_text(
        "import signal, threading\n"
        "main = threading.main_thread()\n"
        "def press(): main.join(); signal.pthread_kill(main.ident, signal.SIGINT)\n"
        "threading.Thread(target=press).start()\n"
        "signal.raise_signal(signal.SIGINT)\n"
    )
    finished = cellfree("analyze", "--set", "processing.scheme=late:X", cwd=tmp_path)
    assert (finished.returncode, finished.stderr) == (1, "Error: interrupted by SIGINT.\n")


def test_a_signal_inside_a_plugin_is_not_blamed_on_it(tmp_path):
    (tmp_path / "slow.py").write_text("import signal; signal.raise_signal(signal.SIGTERM)")
    finished = cellfree("analyze", "--set", "processing.scheme=slow:X", cwd=tmp_path)
    assert (finished.returncode, finished.stderr) == (1, "Error: interrupted by SIGTERM.\n")


@pytest.mark.parametrize(
    "words",
    [
        *("run", "run --out", "run --capture", "run --key", "run --allow a --allow", "init"),
        *("analyze --out", "sweep --out", "tradeoff --out", "reproduce fig1 --out", "report"),
        *("inspect", "inspect a --svg", "ap --cpu-key", "keygen a"),
    ],
)
def test_an_empty_path_is_refused_by_name(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    finished = CliRunner().invoke(app, [*words.split(), ""])
    option = last if "--" in (last := words.split()[-1]) else ""
    assert finished.exit_code == 2
    assert re.search(f"{option}'.*: it is an empty path", finished.output)


def test_the_library_refuses_an_empty_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("out", "capture", "key", "allow"):
        with pytest.raises(InputError, match=f"{name} is an empty path"):
            Testbed(small(), **{name: ""})
    for function in (analyze, Result.load, read_capture, lambda out: analyze(small(), out=out)):
        with pytest.raises((InputError, CaptureError), match="is an empty path"):
            function("")
    assert list(tmp_path.iterdir()) == []
