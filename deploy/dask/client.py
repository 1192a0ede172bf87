"""A checked connection to a Dask scheduler."""

import asyncio
import logging
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from typing import TYPE_CHECKING, Any

from deploy.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

PACKAGE = "cellfree-testbed"
CONNECT_TIMEOUT_S = 5.0
FIRST_WORKER_TIMEOUT_S = 10.0
_ADDRESS = re.compile(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):(\d{1,5})/?")


def connect(address: str) -> "Client":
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
    connected: Client = client
    return connected


def _open(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            f"--scheduler needs Dask. Install it with: pip install '{PACKAGE}[cluster]'"
        ) from None
    # Dask logs a traceback for each lost connection, which we report in one line.
    for name in ("distributed", "distributed.client", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    open_client: Any = distributed.Client
    try:
        # In a thread, since the caller's may run an event loop already, as a notebook's does.
        with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(1) as thread:
            if thread.submit(asyncio.run, _kind_of_node(address)).result() == "Scheduler":
                return open_client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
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


async def _kind_of_node(address: str) -> str:
    """Ask first: a Client waits for ever on a listener that says nothing, and closes badly."""
    import distributed

    dask: Any = distributed
    security = dask.Security().get_connection_args("client")
    async with (
        asyncio.timeout(CONNECT_TIMEOUT_S),
        dask.rpc(address, connection_args=security) as node,
    ):
        return str((await node.identity())["type"])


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
    ours = metadata.version(PACKAGE)
    answers = client.run(metadata.version, PACKAGE, on_error="return")
    versions = {f"the worker at {worker}": answer for worker, answer in sorted(answers.items())}
    try:  # The scheduler unpickles each task, so it needs the package too.
        versions["the scheduler"] = client.run_on_scheduler(metadata.version, PACKAGE)
    except ImportError as error:
        versions["the scheduler"] = error
    for host, version in versions.items():
        if version != ours and not isinstance(version, OSError):  # That worker has just left.
            has = f"{PACKAGE} {version}" if isinstance(version, str) else f"no {PACKAGE}"
            raise InputError(
                f"--scheduler: {host} has {has}, and this is {ours}. Install the same release in "
                "its Python environment, and restart it."
            )
