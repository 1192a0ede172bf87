"""Our real CPU process with no APs, and a test in the place of the emulator."""

import itertools
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from types import SimpleNamespace
from typing import Any, Self, TypeVar

from cellfree.testing.network import LOOPBACK, ScenarioLike, network_of
from cellfree.testing.stand_in import TIMEOUT_S, TURN_S, describe
from cpunode import process as cpu_process
from deploy.emulator.events import Event, require_possible
from deploy.errors import RunError
from deploy.processes.addresses import Security
from deploy.processes.nodes import cpu_settings, use_statistics
from deploy.processes.starter import ProcessStarter, private_folder
from protocol import emulator
from protocol.codec import Encodable, encode
from protocol.transport.sockets import Router, new_context
from radio.phy.frame import Direction

T = TypeVar("T")
_EVENTS = ("ap_joined", "ap_lost", "join_failed", "epoch_started", "message_dropped")
_ADDED_BY_THE_EMULATOR = ("time_s", "block", "node", "first")


class CpuUnderTest:
    """A CPU process on loopback, which designs once `run.min_aps` APs have reported.

    Entering a `with` block starts it. Unlike a Testbed's, its orders return at once, so the same
    thread can play the APs.
    """

    def __init__(self, scenario: ScenarioLike = None) -> None:
        self._network = network_of(scenario)
        self.endpoint = ""
        self._unseen: list[Event] = []
        self._dropped: Counter[str] = Counter()
        self._finished: dict[int, emulator.BatchDone] = {}
        self._numbers = itertools.count(1)
        self._synced = 0

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            context = new_context()
            cleanup.callback(context.term)
            self._emulator = Router(context, LOOPBACK, emulator.EMULATOR_LIMITS)
            cleanup.callback(self._emulator.close)
            self._starter = ProcessStarter(private_folder(), "spawn")
            cleanup.callback(self._starter.close)
            settings = cpu_settings(
                self._network, bind=LOOPBACK, air=self._emulator.endpoint, security=Security()
            )
            # Any program may join, so the design must not rely on an option that none has to list.
            design = replace(settings.design, aps_take_two_equalizers=False)
            settings = replace(settings, design=design)
            self._process = self._starter.start("cpu", cpu_process.__name__, asdict(settings))
            self._wait(lambda: self.endpoint or None, "start of the CPU", 2 * TIMEOUT_S)
            self.use_statistics_of(0)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._cleanup:
            if error is not None:
                error.add_note(f"The CPU's log:\n{self._starter.logs().get('cpu', '')}")

    def use_statistics_of(self, block: int) -> None:
        """Have the CPU ask for reports as of this block, and design from them."""
        self._tell(use_statistics(self._network, block))

    def order(self, direction: Direction, blocks: range) -> int:
        """Have the CPU start a batch, and return its number."""
        batch = next(self._numbers)
        self._tell(
            emulator.RunBatch(
                batch=batch, direction=direction, first_block=blocks.start, blocks=len(blocks)
            )
        )
        return batch

    def outcome(self, batch: int, *, timeout_s: float = TIMEOUT_S) -> SimpleNamespace:
        """Wait for a batch's `epoch`, the APs that `answered`, and the `fused` uplink."""
        done = self._wait(lambda: self._finished.get(batch), f"end of batch {batch}", timeout_s)
        fused = done.fused and done.fused.unpack(done.fused.format, done.fused.shape)
        return SimpleNamespace(epoch=done.epoch, answered=list(done.answered), fused=fused)

    def wait_for(self, event: str, /, *, timeout_s: float = TIMEOUT_S, **fields: Any) -> Event:
        """Return the earliest such event that no earlier call has returned, waiting if need be."""
        require_possible(event, fields, self._network.nodes, _EVENTS, _ADDED_BY_THE_EMULATOR)
        wanted = {"event": event, **fields}.items()
        found = self._wait(
            lambda: next((e for e in self._unseen if wanted <= e.items()), None),
            describe(event, fields),
            timeout_s,
        )
        self._unseen.remove(found)
        return found

    def drops(self) -> dict[str, int]:
        """Return the number of messages that the CPU has dropped so far, by reason."""
        number = self._synced + 1
        self._tell(emulator.Sync(number=number))
        self._wait(lambda: self._synced == number or None, "counters", TIMEOUT_S)
        return dict(self._dropped)

    def _tell(self, message: Encodable) -> None:
        if not self.endpoint:
            raise RunError("the CPU is not running. Use it inside its `with` block.")
        self._emulator.send(self._peer, encode(message))

    def _wait(self, find: Callable[[], T | None], what: str, timeout_s: float) -> T:
        deadline = time.monotonic() + timeout_s
        while (found := find()) is None:
            if self._starter.ended() or self._process.ending:
                raise AssertionError(f"the CPU ended: {self._process.ending}")
            if time.monotonic() > deadline:
                raise TimeoutError(f"no {what} in {timeout_s:g} s")
            if (parcel := self._emulator.receive(TURN_S)) is not None:
                self._take(parcel[0], emulator.decode_at_emulator(parcel[1]))
        return found

    def _take(self, peer: bytes, message: Encodable) -> None:
        match message:
            case emulator.CpuReady():
                self._peer: bytes = peer
                self.endpoint = message.endpoint
            case emulator.BatchDone():
                self._finished[message.batch] = message
            case emulator.CpuStatus():
                self._synced = max(self._synced, message.synced)
                self._unseen += [
                    {name: list(v) if isinstance(v, tuple) else v for name, v in event.items()}
                    for event in message.events
                ]
                for reason, count, detail, *_ in message.drops:
                    self._dropped[reason] += count
                    drop = {"reason": reason, "count": count, "detail": detail}
                    self._unseen.append({"event": "message_dropped", **drop})
