"""The process between the APs and an outside CPU, so that its traffic is metered as ours is.

Each AP's connection has a twin toward the CPU, which opens and closes with it.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NoReturn

import zmq

from cpunode.loop import MESSAGES_BETWEEN_CHORES, CpuLoop
from cpunode.outside.drops import DropCounter
from cpunode.outside.interpreter import Interpreter
from cpunode.outside.local_users import may_attach
from cpunode.outside.terms import network_message, objection
from cpunode.settings import CpuSettings
from protocol import emulator, outside_cpu
from protocol import messages as wire
from protocol.codec import Encodable, Frames, encode
from protocol.errors import Drops, EndpointError, ProtocolError, RunError
from protocol.tap import Arrival
from protocol.transport import endpoints
from protocol.transport.operating_system import OperatingSystem
from protocol.transport.sockets import FRONTHAUL_LIMITS
from protocol.transport.system import DealerSocket, Socket

_TWIN_LIMITS = replace(FRONTHAUL_LIMITS, queue_messages=0)
_LINGER_S = 0.2
_SPARE_TWINS = 32
"""For peers that are no members. One that has left is noticed only if the CPU sends to it."""


class Proxy(CpuLoop):
    """Passes messages between the APs and an outside CPU, through the meter and the faults.

    It serves one CPU. For the next, the emulator starts another proxy.
    """

    name = "proxy"

    def __init__(self, settings: CpuSettings) -> None:
        assert settings.outside is not None
        self._interpreter = interpreter = Interpreter(settings)
        self._most_twins = settings.topology.nodes + _SPARE_TWINS
        system = OperatingSystem(most_sockets=4 * self._most_twins)  # Some are still closing.
        endpoints.await_free(settings.bind)
        super().__init__(settings, system, lambda batch: batch in interpreter.batches, Drops())
        self._drop_counter = DropCounter(settings, self._drops, interpreter.is_member)
        endpoints.await_free(settings.outside)
        self._control = system.router(settings.outside, emulator.EMULATOR_LIMITS, None)
        self._twins: dict[bytes, DealerSocket] = {}
        self._cpu: bytes | None = None
        self._cpu_endpoint = ""
        self._is_gone = False
        self._since_ping_s = 0.0
        ends = {"endpoint": self._router.endpoint, "cpu_endpoint": self._control.endpoint}
        self._tell(emulator.ProxyReady(token=settings.token, **ends))

    def _sockets(self) -> list[Socket]:
        return [*super()._sockets(), self._control, *self._twins.values()]

    def _serve(self, ready: Collection[Socket]) -> None:
        for _ in range(MESSAGES_BETWEEN_CHORES):
            if (parcel := self._router.receive()) is None:
                break
            if self._cpu is not None:
                self._take_in(self._tap.inbound(*parcel))
        for peer in [peer for peer, twin in self._twins.items() if twin in ready]:
            if peer in self._twins and (frames := self._twins[peer].receive()) is not None:
                if self._stop is None:  # At the end, an AP's last words may be refused.
                    message = self._tap.read(frames)
                    self._interpreter.overhear_the_cpu(message)
                    self._drop_counter.note_from_cpu(peer, message)
                self._pass_down(peer, frames)
        if self._control in ready:
            self._hear_an_outsider()

    def _take_in(self, arrivals: list[Arrival]) -> None:
        for peer, frames, message in arrivals:
            if isinstance(message, wire.Message):
                self._interpreter.overhear(peer, message)
            self._drop_counter.note_from_ap(peer, message)
            self._twin_of(peer).send(frames)

    def _twin_of(self, peer: bytes) -> DealerSocket:
        """The twins stay in the order of their last use, so that the longest idle makes room."""
        if (twin := self._twins.pop(peer, None)) is None:
            if len(self._twins) >= self._most_twins:
                self._hang_up(next(iter(self._twins)))
            twin = self._system.dealer(self._cpu_endpoint, _TWIN_LIMITS, None)
        self._twins[peer] = twin
        return twin

    def _part_from(self, peers: set[bytes]) -> None:
        for peer in peers:
            self._hang_up(peer)

    def _hang_up(self, peer: bytes) -> None:
        self._interpreter.disconnected(peer)
        if (twin := self._twins.pop(peer, None)) is not None:
            twin.close(linger_s=_LINGER_S)  # A goodbye may still be on its way up.

    def _hear_an_outsider(self) -> None:
        # ZeroMQ's own frames are read here, since only they tell which connection they came by.
        sender, *parts = self._control.socket.recv_multipart(zmq.NOBLOCK, copy=False)
        frames = [part.buffer for part in parts]
        if sender.bytes == self._cpu:
            self._hear_the_cpu(frames)
        else:
            self._hear_a_stranger(sender.bytes, frames, parts[0].get(zmq.SRCFD))

    def _hear_a_stranger(self, peer: bytes, frames: Frames, descriptor: int) -> None:
        try:
            attach = outside_cpu.decode_from_cpu(frames)
            if not isinstance(attach, outside_cpu.Attach):
                raise ProtocolError("not_joined", f"{attach.type} before attach")
            if self._cpu is not None:
                # It may be the successor of one whose end the next ping will show.
                return
            if not (self._settings.admits_any_user or may_attach(descriptor)):
                return
            self._cpu_endpoint = _dialable(attach.endpoint)
        except ProtocolError as error:
            self._drops.add(ProtocolError(error.reason, f"from an outside CPU, {error.detail}"))
            return
        self._cpu = peer
        network = network_message(self._settings)
        if reason := objection(network, attach.options or ()):
            self._turn_away(network, reason)
        token = self._settings.token
        self._tell(emulator.CpuReady(token=token, endpoint=self._router.endpoint, pid=attach.pid))
        self._tell_the_cpu(network)

    def _turn_away(self, network: outside_cpu.Network, reason: str) -> NoReturn:
        """Fail the run, and have a CPU that was started by hand exit.

        The emulator ends one that it has started, whose own exit would hide the reason.
        """
        if self._settings.is_outside_by_hand:
            self._tell_the_cpu(network)  # A CPU of release 0.2.0 takes nothing else first.
            self._tell_the_cpu(outside_cpu.Stop(reason=reason))
            self._beacon.stop()
            self._emulator.close()
            self._close()
            self._system.close()
        raise RunError(reason)

    def _hear_the_cpu(self, frames: Frames) -> None:
        if self._stop is not None:
            return
        try:
            message = outside_cpu.decode_from_cpu(frames)
            news = self._interpreter.for_the_emulator(message)
        except ProtocolError as error:
            # Nothing on this connection is repeated, so the run could only stall.
            raise RunError(
                f"the outside CPU sent the emulator a bad message ({error}). Correct it: "
                "`cellfree check-cpu` tests it against docs/how-to/own-cpu.md"
            ) from None
        if isinstance(message, outside_cpu.Outcome):
            self._drop_counter.note_outcome(message)
        self._publish(news)

    def _tell_the_cpu(self, message: Encodable) -> None:
        if self._cpu is not None and self._control.send(self._cpu, encode(message)) == "gone":
            if not self._is_gone and self._stop is None:
                self._tell(emulator.CpuGone())
            self._is_gone = True

    def _obey(self, order: Encodable) -> None:
        self._tell_the_cpu(self._interpreter.for_the_cpu(order))

    def _tick(self, elapsed_s: float) -> None:
        self._since_ping_s += elapsed_s
        if self._since_ping_s >= self._settings.liveness.heartbeat_s:
            self._since_ping_s = 0
            self._tell_the_cpu(outside_cpu.Ping())

    def _waiting_for(self) -> str:
        if self._cpu is None:
            return f"an outside CPU to attach at {self._control.endpoint}"
        if self._is_gone:
            return "the outside CPU, whose connection to the emulator has closed"
        return self._interpreter.waiting_for()

    def _have_all_left(self) -> bool:
        return self._interpreter.have_all_left

    def _close(self) -> None:
        super()._close()
        for socket in (self._control, *self._twins.values()):
            socket.close(linger_s=_LINGER_S)


def _dialable(endpoint: str) -> str:
    try:
        endpoints.require_dialable(dialled := endpoints.dialled(endpoint))
        if not endpoints.is_local(dialled):
            raise EndpointError(f"{endpoint} is not on this machine. Bind tcp://127.0.0.1:PORT.")
    except EndpointError as error:
        raise ProtocolError("bad_value", f"attach.endpoint: {str(error).rstrip('.')}") from None
    return dialled


def main(settings: dict[str, Any]) -> None:
    """The entry point of the launched process."""
    Proxy(CpuSettings.of(settings)).run()
