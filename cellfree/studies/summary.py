"""Means over layouts, with confidence intervals."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence

from cellfree.studies.model import Estimate, Figures, Point, Setting, Study, Summary, identity
from deploy.scoring.comparison import two_sided_quantile

_CONFIDENCE = 0.95
_NOT_IN_OLD_JOURNALS = ("se_constellation", "peak_power_w", "consumed_w", "bits_per_joule")


def estimate(values: Sequence[float]) -> Estimate:
    """Return the mean of independent values, and Student's interval if there are two or more."""
    count = len(values)
    half_width = None
    if count > 1:
        quantile = two_sided_quantile(1 - _CONFIDENCE, count - 1)
        half_width = quantile * statistics.stdev(values) / math.sqrt(count)
    return Estimate(mean=statistics.fmean(values), ci95=half_width)


def over_ues(figures: Figures) -> dict[str, float | None]:
    """Return the numbers of one point that a Summary averages."""
    rates = [rate for rate in figures.ber or [] if rate is not None]
    carried = figures.se_constellation
    powers_w = figures.power_w or figures.ap_power_w
    return {
        "se_predicted": statistics.fmean(figures.se_predicted),
        "se_measured": statistics.fmean(figures.se_measured) if figures.se_measured else None,
        "se_worst_ue": min(figures.se),
        "ber": statistics.fmean(rates) if rates else None,
        "payload_bps": figures.payload_bps,
        "busiest_ap_bps": figures.busiest_ap_bps,
        "setup_bps": figures.setup_bps,
        "se_constellation": statistics.fmean(carried) if carried else None,
        "peak_power_w": max(powers_w) if powers_w else None,
        "consumed_w": figures.consumed_w,
        "bits_per_joule": figures.bits_per_joule,
    }


def summarise(study: Study, points: list[Point]) -> list[Summary]:
    """Return the means over layouts, for each setting and direction.

    Each layout is one sample, because the UEs of a layout are not independent of each other.
    """
    samples: dict[tuple[str, str], dict[int, Figures]] = defaultdict(dict)
    settings = {}
    for point in points:
        name = identity(point.setting)
        settings[name] = point.setting
        for direction, figures in point.directions().items():
            samples[name, direction][point.layout] = figures
    baselines = _baselines(study, settings)
    summaries = []
    for (name, direction), layouts in samples.items():
        rows = [over_ues(figures) for figures in layouts.values()]
        known = {key: [x for row in rows if (x := row[key]) is not None] for key in rows[0]}
        for key in _NOT_IN_OLD_JOURNALS:  # A mean over fewer layouts would not match the others.
            if len(known[key]) < len(rows):
                known[key] = []
        paired = samples.get((baselines.get(name, ""), direction), {})
        known["se_change"] = [
            statistics.fmean(layouts[layout].se) - statistics.fmean(other.se)
            for layout, other in paired.items()
            if layout in layouts
        ]
        means = {key: estimate(values) if values else None for key, values in known.items()}
        heading = {"setting": settings[name], "direction": direction, "layouts": len(rows)}
        blocks = [figures.setup_over_blocks or 0 for figures in layouts.values()]
        heading["setup_over_blocks"] = statistics.fmean(blocks) if all(blocks) else None
        summaries.append(Summary.model_validate(heading | means))
    return summaries


def _baselines(study: Study, settings: dict[str, Setting]) -> dict[str, str]:
    """Pair each setting with the one that has the last varied key at its first value."""
    first_of_last = {key: study.over[key][0] for key in study.varied()[-1:]}
    key_sets = dict.fromkeys(map(frozenset, settings.values()))
    baselines = {}
    for name, setting in settings.items():
        wanted = setting | first_of_last
        # That value may leave some of the other keys without a meaning.
        for keys in filter(frozenset(wanted).issuperset, key_sets):
            other = identity({key: wanted[key] for key in keys})
            if other != name and other in settings:
                baselines[name] = other
    return baselines
