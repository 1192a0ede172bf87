"""Numbers as people read them."""

import math

_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G", 4: "T", 5: "P"}


def si(value: float | None, unit: str) -> str:
    """Return three significant digits with an SI prefix, such as "1.72 Gbit/s"."""
    if value is None:
        return "-"
    rounded = float(f"{value:.3g}")
    power = min(max(math.floor(math.log10(abs(rounded)) / 3), -3), 5) if rounded else 0
    return f"{rounded / 1000**power:.3g} {_PREFIXES[power]}{unit}"


def counted(count: int, noun: str) -> str:
    """Return "1 AP" or "2 APs"."""
    return f"{count} {noun}{'s' * (count != 1)}"
