"""The CPU's process: it moves messages between the sockets and the state machine."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from cpunode.loop import MESSAGES_BETWEEN_CHORES, CpuLoop
from cpunode.node import CpuNode
from cpunode.settings import CpuSettings
from protocol import emulator
from protocol.codec import Encodable
from protocol.errors import ProtocolError
from protocol.tap import Arrival
from protocol.transport import endpoints
from protocol.transport.operating_system import OperatingSystem
from protocol.transport.system import Socket, System
from radio.runtime.users_codec import CodecError
from radio.warm_up import mock_design


class CpuProcess(CpuLoop):
    """The CPU's process: the socket loop around a `CpuNode`."""

    name = "CPU"

    def __init__(self, settings: CpuSettings, system: System) -> None:
        self._node = node = CpuNode(settings)
        super().__init__(settings, system, lambda batch: batch in node.batches, node.drops)
        self._silences = emulator.Silences()
        endpoint = self._router.endpoint
        self._tell(emulator.CpuReady(token=settings.token, endpoint=endpoint, pid=system.pid))

    def _serve(self, ready: Collection[Socket]) -> None:
        for _ in range(MESSAGES_BETWEEN_CHORES):
            if (parcel := self._router.receive()) is None:
                return
            self._take_in(self._tap.inbound(*parcel))

    def _take_in(self, arrivals: list[Arrival]) -> None:
        with self._working():
            for peer, _, message in arrivals:
                if isinstance(message, ProtocolError):
                    self._node.undecodable(peer, message)
                else:
                    self._node.receive(peer, message)

    def _obey(self, order: Encodable) -> None:
        with self._working():
            match order:
                case emulator.UseStatistics():
                    self._node.use_statistics_of(order.block, order.ue_positions)
                case emulator.Reconfigure():
                    self._node.reconfigure(order)
                case emulator.RunBatch():
                    self._node.order(order)
                case emulator.GiveUp():
                    self._node.give_up_on(order.ap)
                case emulator.Sync():
                    self._node.shut_down()

    def _part_from(self, peers: set[bytes]) -> None:
        with self._working():
            for peer in sorted(peers):
                self._node.disconnected(peer)

    def _tick(self, elapsed_s: float) -> None:
        with self._working():
            self._node.tick(elapsed_s)
        if (silences := self._node.silences()) != self._silences:
            self._silences = silences
            self._tell(silences)

    def _waiting_for(self) -> str:
        return self._node.waiting_for()

    def _have_all_left(self) -> bool:
        return self._node.closed

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Let the node work, and then send what it has to say."""
        try:
            yield
        except CodecError as error:  # The CPU stays, so that it can send the APs away.
            self._tell(emulator.CodecFailed(error=str(error)))
        for peer, message in self._node.take_messages():
            self._pass_down(peer, message)
        self._publish(self._node.take_output())


def main(values: dict[str, Any]) -> None:
    """The entry point of a launched CPU."""
    settings = CpuSettings.of(values)
    endpoints.await_free(settings.bind)
    process = CpuProcess(settings, OperatingSystem())
    welcome = settings.welcome
    mock_design(settings.topology.aps, len(welcome["pilots"]), welcome["antennas"])
    process.run()
