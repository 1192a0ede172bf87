"""What a study's budget keys mean to a trade-off: which loads it compares, and within what."""

from dataclasses import dataclass
from itertools import product

from cellfree.studies.model import BUDGET_KEYS, Load, Study
from radio.phy.frame import DIRECTIONS, Direction


@dataclass(frozen=True, order=True)
class Budget:
    """The most of the compared load. `limits` has each direction's own, if both have budgets."""

    bps: float
    limits: tuple[tuple[Direction, float], ...] = ()


def budget_keys(load: Load) -> dict[Direction, str]:
    """Return each direction's key that limits a load. None limits that at the CPU."""
    return {direction: keys[load] for direction, keys in BUDGET_KEYS.items() if load in keys}


def counts_pilots(study: Study) -> bool:
    """Whether the downlink's load includes what goes up for it, which its budget leaves out."""
    return not _has_budget(study, "downlink")


def compared_directions(study: Study, load: Load) -> list[Direction]:
    """Return the directions whose heavier load is compared.

    Where both have budgets, one that stays the same would hide what the other's values cost.
    """
    evaluated = evaluated_directions(study)
    if not _limits_each_direction(study):
        return evaluated
    rates = {name: each for name, each in _rates(study, load).items() if name in evaluated}
    swept = [name for name, each in rates.items() if len(each) > 1]
    return swept or list(rates) or evaluated


def own_budgets(study: Study, load: Load) -> list[Budget]:
    """Return a budget for each value of the key that limits a load, or each pair of values."""
    rates = _rates(study, load)
    if not _limits_each_direction(study):
        return [Budget(bps) for each in rates.values() for bps in each]
    names = [name for name in evaluated_directions(study) if name in rates]
    compared = compared_directions(study, load)
    choices = ([(name, bps) for bps in rates[name]] for name in names)
    return [
        Budget(max(bps for name, bps in limits if name in compared), limits)
        for limits in product(*choices)
        if limits
    ]


def _rates(study: Study, load: Load) -> dict[Direction, list[float]]:
    rates = {
        direction: [float(bps) for bps in study.values(key) if bps]
        for direction, key in budget_keys(load).items()
    }
    return {direction: each for direction, each in rates.items() if each}


def _has_budget(study: Study, direction: Direction) -> bool:
    return any(any(study.values(key)) for key in BUDGET_KEYS[direction].values())


def _limits_each_direction(study: Study) -> bool:
    return all(_has_budget(study, direction) for direction in DIRECTIONS)


def evaluated_directions(study: Study) -> list[Direction]:
    """Return the directions that any setting evaluates."""
    given = study.values("run.direction")
    return [name for name in DIRECTIONS if {name, "both", None} & {*given}]
