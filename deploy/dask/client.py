"""A checked connection to a Dask scheduler."""

import logging
import re
import warnings
from concurrent.futures import wait
from importlib import metadata
from typing import TYPE_CHECKING, Any

from deploy.errors import InputError

if TYPE_CHECKING:
    from deploy.dask.watched_client import WatchedClient

PACKAGE = "cellfree-testbed"
FIRST_WORKER_TIMEOUT_S = 10.0
_ADDRESS = re.compile(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):(\d{1,5})/?")


def connect(address: str) -> "WatchedClient":
    """Return a client, which the caller closes, once scheduler and workers are fit for use."""
    match = _ADDRESS.fullmatch(address)
    if match is None or not 0 < int(match[1]) < 2**16:
        raise InputError(
            f"--scheduler {address!r} is not an address. Give the one that `dask scheduler` "
            "prints, such as tcp://10.0.0.5:8786."
        )
    client = _open(address.removesuffix("/"))
    try:
        _require_workers(client, address)
        _require_package(client)
    except BaseException:
        client.close()
        raise
    return client


def _open(address: str) -> "WatchedClient":
    try:
        from deploy.dask.watched_client import WatchedClient
    except ImportError:
        raise InputError(
            f"--scheduler needs Dask. Install it with: pip install '{PACKAGE}[cluster]'"
        ) from None
    # Dask logs a traceback for each lost connection, which we report in one line.
    for name in ("distributed", "distributed.client", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            return WatchedClient(address)
    except Exception as error:  # Whatever else listens there can fail Dask's parser in any way.
        if address.startswith("tls") and not isinstance(error, OSError):
            raise InputError(
                f"--scheduler: {address} needs certificates. Name them in Dask's configuration, "
                "under distributed.comm.tls."
            ) from None
    raise InputError(
        f"--scheduler: no Dask scheduler answers at {address}. Start one with `dask scheduler`, "
        "and give the address that it prints."
    )


def _require_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=FIRST_WORKER_TIMEOUT_S)
    except TimeoutError:
        raise InputError(
            f"--scheduler: the scheduler at {address} has no workers. Start some with "
            f"`dask worker {address}`, or wait until your batch jobs run."
        ) from None


def _require_package(client: Any) -> None:
    # The probe is a function of the standard library, so a host without this package can run it.
    probes = {
        worker: client.begin(client.run, metadata.version, PACKAGE, workers=[worker])
        for worker in sorted(client.nthreads())
    }
    wait(probes.values(), client.patience_s)
    try:  # The scheduler unpickles each task, so it needs the package too.
        on_scheduler = client.run_on_scheduler(metadata.version, PACKAGE)
    except ImportError as error:
        on_scheduler = error
    versions = {}
    ours = metadata.version(PACKAGE)
    for worker, probe in probes.items():
        if not probe.done():
            raise InputError(f"--scheduler: the worker at {worker} does not answer. Restart it.")
        versions[f"the worker at {worker}"] = probe.exception() or probe.result()[worker]
    versions["the scheduler"] = on_scheduler
    for host, version in versions.items():
        if version != ours and not isinstance(version, OSError):  # That worker has just left.
            has = f"{PACKAGE} {version}" if isinstance(version, str) else f"no {PACKAGE}"
            raise InputError(
                f"--scheduler: {host} has {has}, and this is {ours}. Install the same release in "
                "its Python environment, and restart it."
            )
