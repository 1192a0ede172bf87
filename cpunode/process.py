"""The socket loop around the CPU."""

import os
import time
from typing import Any

import zmq
from pydantic import TypeAdapter

from cpunode.node import CpuNode
from cpunode.port import FronthaulPort
from cpunode.settings import CpuSettings
from protocol import emulator
from protocol.codec import Encodable, encode
from protocol.transport import endpoints
from protocol.transport.beacon import Beacon
from protocol.transport.keys import Credentials
from protocol.transport.sockets import FRONTHAUL_LIMITS, Dealer, Router, new_context
from protocol.wording import log

GOODBYE_TIMEOUT_S = 2.0
_MESSAGES_BETWEEN_CHORES = 64


class CpuProcess:
    """Serves the APs on one socket, and takes orders from the lab on another."""

    def __init__(self, settings: CpuSettings) -> None:
        self._settings, self._node, keys = settings, CpuNode(settings), settings.keys
        self._context = new_context()
        endpoints.await_free(settings.bind)
        self._router = Router(self._context, settings.bind, FRONTHAUL_LIMITS, keys)
        self._port = FronthaulPort(self._router, self._node, settings)
        self._lab = Dealer(
            self._context,
            endpoints.dialled(settings.air),
            emulator.EMULATOR_LIMITS,
            keys and Credentials(keys.secret, (keys.public,)),
        )
        ready = emulator.CpuReady(
            token=settings.token, endpoint=self._router.endpoint, pid=os.getpid()
        )
        self._lab.send(encode(ready))
        busy = encode(emulator.CpuStatus(waiting_for="the CPU to finish computing"))
        self._beacon = Beacon(lambda: self._lab.send(busy), lambda: settings.liveness.heartbeat_s)
        self._stop: tuple[emulator.Sync, float] | None = None
        self._silences = emulator.Silences()

    def run(self) -> None:
        log("CPU", f"listening on {self._router.endpoint}")
        poller = zmq.Poller()
        poller.register(self._router.socket, zmq.POLLIN)
        poller.register(self._lab.socket, zmq.POLLIN)
        chore_s = min(self._settings.liveness.heartbeat_s / 4, 0.1)
        ticked = reported = time.monotonic()
        while not self._stopped():
            with self._beacon.lock:
                ready = dict(poller.poll(int(chore_s * 1000) + 1))
            if self._lab.socket in ready:
                self._obey_the_lab()
            for _ in range(_MESSAGES_BETWEEN_CHORES):
                if not self._port.receive_one():
                    break
                self._deliver()
            now = time.monotonic()
            if now - ticked >= chore_s:
                self._node.tick(now - ticked)
                ticked = now
                self._deliver()
                is_due = now - reported >= self._settings.liveness.heartbeat_s
                self._report(always=is_due)
                reported = now if is_due else reported
        assert self._stop is not None
        self._report(synced=self._stop[0].number, always=True)
        self._beacon.stop()
        self._lab.close(linger_s=1)
        self._router.close()
        self._context.term()

    def _stopped(self) -> bool:
        return self._stop is not None and (self._node.closed or time.monotonic() > self._stop[1])

    def _obey_the_lab(self) -> None:
        while True:
            with self._beacon.lock:
                frames = self._lab.receive()
            if frames is None:
                return
            match message := emulator.decode_at_node(frames):
                case emulator.UseStatistics():
                    self._node.use_statistics_of(message.block)
                case emulator.RunBatch():
                    self._node.order(message)
                case emulator.GiveUp():
                    self._node.give_up_on(message.ap)
                case emulator.WireFault():
                    self._port.tap.faults.add(message)
                case emulator.Captured():
                    self._port.record_from_afar(message)
                case emulator.Sync(stop=True):
                    self._stop = message, time.monotonic() + GOODBYE_TIMEOUT_S
                    self._node.shut_down()
                case emulator.Sync():
                    self._report(synced=message.number, always=True)
            self._deliver()

    def _deliver(self) -> None:
        self._port.send_all()
        for item in self._node.take_output():
            if isinstance(item, emulator.BatchDone):
                self._tell(item.model_copy(update={"meter": self._port.tap.meter.take()}))
            else:
                log("CPU", " ".join(f"{name}={value}" for name, value in item.items())[:300])
                self._tell(emulator.CpuStatus(events=(item,)))

    def _report(self, *, always: bool, synced: int = 0) -> None:
        for refusal in self._router.refusals():
            self._node.drops.add(refusal)
        drops = tuple(self._node.drops.take_new())
        self._port.flush_capture()
        if (silences := self._node.silences()) != self._silences:
            self._silences = silences
            self._tell(silences)
        if always or drops:
            meter = tuple(self._port.tap.meter.take()) if synced else ()
            self._tell(
                emulator.CpuStatus(
                    drops=drops,
                    meter=meter,
                    idle_faults=self._port.tap.faults.idle(),
                    waiting_for=self._node.waiting_for(),
                    synced=synced,
                )
            )

    def _tell(self, message: Encodable) -> None:
        with self._beacon.lock:
            self._lab.send(encode(message))


_SETTINGS = TypeAdapter(CpuSettings)


def main(settings: dict[str, Any]) -> None:
    """The entry point of a launched CPU."""
    CpuProcess(_SETTINGS.validate_python(settings)).run()
