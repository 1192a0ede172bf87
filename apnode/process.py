"""The socket loop around one AP."""

import os
import sys
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from pydantic import TypeAdapter

from apnode.emulated_radio import WAITING_NOTICE_S, AbandonedError, EmulatedRadio, LabLink
from apnode.node import ApNode, RefusedError
from protocol import emulator
from protocol import messages as wire
from protocol.codec import encode, version_refusal
from protocol.errors import ProtocolError, RunError
from protocol.transport.beacon import Beacon
from protocol.transport.keys import Credentials
from protocol.transport.sockets import FRONTHAUL_LIMITS, Dealer, new_context
from protocol.wording import log
from radio.plugins import is_plugin
from radio.schemes.families import NetworkScheme
from radio.schemes.table import SCHEMES, load_scheme

_SILENT_HEARTBEATS = 3
_LONGEST_REASON = 500
_MOST_READ_AHEAD = 1024


@dataclass(frozen=True)
class ApSettings:
    """`plugins` are the import paths that this AP may load. A peer's message only picks one."""

    ap: int
    connect: str
    keys: Credentials | None = None
    plugins: tuple[str, ...] = ()
    by_hand: bool = False


class ApProcess:
    """Runs until the CPU ends the run. Raises RunError if the CPU will never admit it."""

    def __init__(self, settings: ApSettings) -> None:
        self._settings, self._name = settings, f"AP {settings.ap}"
        self._context = new_context()
        # A full queue opens a new connection, and so ends the session. That must not befall a
        # launched AP whose CPU only waits for a core, and such an AP never outlives its lab.
        self._cpu = Dealer(
            self._context,
            settings.connect,
            FRONTHAUL_LIMITS if settings.by_hand else replace(FRONTHAUL_LIMITS, queue_messages=0),
            settings.keys,
            watch_handshakes=settings.by_hand,
        )
        self._lab = LabLink(
            settings.ap,
            settings.connect,
            settings.keys,
            self._context,
            self._read_ahead,
            is_patient=not settings.by_hand,
        )
        self._inbox: deque[wire.Message] = deque()
        self._node = ApNode(
            settings.ap,
            EmulatedRadio(settings.ap, self._lab, self._own_plugin),
            self._find_scheme,
            first_session=int.from_bytes(os.urandom(4)) >> 1,
            pid=os.getpid(),
        )
        self._beacon = Beacon(self._beat, lambda: self._node.heartbeat_s)
        self._sent_at = self._next_notice_at = time.monotonic()
        self._hint = ""

    def run(self) -> None:
        reason = None
        try:
            self._serve()
        except RefusedError as error:
            raise RunError(
                f"the CPU at {self._cpu.endpoint} refused {self._name}: {error}."
            ) from None
        except Exception as error:
            words = str(error) if isinstance(error, RunError) else repr(error)
            reason = words.rstrip(".")[:_LONGEST_REASON]
            raise
        finally:
            self._beacon.stop()
            if self._node.is_welcome and not self._node.finished:
                self._cpu.send(encode(self._node.goodbye(reason)))
            self._cpu.close(linger_s=0.2)
            self._lab.close()
            self._context.term()

    def _serve(self) -> None:
        node, before = self._node, time.monotonic()
        self._send(node.tick(0))
        while not node.finished:
            was_joined = node.joined
            if not self._inbox:
                self._read(node.heartbeat_s / 2)
            message = self._inbox.popleft() if self._inbox else None
            now = time.monotonic()
            # Time passes even while messages come, or probes would hold back a repeated hello.
            self._send(node.tick(now - before))
            replies = [] if message is None else node.receive(message)
            before = time.monotonic()
            self._send(replies)
            if node.joined != was_joined:
                self._beacon.reschedule()
                log(
                    self._name, "joined" if node.joined else "the CPU forgot this AP; joining again"
                )
            if message is None:
                self._say_if_waiting(now)
        log(self._name, "the run is over")

    def _read(self, timeout_s: float) -> bool:
        """Put the next message in the inbox, if it is valid. Return whether one came."""
        with self._beacon.lock:
            frames = self._cpu.receive(timeout_s)
        if frames is None:
            return False
        try:
            self._inbox.append(wire.decode(frames))
        except ProtocolError as error:
            self._node.drops.add(error)
            # A launched AP has its CPU's version, so there the message can only be damaged.
            if self._settings.by_hand and (refusal := version_refusal(frames)):
                raise RefusedError(f"{refusal}. Install the same release on both hosts") from None
        return True

    def _read_ahead(self) -> None:
        """A session's end must not queue behind a wait for an emulator that may be gone."""
        while len(self._inbox) < _MOST_READ_AHEAD and self._read(0):
            if self._inbox and self._node.is_ended_by(self._inbox[-1]):
                self._inbox = deque([self._inbox[-1]])
                raise AbandonedError

    def _send(self, messages: list[wire.Message]) -> None:
        with self._beacon.lock:
            for message in messages:
                self._cpu.send(encode(message))
                self._sent_at = time.monotonic()
        if self._node.joined and (drops := self._node.drops.take_new()):
            self._lab.send(
                emulator.ApDrops(ap=self._settings.ap, drops=tuple(d[:3] for d in drops))
            )
            for drop in drops:
                log(self._name, f"dropped a message ({drop.reason}): {drop.detail}")

    def _beat(self) -> None:
        if self._node.joined and time.monotonic() - self._sent_at > self._node.heartbeat_s / 2:
            self._cpu.send(encode(self._node.sign_of_life()))

    def _say_if_waiting(self, now: float) -> None:
        node, endpoint = self._node, self._cpu.endpoint
        with self._beacon.lock:
            trouble = self._cpu.handshake_trouble()
        if trouble == "refused":
            raise RefusedError(
                "its key is not allowed. Add the AP's .key file to the CPU's --allow"
            )
        is_silent = not node.joined or node.cpu_silent_s > _SILENT_HEARTBEATS * node.heartbeat_s
        hint = ": the handshake fails, so check --key and --cpu-key" if trouble else ""
        if node.drops.counts and not node.joined:
            hint = f": its messages are dropped as {', '.join(node.drops.counts)}"
        if not is_silent:
            self._next_notice_at = now
        elif now >= self._next_notice_at or hint not in self._hint:
            self._next_notice_at, self._hint = now + WAITING_NOTICE_S, hint
            log(self._name, f"waiting for the CPU at {endpoint}{hint}")

    def _find_scheme(self, name: str) -> NetworkScheme:
        return load_scheme(name if name in SCHEMES else self._own_plugin(name))

    def _own_plugin(self, name: str) -> str:
        """Hosts keep files in different places, so a plugin is matched by its last name."""
        own = [p for p in self._settings.plugins if p.rpartition(":")[2] == name.rpartition(":")[2]]
        if not own or not is_plugin(name):
            raise RunError(
                f"the CPU asks for {name[:200]!r}, which {self._name} was not started with. "
                "If you trust that code, pass its import path with --plugin."
            )
        return name if name in own else own[0]


_SETTINGS = TypeAdapter(ApSettings)


def run_in_long_slices() -> None:
    """Tell Linux that this process computes, so that its wake-ups do not cut into others' work."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def main(settings: dict[str, Any]) -> None:
    """The entry point of a launched AP."""
    run_in_long_slices()
    ApProcess(_SETTINGS.validate_python(settings)).run()
