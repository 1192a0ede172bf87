"""Which APs belong to the network, whether they are alive, and what they still owe."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from protocol import messages as wire
from protocol.emulator import Silences
from protocol.errors import ProtocolError

MAX_TRIES = 5
MAX_CHALLENGERS = 16
_SPARSE_PROBES = 16
"""A member that is silent for 16 probes gets only every 16th, or they would fill its queue."""


@dataclass(frozen=True)
class Liveness:
    """Wall-clock settings: the time between probes, and the silence after which an AP is lost.

    The emulator can see the processes of the `watched` APs, so their silence is for it to judge.
    """

    heartbeat_s: float
    lost_after_s: float
    watched: tuple[int, ...] = ()

    @property
    def quiet_after_s(self) -> float:
        """A node that has a core is never silent for this long."""
        return 2 * self.heartbeat_s


@dataclass
class Member:
    """One admitted AP or hub. `request` is the control message that it has yet to answer.

    `endpoint` and `key` are for its parent, if it can have one other than the CPU.
    `missed_at` holds the probes at which that parent could not reach it.
    One that `is_dismissed` has been told to open a new session, and keeps its place meanwhile.
    """

    ap: int
    session: int
    peer: bytes
    pid: int
    options: tuple[str, ...]
    endpoint: str | None = None
    key: str | None = None
    missed_at: list[int] = field(default_factory=list)
    silent_s: float = 0.0
    echoed: int = 0
    request: wire.Message | None = None
    requested_after: int = 0
    tries: int = 0
    challengers: dict[bytes, int] = field(default_factory=dict)
    is_dismissed: bool = False


class Membership:
    """Admits APs, probes them, and repeats control messages that were lost.

    An AP answers in order. So when it echoes a probe, whatever was sent before that probe and
    is still unanswered has been lost. No timer decides that, and a busy AP is never asked twice.
    `needs` returns the options that a node must list, each with the way to do without it.
    """

    def __init__(
        self,
        aps: int,
        welcome: dict[str, Any],
        liveness: Liveness,
        on_lost: Callable[[int, str], None],
        needs: Callable[[int], dict[str, str]] = lambda _: {},
    ) -> None:
        self.members: dict[int, Member] = {}
        self.outbox: list[tuple[bytes, wire.Message]] = []
        self.probe = 0
        self._aps = aps
        self._welcome = welcome
        self._liveness = liveness
        self._on_lost = on_lost
        self._watched = set(liveness.watched)
        self._since_probe_s = 0.0
        self._needs = needs

    def __contains__(self, ap: int) -> bool:
        return ap in self.members

    def send(self, ap: int, kind: type[wire.Message], /, **fields: Any) -> wire.Message:
        """Queue a message for a member."""
        member = self.members[ap]
        message = kind(ap=ap, session=member.session, **fields)
        self.outbox.append((member.peer, message))
        return message

    def request(self, ap: int, kind: type[wire.Message], /, **fields: Any) -> None:
        """Queue a control message, and repeat it until `Member.request` is cleared."""
        member = self.members[ap]
        member.request = self.send(ap, kind, **fields)
        member.requested_after = self.probe
        member.tries = 1

    def admit(self, peer: bytes, hello: wire.Hello) -> bool:
        """Answer a `hello`. Return whether it opened a new session."""
        if hello.ap >= self._aps:
            raise self._refuse(
                peer, hello, "unknown_ap", f"this network's AP ids run from 0 to {self._aps - 1}"
            )
        for option, remedy in self._needs(hello.ap).items():
            if option not in (hello.options or ()):
                lack = f'AP {hello.ap} lacks the option "{option}". Upgrade it, or {remedy}'
                raise ProtocolError(
                    "lacks_option", self._refuse(peer, hello, "unknown_ap", lack).detail
                )
        member = self.members.get(hello.ap)
        if member and member.is_dismissed:
            if member.peer != peer:  # It may be another process, so the CPU must hear of that.
                self.remove(member.ap, "it opened a new session")
            elif hello.session > member.session:
                del self.members[hello.ap]
            else:
                self._dismiss(member)
                return False
            member = None
        if member and member.peer != peer:
            self._challenge(member, peer, hello)
            return False
        if member and hello.session < member.session:
            raise ProtocolError("stale_session", f"hello of an earlier session of AP {hello.ap}")
        if member and hello.session > member.session:
            self.remove(member.ap, "it opened a new session")
        is_new = hello.ap not in self.members
        if is_new:
            options = hello.options or ()
            self.members[hello.ap] = Member(hello.ap, hello.session, peer, hello.pid, options)
        self.members[hello.ap].silent_s = 0
        self.send(hello.ap, wire.Welcome, heartbeat_s=self._liveness.heartbeat_s, **self._welcome)
        return is_new

    def renew_sessions(self, welcome: dict[str, Any]) -> None:
        """Have every member open a new session, in which it gets this `welcome`."""
        self._welcome = welcome
        for member in self.members.values():
            self._dismiss(member)

    def _dismiss(self, member: Member) -> None:
        member.is_dismissed = True
        member.request = None
        self.send(member.ap, wire.Refuse, reason="not_joined", detail="the settings have changed")

    def _challenge(self, member: Member, peer: bytes, hello: wire.Hello) -> None:
        """The newcomer may be a restart: refuse it only once the member has proved alive."""
        if peer not in member.challengers:
            if len(member.challengers) >= MAX_CHALLENGERS:
                del member.challengers[next(iter(member.challengers))]
            member.challengers[peer] = self.probe
            self._probe([member.ap])
        elif member.echoed > member.challengers[peer]:
            del member.challengers[peer]
            raise self._refuse(
                peer, hello, "id_taken", f"a live AP has the id {hello.ap}; choose another id"
            )

    def sender(self, peer: bytes, message: wire.Message) -> Member:
        """Return the member that sent a message. Tell any other sender to join."""
        member = self.members.get(message.ap)
        if member is None or (member.peer, member.session) != (peer, message.session):
            raise self._refuse(peer, message, "not_joined", f"AP {message.ap} must say hello")
        if not member.is_dismissed:  # One that stays in its old session is as good as silent.
            member.silent_s = 0
        return member

    def _refuse(
        self, peer: bytes, message: wire.Message, reason: wire.RefusalReason, detail: str
    ) -> ProtocolError:
        refusal = wire.Refuse(ap=message.ap, session=message.session, reason=reason, detail=detail)
        self.outbox.append((peer, refusal))
        return ProtocolError(reason, f"{message.type}: {detail}")

    def echo(self, member: Member, probe: int) -> None:
        """Note an echoed probe, and repeat a control message that it proves lost."""
        if probe > self.probe:
            raise ProtocolError("bad_value", f"heartbeat echoes probe {probe}, which was not sent")
        member.echoed = max(member.echoed, probe)
        if member.request is None or probe <= member.requested_after:
            return
        if member.tries == MAX_TRIES:
            self.remove(member.ap, f"no valid answer to {member.request.type} in {MAX_TRIES} tries")
        else:
            member.requested_after = self.probe
            member.tries = member.tries + 1
            self.outbox.append((member.peer, member.request))

    def tick(self, elapsed_s: float) -> None:
        """Let time pass: probe the members, and give up on the silent."""
        # While the CPU computes it is not listening, and that is not the APs' silence.
        listened_s = min(elapsed_s, self._liveness.heartbeat_s)
        self._since_probe_s += listened_s
        for member in list(self.members.values()):
            member.silent_s += listened_s
            if member.ap not in self._watched:
                self.remove_if_silent(member.ap)
        if self._since_probe_s >= self._liveness.heartbeat_s:
            self._since_probe_s = 0
            long_s = _SPARSE_PROBES * self._liveness.heartbeat_s
            is_for_all = not self.probe % _SPARSE_PROBES
            self._probe([ap for ap, m in self.members.items() if is_for_all or m.silent_s < long_s])

    def silences(self) -> Silences:
        """Return the watched members that have been silent for unusually long, and for too long."""
        silent_s = {ap: m.silent_s for ap, m in self.members.items() if ap in self._watched}
        return Silences(
            quiet=tuple(ap for ap in silent_s if silent_s[ap] > self._liveness.quiet_after_s),
            overdue=tuple(ap for ap in silent_s if silent_s[ap] > self._liveness.lost_after_s),
        )

    def remove_if_silent(self, ap: int) -> None:
        """Give up on a member, if it has been silent for too long and still is."""
        if ap in self.members and self.members[ap].silent_s > self._liveness.lost_after_s:
            self.remove(ap, f"silent for {round(self._liveness.lost_after_s, 2):g} s")

    def _probe(self, aps: list[int]) -> None:
        self.probe += 1
        for ap in aps:
            if self.members[ap].is_dismissed:
                self._dismiss(self.members[ap])  # The first word of it may have been lost.
            else:
                self.send(ap, wire.Heartbeat, probe=self.probe)

    def is_cut_from_parent(self, member: Member) -> bool:
        """Note that its parent cannot reach it. Return whether it is proven not to be just slow.

        A slow node is silent toward the CPU too, so each report counts only after an echo.
        """
        missed = member.missed_at
        if missed and self.probe - missed[-1] > _SPARSE_PROBES:
            missed.clear()
        if not missed or member.echoed > missed[-1]:
            missed.append(self.probe)
        return len(missed) == MAX_TRIES

    def expel(self, ap: int, reason: str) -> None:
        """Remove a member, and tell it not to come back."""
        self.send(ap, wire.Refuse, reason="unknown_ap", detail=reason)
        self.remove(ap, reason)

    def remove(self, ap: int, reason: str) -> None:
        """Forget a member. Its next message is refused, which tells it to join again."""
        del self.members[ap]
        self._on_lost(ap, reason)
