"""A study's warnings: those of its points, each kind once, and those about comparing them."""

import re
from collections import defaultdict
from collections.abc import Iterator

from cellfree.output.wording import counted
from cellfree.studies.axes import described
from cellfree.studies.idle_keys import Variant
from cellfree.studies.model import Point, Setting, Summary, identity
from deploy.scoring.caveats import unread_parameter
from protocol.wording import without_figures
from radio.power.downlink import DownlinkRule

UNEQUAL_POWER = "the downlinks are not compared at equal power"
_NOTABLE_POWER_RATIO = 1.25
_POWER_KEY = "network.power_w"
# A warning reads "What is wrong: the particulars. The cause or the remedy."
_PARTICULARS = re.compile(r": .*?\.(?= |$)")


def without_idle_warnings(variants: list[Variant], points: list[Point]) -> list[Point]:
    """Drop the warning that a point left a parameter unread, if another point has read it."""
    names = {identity(setting): scenario.parameters for setting, scenario in variants}
    idle = {
        unread_parameter(name)
        for point in points
        for name in names[identity(point.setting)]
        if point.directions() and unread_parameter(name) not in point.warnings
    }
    return [
        point.model_copy(update={"warnings": [each for each in point.warnings if each not in idle]})
        for point in points
    ]


def point_warnings(points: list[Point]) -> list[str]:
    """Say each kind of thing once, as the first point that had it did. Failures come first."""
    failed, left_out, warned = (defaultdict[str, dict[int, str]](dict) for _ in range(3))
    for index, point in enumerate(points):
        if point.error is not None:
            failed[without_figures(point.error)][index] = point.error
        for warning in point.warnings:
            kind = without_figures(_PARTICULARS.sub(".", warning, count=1))
            (warned if point.directions() else left_out)[kind].setdefault(index, warning)
    return [
        _said_once(texts, points, outcome)
        for kinds, outcome in ((failed, " failed"), (left_out, " left out"), (warned, ""))
        for texts in kinds.values()
    ]


def _said_once(texts: dict[int, str], points: list[Point], outcome: str) -> str:
    """`texts` has the words of each point that is concerned, by its index."""
    index, text = next(iter(texts.items()))
    first = f"{described(points[index].setting)} (layout {points[index].layout})"
    if len(set(texts.values())) > 1:
        some = f"{len(texts)} of {len(points)} points{outcome}"
        return f"{some}, each with its own figures. The first is {first}: {text}"
    if len(texts) == len(points):
        return f"every point{outcome}: {text}"
    more = f" and {len(texts) - 1} more" if len(texts) > 1 else ""
    return f"{first}{more}{outcome}: {text}"


def comparison_warnings(
    variants: list[Variant], points: list[Point], summary: list[Summary]
) -> list[str]:
    """Return what would mislead a reader who compares the settings by their SE."""
    return [*_unequal_power(variants, summary), *_gaussian_se_alone(variants, points)]


def _unequal_power(variants: list[Variant], summary: list[Summary]) -> Iterator[str]:
    """Settings that sweep the power, or keep to a limit, differ because the user asked them to."""
    rules = {identity(setting): scenario.downlink.power for setting, scenario in variants}
    groups: dict[str, list[tuple[float, Setting]]] = defaultdict(list)
    for row in summary:
        if row.direction == "downlink" and row.peak_power_w and row.peak_power_w.mean > 0:
            groups[repr(row.setting.get(_POWER_KEY))].append((row.peak_power_w.mean, row.setting))
    louder = []
    for group in groups.values():
        least_w, quietest = min(group, key=lambda pair: pair[0])
        louder += [
            (peak_w, setting, least_w, quietest)
            for peak_w, setting in group
            if peak_w > _NOTABLE_POWER_RATIO * least_w
            and not DownlinkRule(rules[identity(setting)]).has_limit
        ]
    if louder:
        peak_w, setting, least_w, quietest = max(louder, key=lambda case: case[0] / case[2])
        yield (
            f"{UNEQUAL_POWER}: the busiest AP radiates "
            f"{peak_w:.3g} W with {described(setting)}, and {least_w:.3g} W with "
            f"{described(quietest)}. It is over {_NOTABLE_POWER_RATIO} times the least in "
            f"{counted(len(louder), 'setting')}, since downlink.power = "
            f'"{rules[identity(setting)]}" does not limit an AP. For one limit, choose '
            '"fractional", "duality", "max_min" or a joint rule.'
        )


def _gaussian_se_alone(variants: list[Variant], points: list[Point]) -> Iterator[str]:
    modulations = {identity(setting): scenario.run.modulation for setting, scenario in variants}
    lacking = [
        modulation
        for point in points
        if (modulation := modulations[identity(point.setting)]) != "gaussian"
        and any(figures.se_constellation is None for figures in point.directions().values())
    ]
    if lacking:
        names = " or ".join(dict.fromkeys(lacking))
        yield (
            f"the SE is that of Gaussian symbols, and {names} carries less. se_constellation "
            f"says how much, but an earlier release saved {counted(len(lacking), 'point')} "
            "without it. To get it, start again with --overwrite."
        )
