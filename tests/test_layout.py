"""What the architecture page promises of the packages, beyond what import-linter holds."""

import ast
import json
import shutil
import subprocess
import sys

import pytest

from cellfree import analyze
from pytest_cellfree import SMALL_NETWORK
from radio.schemes.table import SCHEMES
from tests.support import ROOT, as_flags, small

PACKAGES = ["radio", "protocol", "apnode", "cpunode", "deploy", "cellfree"]
AP_ALONE = """
import sys
sys.modules.update(deploy=None, cellfree=None, cpunode=None)
from apnode.process import main
main({"ap": 1, "connect": sys.argv[1]})
"""
NEW_SCHEME = """
import numpy as np
from radio.combining.equalizer import Equalizer
from radio.schemes.families.joint import JointScheme

class Doubled(JointScheme):
    def design(self, knowledge, serving):
        return Equalizer(2 * np.eye(2) * serving[..., None, None] + 0j)
"""


def test_apnode_runs_an_ap_without_the_packages_above_it(make_testbed):
    testbed = make_testbed({"run.external_aps": [1], "run.lost_after_s": 60})
    with subprocess.Popen([sys.executable, "-c", AP_ALONE, testbed.endpoint]) as ap:
        try:
            assert testbed.run().downlink.blocks_complete == 200
        finally:
            ap.kill()


def test_no_code_outside_the_schemes_asks_for_a_schemes_kind():
    classes = {base.__name__ for scheme in SCHEMES.values() for base in scheme.__mro__}
    paths = [path for name in PACKAGES for path in (ROOT / name).rglob("*.py")]
    asking = {
        path.parent.relative_to(ROOT).as_posix()
        for path in paths
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if getattr(node, "attr", None) == "designed_at"
        or (
            isinstance(node, ast.Call)
            and ast.unparse(node.func) in ("isinstance", "issubclass")
            and classes & {getattr(n, "id", None) for n in ast.walk(node.args[1])}
        )
    }
    assert asking == {"radio/schemes"}


def test_a_built_in_scheme_is_one_file_and_its_entry_in_the_table(tmp_path):
    for name in PACKAGES:
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "_cellfree_names.py", tmp_path)
    (tmp_path / "radio/schemes/doubled.py").write_text(NEW_SCHEME)
    table = tmp_path / "radio/schemes/table.py"
    entry = 'from radio.schemes.doubled import Doubled; SCHEMES["doubled"] = Doubled\n'
    table.write_text(table.read_text(encoding="utf-8") + entry, encoding="utf-8")

    def command(*arguments):
        return subprocess.check_output([sys.executable, "-m", "cellfree", *arguments], cwd=tmp_path)

    flags = as_flags(SMALL_NETWORK | {"processing.scheme": "doubled", "run.lost_after_s": 60})
    uplink = json.loads(command("run", *flags, "--json"))["uplink"]
    plain = analyze(small({"processing.scheme": "mr", "processing.fusion": "sum"})).uplink
    assert uplink["se_predicted"] == pytest.approx(plain.se_predicted)
    assert uplink["blocks_complete"] == 200
    command("init")
    assert '"doubled"' in (tmp_path / "scenario.toml").read_text(encoding="utf-8")
