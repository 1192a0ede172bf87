"""Student's t distribution. SciPy's is slow to load, and can hang under a tight `ulimit -v`."""

import math
from functools import cache

_MOST_DEGREES = 10_000
"""More change a quantile by under 0.1%, and each takes time."""


@cache
def two_sided_quantile(chance_beyond: float, degrees_of_freedom: int) -> float:
    """Return the t for which |T| exceeds t with this chance."""
    freedom = min(degrees_of_freedom, _MOST_DEGREES)
    low = 0.0
    high = math.pi / 2
    for _ in range(60):
        middle = (low + high) / 2
        is_short = _probability_within(middle, freedom) < 1 - chance_beyond
        low, high = (middle, high) if is_short else (low, middle)
    return math.sqrt(freedom) * math.tan(low)


def _probability_within(angle: float, freedom: int) -> float:
    """Return P(|T| ≤ √ν tan θ), a finite series in cos θ for whole ν."""
    odd = freedom % 2
    cosine = math.cos(angle)
    total = 0.0
    term = cosine**odd
    for power in range(odd, freedom - 1, 2):
        total += term
        term *= cosine**2 * (power + 1) / (power + 2)
    total *= math.sin(angle)
    return 2 / math.pi * (angle + total) if odd else total
