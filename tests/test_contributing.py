"""The pages for contributors: what they name exists, their traces are true, their examples run."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from cellfree import analyze
from pytest_cellfree import SMALL_NETWORK
from tests.support import ROOT, as_flags, small
from tests.test_docs import fenced
from tests.test_layout import PACKAGES

FOLDER = ROOT / "docs" / "contributing"
TRACES = [FOLDER / "uplink-block.md", FOLDER / "epoch.md"]
# A link to a source file, and the names that follow it in the same or the next cell.
FILE_AND_NAMES = re.compile(r"\[`([\w/]+\.py)`\]\([^)]+\)(?: \|)? (`[\w.]+`(?:, `[\w.]+`)*)")
NOTING_CALLS = """
import os, sys
seen = set()

def note(frame, event, _):
    if event == "call" and (code := frame.f_code) not in seen:
        seen.add(code)
        with open(os.environ["CALLS"], "a", encoding="utf-8") as file:
            file.write(f"{code.co_filename} {code.co_qualname}\\n")

sys.setprofile(note)
"""


def named_in(text):
    pairs = FILE_AND_NAMES.findall(text)
    return {(file, name) for file, names in pairs for name in re.findall(r"[\w.]+", names)}


def defined_in(scope, prefix=""):
    for node in scope.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield prefix + node.name
            yield from defined_in(node, f"{prefix}{node.name}.")
        elif isinstance(node, ast.AnnAssign):
            yield prefix + ast.unparse(node.target)


def exists(file, name):
    return name in defined_in(ast.parse((ROOT / file).read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    "page",
    [*TRACES, FOLDER / "architecture.md", FOLDER / "adding-a-scheme.md"],
    ids=lambda p: p.name,
)
def test_each_named_function_is_in_its_file(page):
    named = named_in(page.read_text(encoding="utf-8"))
    assert named
    assert [pair for pair in sorted(named) if not exists(*pair)] == []


@pytest.mark.parametrize("page", TRACES, ids=lambda page: page.name)
def test_a_traces_example_prints_what_is_shown_and_takes_every_step(page, tmp_path):
    steps = re.findall(r"(?m)^\| \d+ \|.*", page.read_text(encoding="utf-8"))
    assert steps
    assert all(map(named_in, steps))
    (tmp_path / "sitecustomize.py").write_text(NOTING_CALLS)
    search_path = f"{tmp_path}{os.pathsep}{ROOT}"
    variables = os.environ | {"PYTHONPATH": search_path, "CALLS": str(tmp_path / "calls")}
    [code] = fenced(page, "python")
    command = [sys.executable, "-c", code + "testbed.result()"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=variables, text=True)
    assert printed == fenced(page, "text")[0]
    called = set((tmp_path / "calls").read_text(encoding="utf-8").splitlines())
    named = {f"{ROOT / file} {name}" for file, name in named_in("\n".join(steps))}
    assert named - called == set()


def test_a_built_in_scheme_is_one_file_and_its_entry_in_the_table(tmp_path):
    for name in PACKAGES:
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "_cellfree_names.py", tmp_path)
    [code] = fenced(FOLDER / "adding-a-scheme.md", "python")
    (tmp_path / "radio/schemes/normalized_mr.py").write_text(code, encoding="utf-8")
    with (tmp_path / "radio/schemes/table.py").open("a", encoding="utf-8") as table:
        table.write("from radio.schemes.normalized_mr import NormalizedMr\n")
        table.write('SCHEMES["normalized_mr"] = NormalizedMr\n')

    def command(*arguments):
        return subprocess.check_output([sys.executable, "-m", "cellfree", *arguments], cwd=tmp_path)

    keys = SMALL_NETWORK | {"processing.scheme": "normalized_mr", "run.lost_after_s": 60}
    uplink = json.loads(command("run", *as_flags(keys), "--json"))["uplink"]
    plain = analyze(small({"processing.scheme": "mr"})).uplink
    assert uplink["se_predicted"] == pytest.approx(plain.se_predicted)
    assert uplink["blocks_complete"] == 200
    command("init")
    assert '"normalized_mr"' in (tmp_path / "scenario.toml").read_text(encoding="utf-8")
