"""The limits of `ulimit` on open files, threads and address space, and a run's share of them."""

import ctypes
import math
import os
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import psutil

from deploy.analysis import cgroups
from deploy.errors import InputError
from deploy.scenario.model import Scenario
from protocol.topology.graph import CPU, Topology

if sys.platform != "win32":
    import resource

_CONTEXT_THREADS = 2  # Each of ZeroMQ's contexts has one for I/O, and one that closes sockets.
_LARGE_SEND_THREADS = 1 + _CONTEXT_THREADS  # From the first large frame on, pyzmq frees them so.
NODE_THREADS = 2 + _CONTEXT_THREADS + _LARGE_SEND_THREADS
"""The first two are the main thread and the one that sends heartbeats."""
_EMULATOR_THREADS = 2 + _CONTEXT_THREADS + _LARGE_SEND_THREADS
"""The first two are the supervisor and the thread that reads from it."""
_STACK_BYTES_IF_UNLIMITED = 2**21
_M_ARENA_MAX = -8


def _soft_limit(name: str) -> float:
    """Only Linux holds threads and address space to these limits."""
    if sys.platform != "linux":
        return math.inf
    soft = resource.getrlimit(getattr(resource, name))[0]
    return math.inf if soft == resource.RLIM_INFINITY else soft


def address_space() -> float:
    """Return the bytes that `ulimit -v` lets each process map."""
    return _soft_limit("RLIMIT_AS")


def free_address_space() -> float:
    """Return the bytes that this process may still map."""
    return max(0, address_space() - psutil.Process().memory_info().vms)


def spare_address_space() -> None:
    """Under a limit, keep glibc from reserving 64 MiB of it for each further thread."""
    if math.isfinite(address_space()):
        with suppress(AttributeError):  # Another C library.
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def stack_bytes() -> float:
    """Return the address space that each further thread takes."""
    limit = _soft_limit("RLIMIT_STACK")
    return limit if math.isfinite(limit) else _STACK_BYTES_IF_UNLIMITED


def threads_in(node: int, topology: Topology, *, curve: bool) -> int:
    """Return the most threads in the process of an AP, a hub or the CPU."""
    checks_keys = curve and (node == CPU or topology.relays(node))
    return NODE_THREADS + checks_keys


def require_threads(topology: Topology, local_nodes: Collection[int], *, curve: bool) -> None:
    """Refuse a run whose threads cannot all start. ZeroMQ aborts a process when one cannot."""
    needed = _EMULATOR_THREADS + curve
    needed += sum(threads_in(node, topology, curve=curve) for node in (CPU, *local_nodes))
    limit = _soft_limit("RLIMIT_NPROC")
    # Counting one user's threads takes long on a large host, and is seldom needed.
    is_tight = math.isfinite(limit) and limit - _threads_of_all_users() < needed
    room = min(limit - _threads_of_this_user() if is_tight else limit, cgroups.free_threads())
    if room < needed:
        raise InputError(
            f"{len(local_nodes)} AP processes need {needed} threads, and the limit leaves "
            f"{max(room, 0)}. Raise it (`ulimit -u`, or the container's pids limit), or lower "
            "network.aps."
        )


def _threads_of_all_users() -> int:
    return int(Path("/proc/loadavg").read_text().split()[3].partition("/")[2])


def _threads_of_this_user() -> int:
    """Those of root count as none, since Linux seldom holds root to the limit."""
    if sys.platform != "linux" or not (user := os.getuid()):
        return 0
    processes = (process.info for process in psutil.process_iter(["uids", "num_threads"]))
    return sum(p["num_threads"] or 0 for p in processes if p["uids"] and p["uids"].real == user)


def require_open_files(scenario: Scenario) -> None:
    """Raise this process's limit, which its nodes inherit, or refuse the run."""
    if sys.platform == "win32":
        return
    nodes = scenario.topology.nodes(scenario.network.aps)
    files = (4 if scenario.run.external_cpu else 2) * nodes + 256
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < files:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (files, hard))
        except (ValueError, OSError):
            raise InputError(
                f"{nodes} APs and hubs need {files} open files, and the limit is {hard}. Raise it "
                f"with `ulimit -n {files}`, or lower network.aps."
            ) from None
