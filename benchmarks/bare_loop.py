"""The yardstick: the testbed's processes, draws, products and ZeroMQ sends, with no protocol.

There are no headers, checks, grants, heartbeats, metering or scoring. Blocking sends are the
only flow control. It has the testbed's savings in drawing, copying and scheduling, so only the
protocol and the scoring differ.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from apnode.loop import run_in_long_slices
from deploy.analysis.network import build_network
from deploy.analysis.plan import make_plan
from deploy.processes.starter import ProcessStarter, private_folder
from deploy.scenario.model import Scenario
from radio.channel.statistics import LinkStatistics
from radio.combining.equalizer import Equalizer
from radio.phy.air import Air
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction, Frame
from radio.phy.interface import AirInterface
from radio.phy.pilots import PilotPlan

_QUEUE = 3
_ANTENNAS = 4
_SYMBOLS = 199


def bare_blocks_per_second(scenario: Scenario, direction: Direction, batch: int) -> float:
    """Run the default frame's blocks in one direction, and return their rate."""
    network = build_network(scenario)
    folder = private_folder()
    plan = make_plan(network, np.arange(network.aps), 0)
    np.savez(
        folder / "links.npz",
        **vars(plan.csi.statistics),
        estimator=plan.csi.estimator,
        matrices=plan.equalizer.matrices,
        scales=plan.design.precoder_scales,
    )
    # All symbols are drawn once and before the clock starts, which favours this loop.
    blocks = range(scenario.run.blocks if direction == "uplink" else 0)
    np.save(folder / "symbols.npy", network.interface.symbol_source(1, "uplink").symbols(blocks))
    job = {
        "folder": str(folder),
        "aps": network.aps,
        "ues": network.interface.ues,
        "direction": direction,
        "batch": batch,
        "blocks": scenario.run.blocks,
    }
    starter = ProcessStarter(folder, "forkserver", preload=(__name__,))
    try:
        with zmq.Context() as context, context.socket(zmq.ROUTER) as control:
            control.rcvtimeo = 120_000
            control.bind(f"ipc://{folder}/control")
            air = _bound(context, zmq.PULL, job, "air")
            for ap in (None, *range(network.aps)):
                starter.start(f"bare-{ap}", __name__, job | {"ap": ap})
            peers = [control.recv_multipart()[0] for _ in range(network.aps + 1)]
            began = time.perf_counter()
            for peer in peers:
                control.send_multipart([peer, b""])
            if direction == "uplink":
                control.recv_multipart()
            else:
                _multiply_out(air, job)
            air.close(0)
            return scenario.run.blocks / (time.perf_counter() - began)
    finally:
        starter.close()


def _bound(context: zmq.Context, kind: int, job: dict[str, Any], name: str) -> zmq.Socket:
    socket = context.socket(kind)
    socket.hwm = _QUEUE
    socket.rcvtimeo = 120_000
    socket.bind(f"ipc://{job['folder']}/{name}")
    return socket


def _connected(context: zmq.Context, kind: int, job: dict[str, Any], name: str) -> zmq.Socket:
    socket = context.socket(kind)
    socket.hwm = _QUEUE
    socket.reconnect_ivl = 5
    socket.connect(f"ipc://{job['folder']}/{name}")
    return socket


def _batches(job: dict[str, Any]) -> list[range]:
    blocks = range(job["blocks"])
    return [blocks[first : first + job["batch"]] for first in blocks[:: job["batch"]]]


def _add_up(source: zmq.Socket, job: dict[str, Any]) -> None:
    sums: dict[bytes, list[Any]] = {}
    for _ in range(job["aps"] * len(_batches(job))):
        tag = source.recv()
        part = np.frombuffer(source.recv(copy=False).buffer, np.complex64)
        if tag not in sums:
            sums[tag] = [part.copy(), 1]
        else:
            sums[tag][0] += part
            sums[tag][1] += 1
        if sums[tag][1] == job["aps"]:
            del sums[tag]


