"""An AP as a state machine: messages and elapsed time in, messages out."""

from collections.abc import Callable

from apnode.emulated_radio import AbandonedError, EmulatedRadio, RadioError
from apnode.session import Session, interface_of
from protocol import messages as wire
from protocol.errors import Drops, ProtocolError
from radio.schemes.families import NetworkScheme

HELLO_INTERVAL_S = 1.0
OPTIONS = (wire.SHARED_PILOTS,)


class RefusedError(Exception):
    """The CPU will never admit this AP."""


class ApNode:
    """Joins, serves, and joins again whenever the CPU has forgotten it.

    `find_scheme` maps the name in a `welcome` to a scheme that this AP already has.
    `first_session` must differ from one start of the AP to the next.
    """

    def __init__(
        self,
        ap: int,
        radio: EmulatedRadio,
        find_scheme: Callable[[str], NetworkScheme],
        *,
        first_session: int,
        pid: int = 0,
    ) -> None:
        self.ap, self._radio, self._find_scheme, self._pid = ap, radio, find_scheme, pid
        self.session_id = first_session
        self.heartbeat_s = HELLO_INTERVAL_S
        self.drops = Drops()
        self.finished = self.is_welcome = False
        self.cpu_silent_s = 0.0
        self._session: Session | None = None
        self._own_silent_s = float("inf")

    @property
    def joined(self) -> bool:
        return self._session is not None

    def sign_of_life(self) -> wire.Message:
        """Return the message that this AP sends when it has nothing else to say."""
        if self.joined:
            return wire.Heartbeat(ap=self.ap, session=self.session_id, probe=0)
        return wire.Hello(ap=self.ap, session=self.session_id, pid=self._pid, options=OPTIONS)

    def goodbye(self, reason: str | None = None) -> wire.Message:
        """Return the message with which this AP leaves."""
        return wire.Goodbye(ap=self.ap, session=self.session_id, reason=reason)

    def is_ended_by(self, message: wire.Message) -> bool:
        """Return whether a message ends the session, and so whatever work is in hand."""
        is_current = (message.ap, message.session) == (self.ap, self.session_id)
        return is_current and isinstance(message, wire.Refuse | wire.Shutdown)

    def tick(self, elapsed_s: float) -> list[wire.Message]:
        """Let time pass. An AP that has been silent speaks up, so a new CPU hears of it."""
        self.cpu_silent_s += elapsed_s
        self._own_silent_s += elapsed_s
        if self._own_silent_s < self.heartbeat_s * (1.5 if self.joined else 1):
            return []
        self._own_silent_s = 0
        return [self.sign_of_life()]

    def receive(self, message: wire.Message) -> list[wire.Message]:
        """Return the replies to one message. A message that breaks a rule is only counted."""
        self.cpu_silent_s = 0
        try:
            reply = self._answer(message)
        except ProtocolError as error:
            self.drops.add(error.about(message.ap, message.type))
            return []
        except AbandonedError:
            return []
        except RadioError:
            reply = self._join_again()
        if reply is None:
            return []
        self._own_silent_s = 0
        return [reply]

    def _answer(self, message: wire.Message) -> wire.Message | None:
        if isinstance(message, wire.Refuse) and message.reason == "wrong_version":
            return None  # The CPU speaks this version, so one message was damaged on its way.
        if (message.ap, message.session) != (self.ap, self.session_id):
            if isinstance(message, wire.Refuse):
                return None  # Each message of a forgotten session is refused; once is enough.
            raise ProtocolError("stale_session", f"{message.type} of another session")
        match message:
            case wire.Refuse(reason="not_joined"):
                return self._join_again()
            case wire.Refuse():
                raise RefusedError(message.detail)
            case wire.Shutdown():
                self.finished = True
                return self.goodbye()
            case wire.Welcome():
                self._start_session(message)
                return None
        if self._session is None:
            raise ProtocolError("not_joined", f"{message.type} before welcome")
        match message:
            case wire.Heartbeat():
                return message
            case wire.ReportRequest():
                return self._session.report(message)
            case wire.EqualizerUpdate():
                return self._session.install(message)
            case wire.BatchMessage():
                return self._session.serve(message)
        raise ProtocolError("unexpected", f"an AP does not receive {message.type}")

    def _start_session(self, welcome: wire.Welcome) -> None:
        if self._session is None:
            self.is_welcome = True
            interface, scheme = interface_of(welcome), self._find_scheme(welcome.scheme)
            self._radio.tune(welcome, interface)
            self.heartbeat_s = welcome.heartbeat_s
            self._session = Session(welcome, interface, scheme, self._radio)

    def _join_again(self) -> wire.Message:
        self._session, self.is_welcome = None, False
        self.session_id += 1
        return self.sign_of_life()
