"""What several outputs of a study say."""

from statistics import fmean

from cellfree.output.wording import si
from cellfree.studies.axes import described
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


def topology_title(topology: Setting, candidates: list[Candidate]) -> str:
    """Return "topology.shape=tree, 4.3 km of cable", or as much of it as is known."""
    words = [described(topology)] if topology else []
    if cables := [each.cable_m for each in candidates if each.cable_m is not None]:
        words.append(f"{si(fmean(cables), 'm')} of cable")
    return ", ".join(words)
