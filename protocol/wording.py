"""Text for people: a node's log, and lists of ids in a few words."""

import sys
import time
from collections.abc import Iterable
from typing import Any


def log(node: str, text: str) -> None:
    """Write a line on standard error, which the launcher sends to the node's file."""
    print(f"{time.strftime('%H:%M:%S')} {node}: {text}", file=sys.stderr, flush=True)


def listed(items: list[Any], most: int) -> str:
    """Return "1, 2, 3", cut short if there are many."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def name_aps(aps: Iterable[int], total: int) -> str:
    """Name a group of APs in a few words, however many they are."""
    ids = [str(ap) for ap in aps]
    if len(ids) == 1:
        return f"AP {ids[0]}"
    if len(ids) == total:
        return f"all {total} APs"
    if len(ids) > 6:
        return f"APs {listed(ids, 5)}"
    return f"APs {', '.join(ids[:-1])} and {ids[-1]}"
