"""What our processes take from the environment that they are started in."""

import os
import tempfile
from pathlib import Path

import psutil
import pytest

from cellfree.studies.workers import run_tasks
from deploy.processes.addresses import choose_addresses
from deploy.processes.starter import private_folder
from deploy.scenario.sections import FronthaulSection
from protocol.transport.endpoints import listener_beside

SUN_PATH_BYTES_ON_MACOS = 104  # With the final zero byte.


@pytest.mark.usefixtures("own_fork_servers")
def test_the_threshold_of_dasks_nanny_reaches_no_node_and_no_worker(make_testbed, monkeypatch):
    name = "MALLOC_TRIM_THRESHOLD_"
    ours = str(64 * 2**20)
    monkeypatch.setenv(name, "65536")
    assert list(run_tasks(os.getenv, [(0, name)])) == [(0, ours)]
    ap = make_testbed({"network.aps": 1}).wait_for("ap_joined")
    assert psutil.Process(ap["pid"]).environ()[name] == ours


@pytest.mark.parametrize("length", [48, 60, 61, 120])  # The first is that of macOS's own TMPDIR.
def test_every_ipc_path_fits_on_macos(monkeypatch, length):
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        Path(base := f"{short}/".ljust(length, "x")).mkdir()
        monkeypatch.setattr(tempfile, "tempdir", base)
        (folder := private_folder()).rmdir()
    fronthaul, air = choose_addresses(FronthaulSection(), folder)
    for endpoint in fronthaul, air, listener_beside(fronthaul, air, "19999-4194304"):
        assert endpoint.startswith("ipc://")
        assert len(endpoint.removeprefix("ipc://")) < SUN_PATH_BYTES_ON_MACOS
