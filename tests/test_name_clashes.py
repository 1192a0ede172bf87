"""A user's file that has the name of one of our packages."""

import subprocess
import sys
from pathlib import Path

import pytest

NAMES = ["radio", "protocol", "apnode", "cpunode", "deploy"]
STORED_RESULT = Path(__file__).parent / "data" / "formats" / "result-v1"
TELLTALE = "open(__file__ + '.ran', 'w').close()\n"
RUN = (
    "with Testbed(Scenario(network=dict(aps=2), run=dict(blocks=5, start_method={!r}))) as bed:\n"
    "    print(bed.run().uplink.blocks)\n"
)


def python(folder, *arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)


def assert_named_and_not_run(done, path):
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and str(path) in line and "Rename it" in line
    assert list(path.parent.rglob("*.ran")) == []


@pytest.mark.parametrize(
    ("name", "statement"),
    [
        *((name, "import cellfree") for name in NAMES),
        ("protocol", "from cellfree import Scenario"),
        ("radio", "from cellfree.testing import ScriptedAp"),
        ("protocol", "from deploy import Scenario"),
        ("radio", "from deploy import theory"),
        ("apnode", "from deploy import Result, Testbed"),
        ("protocol", "import deploy.testing"),
    ],
)
def test_a_file_beside_a_script(tmp_path, name, statement):
    (tmp_path / f"{name}.py").write_text(TELLTALE)
    (tmp_path / "script.py").write_text(statement)
    assert_named_and_not_run(python(tmp_path, "script.py"), tmp_path / f"{name}.py")


@pytest.mark.parametrize("command", ["cellfree", "deploy"])
def test_a_package_in_the_commands_folder(tmp_path, command):
    (tmp_path / "radio").mkdir()
    (tmp_path / "radio" / "__init__.py").write_text(TELLTALE)
    assert_named_and_not_run(python(tmp_path, "-m", command, "analyze"), tmp_path / "radio")


def test_a_file_that_the_script_has_already_imported(tmp_path):
    (tmp_path / "radio.py").write_text("")
    done = python(tmp_path, "-c", "import sys, radio; del sys.path[0]; import cellfree")
    assert_named_and_not_run(done, tmp_path / "radio.py")


def test_it_is_an_import_error_and_other_errors_keep_their_traceback(tmp_path):
    (tmp_path / "radio.py").write_text(TELLTALE)
    done = python(tmp_path, "-c", "try: import cellfree\nexcept ImportError: 1 / 0")
    assert done.returncode == 1 and done.stderr.endswith("division by zero\n")


def test_a_plain_folder_hides_nothing(tmp_path):
    (tmp_path / "deploy").mkdir()
    assert python(tmp_path, "-c", "from cellfree import Scenario").returncode == 0


@pytest.mark.parametrize("start_method", ["forkserver", "spawn"])
def test_files_that_come_onto_the_path_later_reach_no_process(tmp_path, start_method):
    (tmp_path / "later").mkdir()
    for name in [*NAMES, "cellfree"]:
        (tmp_path / "later" / f"{name}.py").write_text(TELLTALE)
    code = "import sys, cellfree; sys.path.insert(0, 'later')\n"
    code += "from cellfree import Scenario, Testbed\n" + RUN.format(start_method)
    assert python(tmp_path, "-c", code).stdout == "5\n"
    assert list(tmp_path.rglob("*.ran")) == []


def test_a_script_of_the_first_release_may_be_called_cellfree(tmp_path, monkeypatch):
    script = "from deploy import Scenario, Testbed\n" + RUN.format("auto")
    (tmp_path / "cellfree.py").write_text(script)
    assert python(tmp_path, "cellfree.py").stdout == "5\n"
    done = python(tmp_path, "-m", "deploy", "sweep", "--set", "network.ues=1")
    assert (done.returncode, done.stderr) == (0, "")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    command = [Path(sys.executable).with_name("cellfree"), "--version"]
    assert subprocess.check_output(command, timeout=200).startswith(b"cellfree-testbed")


def test_a_module_called_cellfree_is_told_to_give_way(tmp_path):
    (tmp_path / "cellfree.py").write_text("mine = 1")
    done = python(tmp_path, "-c", "from deploy import Result; import cellfree; cellfree.mine")
    assert done.stderr.endswith("has no 'mine'. Rename any cellfree.py of yours.\n")


def test_a_script_of_the_first_release_that_starts_no_node_keeps_its_own_nodes(tmp_path):
    for name in ("apnode", "cpunode"):
        (tmp_path / f"{name}.py").write_text(f"MINE = {name!r}")
    code = (
        "from deploy import Result, Scenario, Scheme, read_capture; import apnode, cpunode\n"
        f"print(apnode.MINE, cpunode.MINE, Result.load({str(STORED_RESULT)!r}))"
    )
    done = python(tmp_path, "-c", code)
    assert done.stdout.startswith("apnode cpunode") and "Fronthaul load" in done.stdout


@pytest.mark.parametrize("name", ["protocol", "radio", "deploy"])
@pytest.mark.parametrize("test", ["def test_it(testbed): pass", "import cellfree"])
def test_a_file_beside_a_test(pytester, name, test):
    pytester.makepyfile(**{name: TELLTALE, "test_it": test})
    result = pytester.runpytest_subprocess("-p", "no:hypothesispytest", "-p", "no:xdist")
    result.assert_outcomes(errors=1)
    result.stdout.fnmatch_lines([f"*{pytester.path / name}.py hides*Rename it*"])
    assert list(pytester.path.glob("*.ran")) == []
