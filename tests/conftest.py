import gc
import os
import signal

import pytest
from hypothesis import HealthCheck, given, settings, strategies
from hypothesis.internal.conjecture import providers

from tests.memory import keep_freed_memory

# Before NumPy loads: the tests already keep every core busy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Or each new Python would read every installed package to find pydantic's plugins.
os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
keep_freed_memory()

# Under `nohup`, or `&` in a script, signals come ignored, and every child would inherit that.
# No child inherits a handler, so one that does nothing spares pytest alone.
signal.signal(signal.SIGINT, signal.default_int_handler)
if os.name == "posix":
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    for number in (signal.SIGHUP, signal.SIGQUIT, signal.SIGTERM):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)

pytest_plugins = ["pytester", "tests.ordering", "tests.quick"]
pytest.register_assert_rewrite("tests.cpunode.fronthaul")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of every module imported so far, and has no setting for it.
# The examples would then depend on which tests a worker has run before.
providers.is_local_module_file = lambda _: False


def pytest_collection_finish():
    # Hypothesis first, since on Python 3.15 it takes its frozen generator for garbage.
    given(strategies.none())(lambda _: None)()
    gc.freeze()  # Or each full collection would search every test module and library again.
    gc.set_threshold(50_000)  # As the command does.


@pytest.fixture(scope="session", autouse=True)
def reuse_fork_servers():
    from tests.forking import commands

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("deploy.processes.environment.child_command", commands.child_command)
        if os.name == "posix":
            from tests import reused_starter

            patch.setattr("deploy.processes.backend.ProcessStarter", reused_starter.borrow)
        yield
    if os.name == "posix":
        reused_starter.end_idle()
    commands.end_servers()


@pytest.fixture
def own_fork_servers(monkeypatch):
    """For tests of how a testbed's processes, or a sweep's workers, start and end."""
    from deploy.processes.starter import ProcessStarter
    from tests.forking import commands

    monkeypatch.setattr("deploy.processes.environment.child_command", commands.new_child_command)
    monkeypatch.setattr("deploy.processes.backend.ProcessStarter", ProcessStarter)
