"""Ctrl-C while the command imports."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import CELLFREE, cellfree

STOPPED = 1, "Error: interrupted by SIGINT.\n"
PRESS_AT_AN_IMPORT = """
import os, sys

def press(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        os.kill(os.getpid(), 2)

sys.modules.pop({module!r}, None)
sys.addaudithook(press)
"""
REPLACED = """
import signal
try:
    signal.raise_signal(signal.SIGINT)
except BaseException:
    raise ImportError("as NumPy's extension modules do") from None
"""
DISCARDED = """
import signal, time, weakref
weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
while True:
    time.sleep(0.01)
"""


def interrupted_at(module, command, folder):
    (folder / "sitecustomize.py").write_text(PRESS_AT_AN_IMPORT.format(module=module))
    variables = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run(command, env=variables, cwd=folder, capture_output=True, text=True)
    return done.returncode, done.stderr


@pytest.mark.parametrize("module", ["typing", "typer", "numpy"])
@pytest.mark.parametrize(
    "command",
    [[Path(sys.executable).with_name("cellfree")], CELLFREE, [sys.executable, "-m", "deploy"]],
    ids=["script", "cellfree", "deploy"],
)
def test_it_is_one_line(tmp_path, command, module):
    assert interrupted_at(module, [*command, "analyze"], tmp_path) == STOPPED


def test_a_program_that_imports_the_package_keeps_its_keyboard_interrupt(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "__init__.py").write_text("from cellfree import Scenario")
    _, errors = interrupted_at("numpy", [sys.executable, "-m", "mine", "cellfree"], tmp_path)
    assert errors.endswith("KeyboardInterrupt\n")


@pytest.mark.parametrize("source", [REPLACED, DISCARDED], ids=["replaced", "discarded"])
def test_an_import_cannot_hide_it(tmp_path, source):
    (tmp_path / "library.py").write_text(source)
    done = cellfree("analyze", "--set", "processing.scheme=library:X", cwd=tmp_path)
    assert (done.returncode, done.stderr) == STOPPED
