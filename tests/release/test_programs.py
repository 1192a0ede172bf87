"""A program written against a release keeps working."""

import json
import subprocess
import sys

import pytest

import cellfree
import deploy
from deploy import Testbed
from deploy.testing import CpuUnderTest, ScriptedAp
from tests.release.figures import scenario_of
from tests.release.surface import surface
from tests.support import RELEASES, running

COMMAND = [sys.executable, "-W", "error", "-m", "deploy"]
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


def assert_close(now, then):
    if isinstance(then, dict):
        assert now.keys() == then.keys()
        for key, value in then.items():
            assert_close(now[key], value)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_close(*pair)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-4)
    else:
        assert now == then


def assert_released_se(result, release):
    then = json.loads((release / "figures.json").read_text())["obe"]["run"]["se_measured"]
    assert result.fronthaul.dropped == {}
    for name, part in result.directions().items():
        assert part.blocks_complete == 60
        assert part.se_measured == pytest.approx(then[name], abs=1e-4)


def test_every_released_name_flag_and_key_is_still_there():
    now = set(surface())
    for release in RELEASES.values():
        released = (release / "surface.txt").read_text().splitlines()
        assert sorted(set(released) - now) == []


def test_the_released_program_prints_what_it_did(tmp_path):
    release = RELEASES["0.2.0"]
    command = [sys.executable, "-W", "error", release / "program.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_close(json.loads(done.stdout), json.loads((release / "program.json").read_text()))


@pytest.mark.parametrize(
    "statement",
    [
        "from deploy import *; Scenario, Testbed, analyze, Scheme",
        "from deploy import theory, testing; theory.obe, testing.ScriptedAp",
        "import deploy.theory, deploy.testing; deploy.theory.obe, deploy.testing.ScriptedAp",
        "from deploy.theory import *; from deploy.testing import *; Model, ScriptedCpu",
    ],
)
def test_each_form_of_import_works_without_a_warning(tmp_path, statement):
    command = [sys.executable, "-W", "error", "-c", statement]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_released_names_are_the_objects_of_cellfree():
    assert [getattr(deploy, name) for name in deploy.__all__] == [
        getattr(cellfree, name) for name in deploy.__all__
    ]
    assert (deploy.theory, deploy.testing) == (cellfree.theory, cellfree.testing)


def test_python_m_deploy_is_the_command(tmp_path):
    def run(*arguments):
        return subprocess.run([*COMMAND, *arguments], cwd=tmp_path, capture_output=True, text=True)

    done = run("run", "--set", "network.aps=2", "--set", "run.blocks=20", "--json")
    warnings = "".join(f"Warning: {text}\n" for text in json.loads(done.stdout)["warnings"])
    assert (done.returncode, done.stderr) == (0, warnings)
    assert json.loads(done.stdout)["uplink"]["blocks_complete"] == 20
    assert run("run", "--set", "network.aps=0").returncode == 2


@each_release
def test_the_released_example_ap_serves_with_the_released_se(release):
    with (
        Testbed(scenario_of({"run.external_aps": [1]}, release)) as testbed,
        running(sys.executable, release / "minimal_ap.py", testbed.endpoint, 1),
    ):
        assert_released_se(testbed.run(), release)


def test_the_released_example_cpu_gives_the_released_se():
    release = RELEASES["0.2.0"]
    commands = {"cpu": [sys.executable, release / "minimal_cpu.py", "{endpoint}"]}
    with Testbed(scenario_of({}, release), commands=commands) as testbed:
        assert_released_se(testbed.run(), release)


@each_release
def test_the_released_example_ap_still_passes_the_check(release):
    ap = [sys.executable, release / "minimal_ap.py", "{endpoint}", "{id}"]
    command = [*COMMAND, "check-ap", "--timeout", "60", "--", *ap]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_a_scripted_raw_downlink_still_begins_with_a_pilot_grant():
    keys = {"processing.scheme": "centralized_mmse", "frame.tau_u": 16}
    with CpuUnderTest(keys) as cpu, ScriptedAp(cpu.endpoint) as ap:
        ap.join()
        ap.accept_epoch()
        cpu.order("uplink", range(2))
        ap.expect("raw_grant")
        cpu.order("downlink", range(2))
        assert ap.expect("pilot_grant").blocks == 2
