"""`pytest --quick` runs what starts no process and is not slow, and plain `pytest` runs all."""

from tests.support import ROOT

SUITE = """
import subprocess, sys
import pytest

def test_plain():
    pass

@pytest.mark.slow
def test_marked():
    pass

def test_with_a_subprocess():
    subprocess.run([sys.executable, "-c", "open('started', 'w')"], check=True)
"""


def test_quick_leaves_out_processes_and_slow_tests(pytester):
    pytester.makeconftest((ROOT / "tests" / "quick.py").read_text(encoding="utf-8"))
    pytester.makepyfile(SUITE)
    pytester.runpytest_subprocess("--quick").assert_outcomes(passed=1, skipped=1, deselected=1)
    assert not (pytester.path / "started").exists()
    pytester.runpytest_subprocess().assert_outcomes(passed=3)
    assert (pytester.path / "started").exists()
