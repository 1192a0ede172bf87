"""At a prompt, a plugin follows every edit, even one that keeps the file's size and time."""

import importlib
import os
import subprocess
import sys

import pytest

from cellfree import InputError
from cellfree.studies.grid import make_grid
from cellfree.studies.journal import open_journal
from cellfree.studies.model import Point
from radio.runtime import reloading
from radio.runtime.plugins import load_plugin
from tests.support import small


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    monkeypatch.setattr(reloading, "_sources", {})
    monkeypatch.setattr(reloading, "_reloaded_in", {})
    monkeypatch.syspath_prepend(tmp_path)

    def write(name, source):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
        os.utime(path, (1e9, 1e9))
        importlib.invalidate_caches()
        return path

    yield write
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


def value(module):
    return load_plugin(f"{module}:VALUE", "key", ())


def test_a_file(write, monkeypatch):
    monkeypatch.delattr(sys, "ps1")
    assert [value(write("mine.py", f"VALUE = {n}")) for n in (1, 2, 1)] == [1, 2, 1]


def test_a_module_here_and_in_a_new_process(write, tmp_path):
    write("own_folder/inner/mine.py", "VALUE = 1")
    assert value("own_folder.inner.mine") == 1
    write("own_folder/inner/mine.py", "VALUE = 2")
    assert value("own_folder.inner.mine") == 2
    check = "from own_folder.inner.mine import VALUE; print(VALUE)"
    assert subprocess.check_output([sys.executable, "-c", check], cwd=tmp_path).split() == [b"2"]


def test_a_helper_that_two_plugins_import(write):
    first, second = (write(f"{n}.py", "from own_helper import VALUE") for n in "ab")
    for number in (1, 2):
        write("own_helper.py", f"VALUE = {number}")
        assert [value(first), value(second)] == [number, number]
    for mistake in ("VALUE = (", "OTHER = 3"):
        write("own_helper.py", mistake)
        with pytest.raises(InputError, match=r"SyntaxError|ImportError"):
            value(first)
    write("own_helper.py", "VALUE = 2")
    assert [value(first), value(second)] == [2, 2]


def test_a_package_whose_modules_import_each_other(write):
    write("own_package/inner.py", "from . import BASE\nVALUE = 10 * BASE")
    for base in (1, 2):
        write("own_package/__init__.py", f"BASE = {base}\nfrom .inner import VALUE")
        assert value("own_package") == 10 * base


def test_what_the_user_imported_is_reloaded_only_after_an_edit(write):
    for name in ("own_edited", "own_tuned"):
        write(f"{name}.py", "VALUE = 1")
        importlib.import_module(name).VALUE = 5
    os.utime(write("own_edited.py", "VALUE = 2"), (4e9, 4e9))
    assert (value("own_edited"), value("own_tuned")) == (2, 5)


def test_a_sweep_does_not_resume_after_an_edit_to_a_helper(write, tmp_path):
    plugin = write("mine.py", "import numpy\nfrom cellfree import Scheme\nimport own_helper")

    def resume(source):
        write("own_helper.py", source)
        study = make_grid(small({"processing.scheme": f"{plugin}:Scheme"}), {}, 1, "analyze").study
        with open_journal(tmp_path / "out", study, False) as journal:
            journal.append(Point(setting={}, layout=0, seed=1))
        return study

    assert list(resume("GAIN = 1").inputs) == [str(plugin), "own_helper"]
    with pytest.raises(InputError, match="own_helper has changed since it began"):
        resume("GAIN = 2")
