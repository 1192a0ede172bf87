"""The plugin as a user meets it: in a pytest process of their own."""

import re
import shutil

import psutil

from tests.support import EXAMPLES, ROOT


def run(pytester, *options):
    return pytester.runpytest_subprocess("-p", "no:hypothesispytest", "-p", "no:xdist", *options)


def test_every_example_in_the_manual_passes(pytester):
    manual = "".join(
        (ROOT / "docs" / "how-to" / page).read_text(encoding="utf-8")
        for page in ("testing.md", "exploring.md")
    )
    examples = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    assert examples[0] == (EXAMPLES / "test_recovery.py").read_text(encoding="utf-8")
    shutil.copytree(EXAMPLES, pytester.path / "examples", ignore=shutil.ignore_patterns("test_*"))
    pytester.makepyfile(**{f"test_{number}": text for number, text in enumerate(examples)})
    run(pytester).assert_outcomes(passed=manual.count("def test_"))


def test_the_option_sets_the_backend_that_nothing_nearer_names(pytester):
    pytester.makepyfile("""
        import pytest

        ONE_AP = {"network.aps": 1}

        def backend(testbed):
            return testbed.scenario.run.backend

        def test_the_option(testbed):
            assert testbed.run().backend == "simulated"

        def test_it_passes_over_real_sockets(make_testbed):
            assert backend(make_testbed(ONE_AP | {"run.external_aps": [0]})) == "processes"

        @pytest.mark.cellfree(backend="processes")
        class TestAMarker:
            @pytest.mark.cellfree(ONE_AP)
            def test_beats_the_option_from_afar(self, testbed):
                assert backend(testbed) == "processes"

            def test_yields_to_the_scenario(self, make_testbed):
                assert backend(make_testbed({"run.backend": "simulated"})) == "simulated"

        def test_the_argument_beats_the_scenario(make_testbed):
            testbed = make_testbed({"run.backend": "processes"}, backend="simulated")
            assert backend(testbed) == "simulated"
    """)
    run(pytester, "--cellfree-backend=simulated").assert_outcomes(passed=5)


def test_a_failure_shows_the_logs_and_leaves_nothing_behind(pytester):
    pytester.makepyfile("""
        from pathlib import Path

        import psutil
        import pytest

        @pytest.mark.cellfree({"network.aps": 2}, keep_symbols=True)
        def test_that_fails(testbed, make_testbed):
            make_testbed({"network.aps": 1})
            testbed.step(1)
            assert len(testbed.symbols().sent) and testbed.scenario.network.aps == 2
            nodes = psutil.Process().children(recursive=True)
            Path("pids").write_text(" ".join(str(node.pid) for node in nodes))
            Path("endpoint").write_text(testbed.endpoint)
            testbed.inject("freeze", ap=1, wait=False)
            raise ValueError("on purpose")

        def test_that_comes_next():
            assert psutil.Process().children(recursive=True) == []
            assert not Path(Path("endpoint").read_text().removeprefix("ipc://")).parent.exists()

        @pytest.mark.cellfree({"network.apps": 2})
        def test_with_a_misspelt_key(testbed):
            pass
    """)
    result = run(pytester)
    result.assert_outcomes(passed=1, failed=1, errors=1)
    result.stdout.fnmatch_lines(["*InputError: *network.apps*"])
    result.stdout.fnmatch_lines(
        [
            "*ValueError: on purpose",
            "*- cellfree events -*",
            "*epoch_started*",
            "*- cellfree log ap-1 -*",
            "*AP 1: joined",
            "*- cellfree log cpu -*",
            "*CPU: listening on*",
            "*- cellfree events -*",
        ]
    )
    pids = list(map(int, (pytester.path / "pids").read_text().split()))
    assert len(pids) >= 7
    assert not any(map(psutil.pid_exists, pids))


def test_a_run_that_does_not_use_it_is_not_disturbed(pytester):
    pytester.makeconftest("""
        import pytest

        @pytest.fixture
        def testbed():
            return "my own"
    """)
    pytester.makepyfile("""
        import sys

        def test_that_fails(testbed):
            raise ValueError(testbed)

        def test_nothing_heavy_is_loaded(testbed):
            assert testbed == "my own"
            assert "pytest_cellfree" in sys.modules
            assert not {"numpy", "zmq", "pydantic", "msgpack", "psutil"} & set(sys.modules)
    """)
    result = run(pytester)
    result.assert_outcomes(passed=1, failed=1, warnings=0)
    result.stdout.fnmatch_lines(["*ValueError: my own"])
    result.stdout.no_fnmatch_line("*cellfree events*")


def test_a_project_keeps_its_own_module_called_deploy(pytester):
    pytester.makepyfile(deploy="OURS = True", test_it="def test_it(): from deploy import OURS")
    pytester.runpytest_subprocess().assert_outcomes(passed=1)
