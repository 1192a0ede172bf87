import os
import signal

import pytest
from hypothesis import HealthCheck, settings

# Before NumPy loads: the tests already keep every core busy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Under `nohup`, or `&` in a script, signals come ignored, and every child would inherit that.
# No child inherits a handler, so one that does nothing spares pytest alone.
signal.signal(signal.SIGINT, signal.default_int_handler)
if os.name == "posix":
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    for number in (signal.SIGHUP, signal.SIGQUIT, signal.SIGTERM):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)

pytest_plugins = ["pytester"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def reuse_fork_servers(request, monkeypatch):
    if "make_testbed" in request.fixturenames and os.name == "posix":
        monkeypatch.setattr("deploy.lab.startup.Launcher", request.getfixturevalue("fork_servers"))


@pytest.fixture(scope="module")
def fork_servers():
    from tests import reused_launcher

    yield reused_launcher.borrow
    reused_launcher.end_idle()
