"""What a process can inherit: closed standard streams, and ignored signals."""

import io
import json
import subprocess
import sys

import pytest

from cellfree import Result, Testbed, analyze
from pytest_cellfree import SMALL_NETWORK
from tests.support import CELLFREE, ROOT, as_flags, small

SMALL = as_flags(SMALL_NETWORK)
NOISY = """
import os
from radio.schemes.obe import Obe

class Noisy(Obe):
    def design(self, knowledge, serving):
        os.write(1, b"noise"), os.write(2, b"noise")
        return super().design(knowledge, serving)
"""


def in_shell(script, *command, **options):
    words = ["sh", "-c", script, "sh", *command]
    return subprocess.run(words, capture_output=True, text=True, timeout=200, **options)


@pytest.mark.parametrize("closed", [">&-", "2>&-"])
def test_a_run_with_a_closed_stream_is_saved(tmp_path, closed):
    done = in_shell(f'"$@" {closed}', *CELLFREE, "run", *SMALL, "--out", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert not Result.load(tmp_path).partial


def test_an_error_stays_off_standard_output_when_standard_error_is_closed():
    done = in_shell('"$@" 2>&-', *CELLFREE, "init", ".")
    assert (done.returncode, done.stdout) == (2, "")


def test_what_a_sweep_prints_to_closed_descriptors_reaches_no_file(tmp_path):
    (tmp_path / "noisy.py").write_text(NOISY)
    flags = [*SMALL, "--set", "processing.scheme=noisy.py:Noisy", "--out", "."]
    assert in_shell('"$@" <&- >&- 2>&-', *CELLFREE, "sweep", *flags, cwd=tmp_path).returncode == 0
    _, point = map(json.loads, (tmp_path / "sweep.jsonl").read_text().splitlines())
    assert point["error"] is None


def test_the_library_works_with_every_descriptor_closed(tmp_path):
    script = (
        "import os, sys, cellfree\n"
        "from cellfree.studies.workers import run_tasks\n"
        "assert list(run_tasks(print, [(0, 'noise')])) == [(0, None)]\n"
        f"scenario = cellfree.Scenario.load(None, {SMALL_NETWORK})\n"
        "with cellfree.Testbed(scenario, out='.') as testbed:\n"
        "    assert all(os.path.samestat(os.fstat(n), os.stat(os.devnull)) for n in range(3))\n"
        "    print(testbed.run())\n"
    )
    assert in_shell('"$@" <&- >&- 2>&-', sys.executable, "-c", script, cwd=tmp_path).returncode == 0
    assert not Result.load(tmp_path).partial


@pytest.mark.parametrize("stream", [None, io.StringIO()])
def test_the_library_leaves_the_callers_streams_alone(monkeypatch, tmp_path, stream):
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    assert "uplink" in str(analyze(small(), out=tmp_path))
    with Testbed(small()) as testbed:
        assert "200 uplink blocks" in str(testbed.run())
    assert sys.stdout is sys.stderr is stream


def test_the_command_prints_to_streams_that_are_not_files():
    script = (
        "import io, sys, cellfree.cli\n"
        "sys.stdout = sys.stderr = io.StringIO()\n"
        "try: cellfree.cli.main()\n"
        "finally: print(sys.stdout.getvalue(), file=sys.__stdout__)\n"
    )
    assert b"analyze" in subprocess.check_output([sys.executable, "-c", script, "--help"])


def test_a_hangup_that_came_ignored_stays_ignored(tmp_path):
    (tmp_path / "noisy.py").write_text(NOISY + "import signal; signal.raise_signal(signal.SIGHUP)")
    command = [*CELLFREE, "analyze", *SMALL, "--set", "processing.scheme=noisy.py:Noisy"]
    assert in_shell('trap "" HUP; "$@"', *command, cwd=tmp_path).returncode == 0


def test_the_tests_hand_no_ignored_signal_to_their_children():
    child = "import signal; assert signal.SIG_IGN not in map(signal.getsignal, (1, 2, 3, 15))"
    script = f"import os, tests.conftest; os.execv({sys.executable!r}, ['python', '-c', {child!r}])"
    done = in_shell('trap "" HUP INT QUIT TERM; "$@"', sys.executable, "-c", script, cwd=ROOT)
    assert (done.returncode, done.stderr) == (0, "")
