"""Which messages the message faults hit."""

import hashlib
from collections import Counter

from protocol.emulator import NO_LIMIT, IdleFaults, WireFault
from protocol.messages import Message
from protocol.meter import Way


class _Rule:
    """One message fault, and how far it has got."""

    def __init__(self, fault: WireFault) -> None:
        self.fault = fault
        self.hits = 0
        self._matches = 0
        self._draws: Counter[tuple[int, Way, str]] = Counter()

    def wants(self, message: Message, way: Way) -> bool:
        """Count a message if it matches. Return whether the fault would hit it."""
        fault = self.fault
        if (
            fault.ap not in (None, message.ap)
            or fault.message not in (None, message.type)
            or fault.direction not in (None, way)
        ):
            return False
        self._matches += 1
        is_drawn = fault.probability is None or self._draw(message, way) < fault.probability
        return is_drawn and self._matches > fault.skip

    def _draw(self, message: Message, way: Way) -> float:
        """Return a number that is uniform in [0, 1).

        Each link, direction and type has its own series, so that neither the order of the links
        nor the number of heartbeats can change which batch is hit.
        """
        series = message.ap, way, message.type
        self._draws[series] += 1
        key = self.fault.seed, self.fault.number, *series, self._draws[series]
        digest = hashlib.blake2b(repr(key).encode(), digest_size=6).digest()
        return int.from_bytes(digest) / 2**48


class FaultRules:
    """The message faults in force at one end of some links."""

    def __init__(self) -> None:
        self._rules: list[_Rule] = []

    def __bool__(self) -> bool:
        return bool(self._rules)

    def add(self, fault: WireFault) -> None:
        self._rules.append(_Rule(fault))
        # A fault with no limit comes last, or it would keep every message from the later ones.
        self._rules.sort(key=lambda rule: rule.fault.count == NO_LIMIT)

    def idle(self) -> IdleFaults:
        """Name the faults that have hit nothing yet."""
        return tuple(rule.fault.name for rule in self._rules if not rule.hits)

    def hit(self, message: Message, way: Way) -> WireFault | None:
        """Return the one fault that hits a message, if any. All that match it count it."""
        wanting = [rule for rule in self._rules if rule.wants(message, way)]
        if not wanting:
            return None
        rule = wanting[0]
        rule.hits += 1
        if rule.hits == rule.fault.count:
            self._rules.remove(rule)
        return rule.fault
