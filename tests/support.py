"""What several test modules share."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import NormalDist

import numpy as np
import psutil
import pytest

from cellfree import Equalizer, Scenario
from deploy.analysis.network import build_network
from deploy.analysis.plan import make_plan
from pytest_cellfree import SMALL_NETWORK
from radio.prediction.moments import closed_form_moments
from tests.forking.commands import forked_python

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "data" / "reference"
FORMATS = ROOT / "tests" / "data" / "formats"
RELEASES = {number: ROOT / "tests" / "data" / f"release-{number}" for number in ("0.1.0", "0.2.0")}
EXAMPLES = ROOT / "examples"
CELLFREE = [sys.executable, "-m", "cellfree"]
_PORTS = iter(range(20_000 + os.getpid() % 100 * 100, 32_000))

SIGMAS = -NormalDist().inv_cdf(0.01 / 2 / 1000)
"""4.4: a correct program keeps all of 1000 comparisons within this, 99 times in 100."""

simulated = pytest.mark.cellfree(backend="simulated")
on_processes = pytest.mark.cellfree(backend="processes")
SIMULATED = {"run.backend": "simulated"}
"""For a command, or a Testbed that no fixture makes."""


def small(overrides=None):
    """The fixtures' small network, with these dotted keys set."""
    return Scenario.load(None, SMALL_NETWORK | (overrides or {}))


def as_flags(overrides):
    """Dotted keys as --set options."""
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]


def forked_cellfree(*arguments):
    """The words that start the command with its imports already done."""
    return forked_python("-m", "cellfree", *arguments, with_dask="--scheduler" in arguments)


def cellfree(*arguments, **options):
    """Run the command, and return the finished process. It is forked, unless options forbid."""
    if options.keys() - {"cwd", "check", "env"}:
        return cellfree_anew(*arguments, **options)
    return _finished(forked_cellfree(*arguments), **options)


def cellfree_anew(*arguments, **options):
    """Run the command in a new Python, which has to import all that it needs."""
    return _finished([*CELLFREE, *map(str, arguments)], **options)


def _finished(command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


def contents(folder):
    """A folder's files, by name."""
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_agrees(performance, expected=None, expected_error=0.0):
    """Measured SE equals the expected SE (by default the predicted) within the standard errors."""
    expected = performance.se_predicted if expected is None else expected
    error = np.hypot(performance.se_error, expected_error)
    difference = np.abs(np.subtract(performance.se_measured, expected))
    assert (difference <= SIGMAS * error).all(), f"{difference=}, {error=}"


def free_port():
    """A loopback port that is free, below the range from which the system picks its own."""
    for port in _PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise RuntimeError("no port is free")


def closed_form_without(scenario, silent_ap):
    """Each direction's SE by the literal sums of the bound, with one AP's W set to zero."""
    network = build_network(scenario)
    plan = make_plan(network, np.arange(network.aps), 0)
    matrices = plan.equalizer.matrices.copy()
    matrices[silent_ap] = 0
    moments = closed_form_moments(plan.csi, Equalizer(matrices), network.truth(0))
    powers = network.interface.pilots.powers_w
    eta = plan.design.precoder_scales
    sinr = {"uplink": [], "downlink": []}
    for k in range(len(powers)):
        up = powers * np.abs(moments.mean[:, k].sum(axis=0)) ** 2
        rest = (moments.variance[:, k] @ powers + moments.norm[:, k]).sum()
        sinr["uplink"].append(up[k] / (up.sum() - up[k] + rest))
        down = np.abs((eta * moments.mean[:, :, k]).sum(axis=0)) ** 2
        rest = (eta**2 * moments.variance[:, :, k]).sum() + 1
        sinr["downlink"].append(down[k] / (down.sum() - down[k] + rest))
    share = network.interface.frame.data_share
    return {name: share(name) * np.log2(1 + np.array(values)) for name, values in sinr.items()}


def still_running(processes):
    """Those that have not ended within the 5 s that the testbed promises."""
    _, alive = psutil.wait_procs(processes, timeout=5)
    return [p for p in alive if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


def edited_example(name, path, right, wrong):
    """Write an example node with one edit, and return the start of its command."""
    source = (EXAMPLES / name).read_text(encoding="utf-8")
    assert source.count(right) == 1
    path.write_text(source.replace(right, wrong), encoding="utf-8")
    return [sys.executable, path]


def edited_tree_cpu(folder, right, wrong, name="tree_cpu.py"):
    """Copy the files of examples/tree_cpu.py with one edit, and return its command."""
    for source in EXAMPLES.glob("*cpu*.py"):
        shutil.copy(source, folder)
    edited_example(name, folder / name, right, wrong)
    return [sys.executable, folder / "tree_cpu.py", "{endpoint}"]


@contextmanager
def running(*command, **options):
    """A process that is killed at the end of the block."""
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


HOARDER = """
import ctypes, os, pathlib, sys, time
from cellfree import Scheme

class Hoarder(Scheme):
    designed_at = {site!r}

    def design(self, knowledge, serving):
        once = pathlib.Path(__file__).with_suffix(".done")
        if os.getpid() != {emulator_pid} and not once.exists():
            once.touch()
            if {sleeps}:
                ctypes.PyDLL(None).sleep(4)
            sys.setswitchinterval(100)
            time.sleep(0.1)
            until = time.monotonic() + 4.5 * (not {sleeps})
            while time.monotonic() < until:
                pass
"""


def hoarder(folder, site, *, sleeps=False):
    """Keys for a node that keeps the interpreter's lock, and so sends no heartbeat for a while."""
    (folder / "hoarder.py").write_text(
        HOARDER.format(site=site, emulator_pid=os.getpid(), sleeps=sleeps)
    )
    scheme = f"{folder}/hoarder.py:Hoarder"
    return {"processing.scheme": scheme, "network.aps": 2, "run.lost_after_s": 1}


def troubles(testbed):
    """The events of a run that was not calm."""
    calm = ("cpu_started", "ap_joined", "epoch_started", "run_ended")
    return [event for event in testbed.events if event["event"] not in calm]
