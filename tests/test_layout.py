"""What the architecture page promises of the packages, beyond what import-linter holds."""

import ast
import subprocess
import sys

import pytest

from radio.schemes.table import SCHEMES
from tests.ordering import LONGEST_FIRST
from tests.support import ROOT

PACKAGES = ["radio", "protocol", "apnode", "cpunode", "deploy", "cellfree"]
AP_ALONE = """
import sys
sys.modules.update(deploy=None, cellfree=None, cpunode=None)
from apnode.process import main
main({"ap": 1, "connect": sys.argv[1]})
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


def test_each_scheme_has_a_file_with_its_name():
    files = {name: scheme.__module__ for name, scheme in SCHEMES.items()}
    assert files == {name: f"radio.schemes.{name}" for name in SCHEMES}


def test_the_files_that_run_first_exist():
    assert [file for file in LONGEST_FIRST if not (ROOT / file).exists()] == []


def public_definitions(scope):
    for node in scope.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            yield node
            if isinstance(node, ast.ClassDef):
                yield from public_definitions(node)


@pytest.mark.parametrize("package", ["radio", "apnode", "cpunode"])
def test_each_public_class_and_function_says_what_it_is_for(package):
    silent = [
        f"{path.relative_to(ROOT)}: {node.name}"
        for path in (ROOT / package).rglob("*.py")
        for node in public_definitions(ast.parse(path.read_text(encoding="utf-8")))
        if not ast.get_docstring(node)
    ]
    assert silent == []