def _multiply_out(source: zmq.Socket, job: dict[str, Any]) -> None:
    """Sum the downlink from the APs' channels and antenna samples, four APs in a product."""
    sums: dict[bytes, list[Any]] = {}
    for _ in range(job["aps"] * len(_batches(job))):
        tag, *frames = source.recv_multipart(copy=False)
        gains, samples = (np.frombuffer(frame.buffer, np.complex64) for frame in frames)
        samples = samples.reshape(-1, _ANTENNAS, _SYMBOLS)
        entry = sums.setdefault(tag.bytes, [0, 0, []])
        entry[1] += 1
        entry[2].append((gains.reshape(len(samples), -1, _ANTENNAS), samples))
        if len(entry[2]) == 4:
            left, right = zip(*entry[2], strict=True)
            entry[0] += np.concatenate(left, axis=2) @ np.concatenate(right, axis=1)
            entry[2].clear()
        if entry[1] == job["aps"]:
            del sums[tag.bytes]


def _copies(array: np.ndarray) -> bool:
    return array.nbytes < 2**20


def main(job: dict[str, Any]) -> None:
    """The entry point of the bare CPU (`ap` is None) and of each bare AP."""
    pilots = PilotPlan(1, np.zeros(job["ues"], int), np.full(job["ues"], 0.2))
    interface = AirInterface(
        Frame(_SYMBOLS + 1, 1, _SYMBOLS, _SYMBOLS, split=False), pilots, pilots.powers_w, "gaussian"
    )
    if job["ap"] is not None:
        run_in_long_slices()
    context = zmq.Context()
    control = _connected(context, zmq.DEALER, job, "control")

    def await_start() -> None:
        control.send(b"")
        control.recv()

    (_cpu if job["ap"] is None else _ap)(context, job, interface, await_start)
    if job["ap"] is None:
        control.send(b"")
    control.recv()  # Stay until the starter ends this process, so that the queues drain.


def _cpu(
    context: zmq.Context, job: dict[str, Any], interface: AirInterface, await_start: Any
) -> None:
    if job["direction"] == "uplink":
        source = _bound(context, zmq.PULL, job, "cpu")
        await_start()
        _add_up(source, job)
        return
    job["sinks"] = [_bound(context, zmq.PUSH, job, f"ap-{ap}") for ap in range(job["aps"])]
    data = interface.symbol_source(1, "downlink")
    await_start()
    for blocks in _batches(job):
        symbols = data.symbols(blocks)
        for sink in job["sinks"]:
            sink.send(symbols, copy=_copies(symbols))


def _ap(
    context: zmq.Context, job: dict[str, Any], interface: AirInterface, await_start: Any
) -> None:
    ap = job["ap"]
    direction = job["direction"]
    with np.load(Path(job["folder"]) / "links.npz") as file:
        own = {name: values[ap].copy() for name, values in file.items()}
    statistics = LinkStatistics(own["mean"], own["covariance"])
    csi = StatisticalCsi(statistics, own["estimator"], interface.pilots, interface.data_powers_w)
    air = Air(interface, statistics, None, seed=1, ap=ap)
    equalizer = Equalizer(own["matrices"])
    symbols = np.asarray(np.load(Path(job["folder"]) / "symbols.npy", mmap_mode="r"))
    air._symbol_buffer.use = lambda blocks, work: work(symbols[blocks.start : blocks.stop])
    sink = job["sink"] = _connected(
        context, zmq.PUSH, job, "cpu" if direction == "uplink" else "air"
    )
    source = _connected(context, zmq.PULL, job, f"ap-{ap}") if direction == "downlink" else None
    await_start()
    for blocks in _batches(job):
        despread = interface.pilots.despread(air.pilot_samples(direction, blocks))
        combiners = equalizer.apply(csi.estimate(despread))
        if source is None:
            output = combiners.conj().astype(np.complex64, order="C") @ air.data_samples(blocks)
        else:
            symbols = np.frombuffer(source.recv(copy=False).buffer, np.complex64)
            precoders = (combiners * own["scales"][:, None]).swapaxes(1, 2)
            output = precoders.astype(np.complex64, order="C") @ symbols.reshape(
                len(blocks), interface.ues, -1
            )
        frames = [b"%d" % blocks.start, output]
        if source is not None:
            frames.insert(1, air.channels(direction, blocks).conj().astype(np.complex64, order="C"))
        sink.send_multipart(frames, copy=_copies(output))
