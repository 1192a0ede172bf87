"""The socket loop around an AP or a hub, and what its process asks of the system."""

import ctypes
import os
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

from apnode.emulator_link import WAITING_NOTICE_S, AbandonedError, EmulatorLink, RadioError
from apnode.node import Node, RefusedError
from apnode.plugins import AllowedPlugins
from apnode.ports import LinkPorts
from apnode.settings import NodeSettings
from protocol import emulator
from protocol import messages as wire
from protocol.codec import encode, version_refusal
from protocol.errors import ProtocolError, RunError
from protocol.transport.operating_system import OperatingSystem
from protocol.transport.sockets import FRONTHAUL_LIMITS
from protocol.transport.system import System
from radio.runtime.scratch import borrow_from_now_on
from radio.runtime.users_codec import CodecError

_SILENT_HEARTBEATS = 3
_LONGEST_REASON = 500
_MOST_READ_AHEAD = 1024


class NodeLoop:
    """Moves messages between a node's sockets and its state machine, and lets time pass.

    A subclass makes the node, in `_make_node`.
    """

    role: ClassVar[str]

    def __init__(self, settings: NodeSettings, system: System) -> None:
        self._settings = settings
        self._name = f"{self.role} {settings.ap}"
        self._system = system
        self._plugins = AllowedPlugins(settings, self._name)
        # A full queue opens a new connection, and so ends the session. That must not befall a
        # launched AP whose CPU only waits for a core, and such an AP never outlives its emulator.
        self._cpu = system.dealer(
            settings.connect,
            FRONTHAUL_LIMITS if settings.by_hand else replace(FRONTHAUL_LIMITS, queue_messages=0),
            settings.keys,
            watch_handshakes=settings.by_hand,
        )
        self._emulator = EmulatorLink(
            self._name,
            settings.connect,
            settings.keys,
            system,
            self._read_ahead,
            is_patient=not settings.by_hand,
        )
        self._inbox: deque[wire.Message] = deque()
        self._ports = LinkPorts(
            settings,
            system,
            self._emulator,
            session=lambda: self._node.session_id,
            is_open=lambda batch: self._node.is_at_work_on(batch),
            on_drop=lambda error: self._node.drops.add(error),
        )
        self._node: Node = self._make_node(
            first_session=int.from_bytes(system.random_bytes(4)) >> 1
        )
        self._beacon = system.beacon(self._beat, lambda: self._node.heartbeat_s)
        self._sent_at = self._ticked_at = self._next_notice_at = self._system.now()
        self._hint = ""
        self._after_a_batch: Callable[[], object] = lambda: None

    def _make_node(self, first_session: int) -> Node:
        raise NotImplementedError

    @classmethod
    def launch(cls, settings: dict[str, Any]) -> None:
        """Run as a process that the emulator has started."""
        run_in_long_slices()
        loop = cls(NodeSettings.of(settings), OperatingSystem())
        if loop._settings.returns_memory:
            borrow_from_now_on()
            loop._after_a_batch = memory_returner()
        loop.run()

    def run(self) -> None:
        """Serve until the CPU ends the run. Raise RunError if it will never admit this node."""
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
            self._ports.close()
            self._emulator.close()
            self._system.close()

    def _serve(self) -> None:
        self._send(self._node.tick(0))
        while not self._node.finished:
            try:
                if self._handle_next():
                    self._after_a_batch()
            except CodecError as error:  # If it left, the run would go on without it.
                self._log(str(error))
                self._emulator.send(emulator.CodecFailed(error=str(error)))
        self._log("the run is over")

    def _handle_next(self) -> bool:
        """Handle the next message, if one comes soon. Return whether it was a batch's."""
        node = self._node
        was_joined = self._node.joined
        if not self._inbox:
            self._read_any(node.heartbeat_s / 2)
        message = self._inbox.popleft() if self._inbox else None
        now = self._system.now()
        # Time passes even while messages come, or probes would hold back a repeated hello.
        self._send(node.tick(now - self._ticked_at))
        replies = [] if message is None else node.receive(message)
        self._ticked_at = self._system.now()
        self._send(replies)
        self._send(node.work_ahead())
        if node.joined != was_joined:
            self._beacon.reschedule()
            self._log("joined" if node.joined else "the CPU forgot this node; joining again")
        if message is None:
            self._say_if_waiting(now)
        return isinstance(message, wire.BatchMessage)

    def _read_any(self, timeout_s: float) -> None:
        """Wait for the CPU and, if there are links to other nodes, for those too."""
        if not (links := self._ports.sockets):
            self._read(timeout_s)
            return
        with self._beacon.lock:
            ready = self._system.readable([self._cpu, *links], self._ports.wait_s(timeout_s))
        if self._cpu in ready:
            self._read(0)
        try:
            for message in self._ports.receive(ready):
                self._inbox.append(message)
        except AbandonedError:
            pass  # The inbox holds the end of the session.
        except RadioError:
            self._send([self._node.join_again()])

    def _read(self, timeout_s: float) -> bool:
        """Put the CPU's next message in the inbox, if it is valid. Return whether one came."""
        with self._beacon.lock:
            frames = self._cpu.receive(timeout_s)
        if frames is None:
            return False
        try:
            message = wire.decode(frames)
            if message.link_parent is not None:
                raise ProtocolError("unexpected", f"{message.type} from the CPU names a parent")
            self._inbox.append(message)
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
        for message in messages:
            is_own = message.ap == self._settings.ap
            if is_own and isinstance(message, wire.BatchMessage) and message.nodes is not None:
                self._ports.tell_traffic(message.batch)
            if message.link_parent is not None:
                self._ports.send(message)
                continue
            with self._beacon.lock:
                self._cpu.send(encode(message))
                self._sent_at = self._system.now()
        if self._node.joined and (drops := self._node.drops.take_new()):
            self._emulator.send(
                emulator.ApDrops(ap=self._settings.ap, drops=tuple(d[:3] for d in drops))
            )
            for drop in drops:
                self._log(f"dropped a message ({drop.reason}): {drop.detail}")

    def _log(self, text: str) -> None:
        self._system.log(self._name, text)

    def _beat(self) -> None:
        if self._node.joined and self._system.now() - self._sent_at > self._node.heartbeat_s / 2:
            self._cpu.send(encode(self._node.sign_of_life()))

    def _say_if_waiting(self, now: float) -> None:
        node = self._node
        endpoint = self._cpu.endpoint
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
            self._next_notice_at = now + WAITING_NOTICE_S
            self._hint = hint
            self._log(f"waiting for the CPU at {endpoint}{hint}")


_M_MMAP_THRESHOLD = -3
_LARGE_BYTES = 2**20


def run_in_long_slices() -> None:
    """Tell Linux that this process computes, so that its wake-ups do not cut into others' work."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def memory_returner() -> Callable[[], object]:
    """Have glibc give back large buffers when they are freed. Return a call for the small ones.

    Other systems' allocators do so unasked.
    """
    with suppress(AttributeError, OSError, TypeError):
        library = ctypes.CDLL(None)
        trim = library.malloc_trim
        library.mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        return lambda: trim(0)
    return lambda: None
