"""A forked program must look to a test as a new Python does."""

import os
import signal
import subprocess
import sys

import pytest

from tests.forking.commands import forked_python
from tests.support import running

PROGRAMS = {
    "surroundings": "import os, sys; print(input(), sys.argv, os.getcwd(), os.environ['WORD'])",
    "own module": "import beside; print(beside.__file__, __name__)",
    "status": "raise SystemExit(3)",
    "complaint": "raise SystemExit('no')",
    "exception": "1 / 0",
    "interrupt": "raise KeyboardInterrupt",
    "signal": "import signal; signal.raise_signal(signal.SIGTERM)",
    "exit handler": "import atexit; atexit.register(print, 'last')",
}
WAITING = """
import signal, sys, time
signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
print(flush=True)
while True:
    time.sleep(0.01)
"""


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_prints_and_ends_as_a_new_python(tmp_path, name):
    def outcome(command):
        options = {"cwd": tmp_path, "env": os.environ | {"WORD": "set"}, "input": "typed"}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        return done.returncode, done.stdout, done.stderr.splitlines()[-1:]

    (tmp_path / "beside.py").touch()
    (tmp_path / "program.py").write_text(PROGRAMS[name])
    for words in ["-c", PROGRAMS[name], "a"], ["program.py", "a"], ["-m", "program", "a"]:
        assert outcome(forked_python(*words)) == outcome([sys.executable, *words])


@pytest.mark.skipif(os.name != "posix", reason="it needs signals")
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 7), ("SIGKILL", -9)])
def test_a_signal_reaches_the_program(name, status):
    with running(*forked_python("-c", WAITING), stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(getattr(signal, name))
        assert process.stdout.read() == b""  # The pipe stays open while the program lives.
        assert process.wait() == status
