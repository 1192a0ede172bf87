"""`pytest --quick`, for `make check`: only the tests that start no process and are not slow.

A test is skipped at the moment that it would start a process, so it needs no marker for that.
A test function whose cases take about a second or more in all has the marker `slow`.
"""

import sys
import threading

import pytest

_PROCESS_STARTS = {"subprocess.Popen", "os.fork", "os.posix_spawn", "os.system"}
_TESTBED_FIXTURES = {"make_testbed", "make_module_testbed"}
_a_test_is_running = False


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only quick tests that start no process")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: --quick leaves it out")
    if config.getoption("--quick"):
        sys.addaudithook(_skip_at_a_process_start)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=[item for item in items if not _may_be_quick(item)])
        items[:] = filter(_may_be_quick, items)


def _may_be_quick(item):
    if item.get_closest_marker("slow") or "own_fork_servers" in item.fixturenames:
        return False
    backends = (marker.kwargs.get("backend") for marker in item.iter_markers("cellfree"))
    is_simulated = next(filter(None, backends), None) == "simulated"
    return is_simulated or _TESTBED_FIXTURES.isdisjoint(item.fixturenames)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    global _a_test_is_running
    _a_test_is_running = True
    try:
        return (yield)
    finally:
        _a_test_is_running = False


def _skip_at_a_process_start(event, arguments):
    # In another thread a skip would end only that thread, and leave the test waiting for it.
    if event not in _PROCESS_STARTS or not _a_test_is_running:
        return
    if threading.current_thread() is threading.main_thread():
        pytest.skip("it starts a process")
