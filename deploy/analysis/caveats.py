"""What a reader must know about a result's SE: who gets none, and where the prediction is weak."""

import numpy as np

from deploy.analysis.plan import Plan
from deploy.analysis.spans import EpochRecord, performance
from protocol.samples.scaled import DISTORTIONS
from protocol.wording import listed
from radio.arrays import BoolArray
from radio.frame import Direction

_FAINT_SNR = 1e-3
_COARSE, _VERY_COARSE = DISTORTIONS[5], DISTORTIONS[3]
_NOTABLE_GAP = 0.03


def caveats(first: Plan, epochs: list[EpochRecord]) -> list[str]:
    """Return the warnings that `run` and `analyze` share."""
    return [*_coverage(first), *_starvation(first, epochs), *_coarseness(first, epochs)]


def _name(ues: BoolArray) -> str:
    return f"{'UE' if ues.sum() == 1 else 'each of UEs'} {listed(np.flatnonzero(ues).tolist(), 8)}"


def _coverage(first: Plan) -> list[str]:
    network = first.network
    snr = network.truth(0).gains.sum(axis=0) * network.interface.data_powers_w
    unserved, faint = (snr > 0) & ~first.reached, first.reached & (snr < _FAINT_SNR)
    causes = {
        "no coverage: every link to it is zero, so its SE is 0": snr == 0,
        "no AP that serves it, so its SE is 0. Check [clusters] and the estimator": unserved,
        "almost no coverage: its SNR over all APs is under -30 dB, so its SE is near 0": faint,
    }
    return [f"{_name(ues)} has {cause}." for cause, ues in causes.items() if ues.any()]


def _starvation(first: Plan, epochs: list[EpochRecord]) -> list[str]:
    if "uplink" not in first.network.directions:
        return []
    each_epoch = [span.starved for epoch in epochs for span in epoch.spans("uplink")[:1]]
    starved = np.array(each_epoch or [first.starved])
    if not starved.any():
        return []
    ever, times = np.asarray(starved.any(axis=0)), starved.any(axis=1).sum()
    when = f" in up to {times} of the {len(starved)} epochs" if len(starved) > 1 else ""
    return [
        f"{_name(ever)} has no bits within the budget{when}, so its uplink SE is 0"
        f"{' there' if when else ''}. Raise the budget."
    ]


def _coarseness(first: Plan, epochs: list[EpochRecord]) -> list[str]:
    """A run is warned only if it has shown the gap."""
    warnings = []
    for direction in first.network.directions:
        spans = [span for epoch in epochs for span in epoch.spans(direction)]
        if not spans or not _has_dependent_errors(first, direction):
            continue
        part = performance(spans)
        measured = sum(part.se_measured or ())
        if abs(sum(part.se_predicted) - measured) > _NOTABLE_GAP * measured:
            warnings.append(
                f"predicted {direction} SE can be far off at so few bits: it takes the rounding "
                "errors of all links as independent noise. Trust the SE that `run` measures."
            )
    return warnings


def _has_dependent_errors(plan: Plan, direction: Direction) -> bool:
    """Whether several links round coarsely what is nearly one signal, or one that is not Gaussian.

    Allocated widths on a star are spared, if the rows that matter can get many bits.
    """
    design, scheme = plan.design, plan.scheme
    quantisation = design.brief.quantisation
    relays = np.array([bool(children) for children in design.tree.children[:-1]])
    if direction == "downlink":
        is_mixed = scheme.carries == "samples" or scheme.mixes(at_cpu=not relays.any())
        return is_mixed and quantisation.downlink >= _COARSE
    sent, distortions = design.cargo["uplink"].sent, design.distortions["uplink"]
    is_coarse = sent & (distortions >= _COARSE)
    has_fine_rows = quantisation.budget is not None and distortions.min() < _VERY_COARSE
    if not has_fine_rows or plan.network.interface.modulation != "gaussian":
        return bool(is_coarse.any())
    return scheme.carries == "streams" and bool(is_coarse[relays].any())
