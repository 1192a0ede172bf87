"""Text for people: lists of ids in a few words, and a peer's words made safe to show."""

import re
from collections.abc import Iterable
from typing import Any


def listed(items: list[Any], most: int) -> str:
    """Return "1, 2, 3", cut short if there are many."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def name_node(node: int, aps: int) -> str:
    """Return "AP 3", or "hub 40" in a network of 40 APs."""
    return name_aps([node], aps)


def name_aps(aps: Iterable[int], total: int) -> str:
    """Name a group of nodes in a few words, however many they are. Ids from `total` are hubs."""
    ids = list(aps)
    own = [node for node in ids if node < total]
    hubs = [node for node in ids if node >= total]
    names = [_name_kind(kind, group) for kind, group in (("AP", own), ("hub", hubs)) if group]
    if len(own) == total > 1:
        names[0] = f"all {total} APs"
    return " and ".join(names)


def _name_kind(kind: str, ids: list[int]) -> str:
    if len(ids) == 1:
        return f"{kind} {ids[0]}"
    if len(ids) > 6:
        return f"{kind}s {listed(ids, 5)}"
    return f"{kind}s {listed(ids[:-1], 5)} and {ids[-1]}"


_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?")
_NODES = re.compile(r"(?:each of )?(?:all # )?\b(UE|AP|hub)s?\b(?: #(?:(?:,| and) #)*(?: more)?)?")


def without_figures(text: str) -> str:
    """Return what two messages share if they differ only in their numbers, UEs and nodes."""
    return _NODES.sub(r"\1", _NUMBER.sub("#", text))


_HARMLESS = "\xa0\u200c\u200d\u202f\u3000"  # Spaces and joiners that ordinary writing needs.


def printable(text: str, most: int | None = None) -> str:
    """Spell out control and direction characters, such as ESC as \\x1b, and cut to a length.

    A terminal would obey them, XML forbids them, and they can disguise the text around them.
    """
    if not text.isprintable():
        text = "".join(c if c.isprintable() or c in _HARMLESS else ascii(c)[1:-1] for c in text)
    return text if most is None or len(text) <= most else text[: most - 3] + "..."
