"""What several outputs of a study say."""

from statistics import fmean

from cellfree.output.wording import si
from cellfree.studies.axes import described
from cellfree.studies.budgets import Budget, compared_directions, counts_pilots
from cellfree.studies.model import Load, Setting, Study
from cellfree.studies.tradeoff import Candidate, Tradeoff
from radio.phy.frame import DIRECTIONS

LOAD_PLACES: dict[Load, str] = {
    "link": "on the busiest link",
    "total": "on all links",
    "cpu": "at the CPU",
}
_MOST_WARNINGS = 8


def first_warnings(warnings: list[str], whole: str) -> list[str]:
    """Return the few that are worth showing. `whole` is where the rest are."""
    more = len(warnings) - _MOST_WARNINGS
    notes = [f"{whole} has {more} more warnings."] if more > 0 else []
    return warnings[:_MOST_WARNINGS] + notes


def se_kind(study: Study) -> str:
    return "measured" if study.by == "run" else "predicted"


def directions_of(tradeoff: Tradeoff) -> str:
    """Return "uplink", or "uplink and downlink"."""
    known = {key for each in tradeoff.candidates for key, value in each if value is not None}
    return " and ".join([name for name in DIRECTIONS if f"se_{name}" in known] or DIRECTIONS)


def budget_name(budget: Budget) -> str:
    """Return "2 Gbit/s", or with a limit for each direction "2 Gbit/s up, 1 Gbit/s down"."""
    limits = [f"{si(bps, 'bit/s')} {name.removesuffix('link')}" for name, bps in budget.limits]
    return ", ".join(limits) or si(budget.bps, "bit/s")


def lone_direction(tradeoff: Tradeoff) -> str | None:
    """Return the direction whose load alone is compared, though the SE is that of both."""
    first, *others = compared_directions(tradeoff.study, tradeoff.load)
    return None if others or directions_of(tradeoff) == first else first


def pilots_note(tradeoff: Tradeoff) -> list[str]:
    """Say what the load of a downlink with a budget leaves out."""
    if counts_pilots(tradeoff.study) or "downlink" not in directions_of(tradeoff):
        return []
    return ["Like its budget, the downlink's load leaves out the pilots and covariances that go up"]


def topology_title(topology: Setting, candidates: list[Candidate]) -> str:
    """Return "topology.shape=tree, 4.3 km of cable", or as much of it as is known."""
    words = [described(topology)] if topology else []
    if cables := [each.cable_m for each in candidates if each.cable_m is not None]:
        words.append(f"{si(fmean(cables), 'm')} of cable")
    return ", ".join(words)
