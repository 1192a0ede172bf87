"""An AP or a hub as a state machine: messages and elapsed time in, messages out."""

from collections.abc import Callable
from functools import partial

from apnode.emulated_radio import EmulatedRadio
from apnode.emulator_link import AbandonedError, RadioError
from apnode.session import ApSession, Ports, Session, interface_of
from protocol import messages as wire
from protocol.errors import Drops, ProtocolError
from protocol.options import OPTIONS as PROTOCOL_OPTIONS
from protocol.payloads import LoadCodec
from radio.schemes.families.network import NetworkScheme
from radio.schemes.table import SCHEME_OPTIONS

HELLO_INTERVAL_S = 1.0


class RefusedError(Exception):
    """The CPU will never admit this node."""


class Node:
    """What an AP and a hub share: joining a CPU, serving it, and joining again if it forgets them.

    It has no socket and no clock. `receive` and `tick` return the messages to send. One that has a
    `parent` travels on the link between that node and its `ap`, and any other to or from the CPU.
    `first_session` must differ from one start of the node to the next.
    """

    def __init__(self, ap: int, options: tuple[str, ...], first_session: int, pid: int) -> None:
        self.ap = ap
        self._options = options
        self._pid = pid
        self.session_id = first_session
        self.heartbeat_s = HELLO_INTERVAL_S
        self.drops = Drops()
        self.finished = self.is_welcome = False
        self.cpu_silent_s = 0.0
        self._session: Session | None = None
        self._own_silent_s = float("inf")

    @property
    def joined(self) -> bool:
        """Whether a CPU has welcomed this node, and has not forgotten it since."""
        return self._session is not None

    def sign_of_life(self) -> wire.Message:
        """Return the message that this node sends when it has nothing else to say."""
        if self.joined:
            return wire.Heartbeat(ap=self.ap, session=self.session_id, probe=0)
        return wire.Hello(ap=self.ap, session=self.session_id, pid=self._pid, options=self._options)

    def goodbye(self, reason: str | None = None) -> wire.Message:
        """Return the message with which this node leaves."""
        return wire.Goodbye(ap=self.ap, session=self.session_id, reason=reason)

    def is_ended_by(self, message: wire.Message) -> bool:
        """Return whether a message ends the session, and so whatever work is in hand."""
        is_current = (message.ap, message.session) == (self.ap, self.session_id)
        return is_current and isinstance(message, wire.Refuse | wire.Shutdown)

    def is_at_work_on(self, batch: int) -> bool:
        """Return whether a batch waits for this node's children."""
        return self._session is not None and batch in self._session.children.batches

    def tick(self, elapsed_s: float) -> list[wire.Message]:
        """Let time pass. A node that has been silent speaks up, so a new CPU hears of it."""
        self.cpu_silent_s += elapsed_s
        self._own_silent_s += elapsed_s
        messages = self._attempt(partial(self._session.tick, elapsed_s)) if self._session else []
        if self._own_silent_s < self.heartbeat_s * (1.5 if self.joined else 1):
            return messages
        self._own_silent_s = 0
        return [*messages, self.sign_of_life()]

    def receive(self, message: wire.Message) -> list[wire.Message]:
        """Return what follows from one message. A message that breaks a rule is only counted."""
        if message.link_parent is None:
            self.cpu_silent_s = 0
        return self._attempt(partial(self._take, message), message)

    def work_ahead(self) -> list[wire.Message]:
        """Do what need not wait for the children. Call it once their requests are on their way."""
        return self._attempt(self._session.work_ahead) if self._session else []

    def _attempt(
        self, step: Callable[[], wire.Message | None], cause: wire.Message | None = None
    ) -> list[wire.Message]:
        last = None
        try:
            last = step()
        except ProtocolError as error:
            self.drops.add(error.about(cause.ap, cause.type) if cause else error)
        except AbandonedError:
            return []
        except RadioError:
            last = self.join_again()
        messages = self._session.take_messages() if self._session else []
        messages += [last] if last else []
        if any(message.link_parent is None for message in messages):
            self._own_silent_s = 0
        return messages

    def _take(self, message: wire.Message) -> wire.Message | None:
        if isinstance(message, wire.Refuse) and message.reason == "wrong_version":
            return None  # The CPU speaks this version, so one message was damaged on its way.
        if message.link_parent == self.ap and self._session is not None:
            self._session.from_child(message)
            return None
        if (message.ap, message.session) != (self.ap, self.session_id):
            if isinstance(message, wire.Refuse):
                return None  # Each message of a forgotten session is refused; once is enough.
            raise ProtocolError("stale_session", f"{message.type} of another session")
        match message:
            case wire.Refuse(reason="not_joined"):
                return self.join_again()
            case wire.Refuse():
                raise RefusedError(message.detail)
            case wire.Shutdown():
                self.finished = True
                return self.goodbye()
            case wire.Welcome():
                self._start_session(message)
            case _ if self._session is None:
                raise ProtocolError("not_joined", f"{message.type} before welcome")
            case _:
                _serve(self._session, message)
        return None

    def _open_session(self, welcome: wire.Welcome) -> Session:
        raise NotImplementedError

    def _start_session(self, welcome: wire.Welcome) -> None:
        if self._session is None:
            self.is_welcome = True
            self._session = self._open_session(welcome)
            self.heartbeat_s = welcome.heartbeat_s

    def join_again(self) -> wire.Message:
        """Leave the session, and return the `hello` of the next."""
        self._session = None
        self.is_welcome = False
        self.session_id += 1
        return self.sign_of_life()


def _serve(session: Session, message: wire.Message) -> None:
    match message:
        case wire.Heartbeat():
            session.echo(message)
        case wire.BatchMessage():
            session.serve(message)
        case wire.Listen():
            session.listen(message)
        case wire.ReportRequest():
            session.report(message)
        case wire.EqualizerUpdate():
            session.install(message)
        case wire.Prune():
            session.prune(message)
        case _:
            raise ProtocolError("unexpected", f"an AP does not receive {message.type}")


OPTIONS = (*PROTOCOL_OPTIONS, *SCHEME_OPTIONS)


class ApNode(Node):
    """An AP as a state machine: a node with a radio.

    `find_scheme` maps the name in a `welcome` to a scheme that this AP already has, and
    `load_codec` does so for a user's codec.
    """

    def __init__(
        self,
        ap: int,
        radio: EmulatedRadio,
        find_scheme: Callable[[str], NetworkScheme],
        ports: Ports,
        *,
        first_session: int,
        pid: int = 0,
        load_codec: LoadCodec | None = None,
    ) -> None:
        super().__init__(ap, OPTIONS, first_session, pid)
        self._radio = radio
        self._find_scheme = find_scheme
        self._ports = ports
        self._load_codec = load_codec

    def _open_session(self, welcome: wire.Welcome) -> Session:
        interface = interface_of(welcome)
        scheme = self._find_scheme(welcome.scheme)
        self._radio.tune(welcome, interface)
        return ApSession(welcome, interface, scheme, self._radio, self._ports, self._load_codec)
