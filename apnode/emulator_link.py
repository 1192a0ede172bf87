"""A node's connection to the emulator, which is not part of the fronthaul."""

import math
from collections.abc import Callable, Iterator

from protocol import emulator
from protocol.codec import Encodable, encode
from protocol.errors import EndpointError, ProtocolError
from protocol.messages import AIR_TIMEOUT_S, Welcome
from protocol.transport import endpoints
from protocol.transport.keys import Credentials
from protocol.transport.system import DealerSocket, System

WAITING_NOTICE_S = 15
_LISTEN_S = 0.05


class RadioError(Exception):
    """The emulator does not answer. The node leaves its session and joins again."""


class AbandonedError(Exception):
    """While the node waited for the emulator, the CPU ended its session."""


class EmulatorLink:
    """Lets a node ask the emulator for its channels, and tell it what it has sent or dropped.

    The emulator is beside the CPU, whose endpoint is `cpu`. A wait calls `meanwhile` again and
    again. If the link `is_patient`, only that call can end a wait that has no answer.
    """

    def __init__(
        self,
        name: str,
        cpu: str,
        keys: Credentials | None,
        system: System,
        meanwhile: Callable[[], None],
        *,
        is_patient: bool,
    ) -> None:
        self._name = name
        self._cpu = cpu
        self._keys = keys
        self._system = system
        self._meanwhile = meanwhile
        self._is_patient = is_patient
        self._dealer: DealerSocket | None = None

    def connect(self, welcome: Welcome) -> None:
        """Connect to the emulator that a `welcome` names."""
        self._timeout_s = math.inf if self._is_patient else welcome.air_timeout_s or AIR_TIMEOUT_S
        try:
            endpoint = endpoints.beside(self._cpu, welcome.air)
        except EndpointError as error:
            raise ProtocolError("bad_value", f"welcome.air: {error}") from None
        # A new session gets a new socket: the emulator behind the old one may be gone.
        self.close()
        self._dealer = self._system.dealer(endpoint, emulator.EMULATOR_LIMITS, self._keys)

    def send(self, message: Encodable) -> None:
        """Send a message, if there is a connection."""
        if self._dealer is not None:
            self._dealer.send(encode(message))

    def answers(self) -> Iterator[Encodable]:
        """Yield what the emulator sends, until the time for an answer is up."""
        assert self._dealer is not None
        began = self._system.now()
        notice_s = WAITING_NOTICE_S
        while (waited_s := self._system.now() - began) < self._timeout_s:
            if (frames := self._dealer.receive(_LISTEN_S)) is not None:
                yield emulator.decode_at_node(frames)
            self._meanwhile()
            if waited_s > notice_s:
                notice_s += WAITING_NOTICE_S
                self._system.log(self._name, f"waiting for the emulator at {self._dealer.endpoint}")

    def close(self) -> None:
        """Close the connection, after a short wait for what is still queued."""
        if self._dealer is not None:
            self._dealer.close(linger_s=0.2)
