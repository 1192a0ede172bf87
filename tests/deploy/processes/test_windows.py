"""What we do for Windows, as far as another system can show it."""

import asyncio
import os
import subprocess
import sys

import pytest

from deploy.processes import environment
from protocol.transport import keys
from protocol.transport.sockets import FRONTHAUL_LIMITS, Dealer, Router, new_context


@pytest.fixture
def windows(monkeypatch):
    pretence = type(sys)("sys")
    vars(pretence).update(vars(sys), platform="win32", prefix="venv", _base_executable="real.exe")
    monkeypatch.setattr(environment, "sys", pretence)


def test_a_killed_node_is_told_from_one_that_failed(windows):
    statuses = 1, 15, 0xC0000005, 0, environment.failure_status()
    assert list(map(environment.was_killed, statuses)) == [True, True, True, False, False]


def test_a_child_skips_the_redirector_and_has_a_group_of_its_own(windows, monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **options: (command, options))
    command, options = environment.start_child("module", **environment.away_from_ctrl_c())
    assert (command[0], options["env"]["__PYVENV_LAUNCHER__"]) == ("real.exe", sys.executable)
    assert options["creationflags"] == 0x200


def test_without_the_kernels_help_a_node_watches_its_pipe_under_another_number(tmp_path):
    (tmp_path / "node.py").write_text(
        "import os, signal\n"
        "def main(settings):\n"
        "    print(os.path.samestat(os.fstat(0), os.stat(os.devnull)), flush=True)\n"
        "    signal.pause()\n"
    )
    code = "import deploy.processes.child as c; c.die_with_parent=bool; c.run_node('node', {}, 0)"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    variables = os.environ | {"PYTHONPATH": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", code], env=variables, **pipes) as node:
        assert node.stdout.readline() == b"True\n"
        node.stdin.close()
        assert node.wait() == 1


def test_curve_admits_and_refuses_with_no_event_loop(monkeypatch):
    monkeypatch.delattr(asyncio, "new_event_loop")
    server, friend, stranger = (keys.new_secret() for _ in range(3))
    context = new_context()
    allowed = keys.Credentials(server, (keys.public_of(friend),))
    router = Router(context, "tcp://127.0.0.1:0", FRONTHAUL_LIMITS, allowed)
    dealers = [
        Dealer(context, router.endpoint, FRONTHAUL_LIMITS, keys.Credentials(key, (allowed.public,)))
        for key in (stranger, friend)
    ]
    for dealer, text in zip(dealers, (b"stranger", b"friend"), strict=True):
        dealer.send([text])
    assert bytes(router.receive(100)[1][0]) == b"friend"
    while not (refusals := list(router.refusals())):
        assert router.receive(0.05) is None
    assert keys.public_of(stranger) in refusals[0].detail
    for socket in (*dealers, router):
        socket.close()
    context.term()
