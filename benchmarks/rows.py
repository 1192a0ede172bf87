"""A measured figure beside its target."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median


@dataclass(frozen=True)
class Row:
    what: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        too_low = self.at_least is not None and self.value < self.at_least
        return not too_low and not (self.at_most is not None and self.value > self.at_most)

    def __str__(self) -> str:
        bounds = {">=": self.at_least, "<=": self.at_most}
        target = " ".join(
            f"{sign} {limit:g}" for sign, limit in bounds.items() if limit is not None
        )
        verdict = "" if not target else "met" if self.met else "MISSED"
        return f"{self.what:<56}{self.value:>9.3g}  {target:<9}{verdict:<8}{self.detail}"


def call_times_s(work: Callable[[], object], calls: int) -> list[float]:
    times = []
    for _ in range(calls):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return times


class Alternating:
    """Measurements taken in turn, several times over, so that a machine's drift favours none."""

    def __init__(self, measures: dict[object, Callable[[], float]], rounds: int) -> None:
        self._rounds = [{name: take() for name, take in measures.items()} for _ in range(rounds)]

    def __getitem__(self, name: object) -> float:
        return median(one[name] for one in self._rounds)

    def ratio(self, name: object, base: object) -> float:
        """The median of the ratios within each round."""
        return median(one[name] / one[base] for one in self._rounds)
