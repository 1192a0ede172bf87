"""What a reader must know about a result's SE: who gets none, and where the prediction is weak."""

from collections.abc import Iterator

import numpy as np

from deploy.analysis.plan import Plan
from deploy.analysis.spans import EpochRecord, performance
from protocol.samples.scaled import DISTORTIONS
from protocol.wording import listed, name_aps
from radio.arrays import BoolArray
from radio.frame import Direction
from radio.power.coverage import FAINT_SNR

_COARSE, _VERY_COARSE = DISTORTIONS[5], DISTORTIONS[3]
_NOTABLE_GAP = 0.03
_NOTABLE_EXCESS = 1.01


def caveats(first: Plan, epochs: list[EpochRecord]) -> list[str]:
    """Return the warnings that `run` and `analyze` share."""
    checks = _starvation, _control, _excess, _coarseness
    return [*_coverage(first), *(warning for check in checks for warning in check(first, epochs))]


def _name(ues: BoolArray) -> str:
    return f"{'UE' if ues.sum() == 1 else 'each of UEs'} {listed(np.flatnonzero(ues).tolist(), 8)}"


def _coverage(first: Plan) -> list[str]:
    network = first.network
    snr = network.truth(0).gains.sum(axis=0) * network.interface.data_powers_w
    unserved, faint = (snr > 0) & ~first.reached, first.reached & (snr < FAINT_SNR)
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


def _control(first: Plan, epochs: list[EpochRecord]) -> Iterator[str]:
    network = first.network
    controls = [s.control for epoch in epochs for s in epoch.spans(network.directions[0])[:1]]
    for direction in first.design.control:
        if direction == "downlink" and direction not in network.directions:
            continue
        each_epoch = [control[direction] for control in controls or [first.design.control]]
        rule = f'{direction}.power = "{getattr(network.scenario, direction).power}"'
        if times := sum(bool(control.left_out) for control in each_epoch):
            ever = [ue for control in each_epoch for ue in control.left_out]
            yield (
                f"{_name(np.isin(range(network.interface.ues), ever))} is left out of {rule}"
                f"{_when(times, len(each_epoch))} and gets no power, since next to nothing gets "
                "through to it."
            )
        if times := sum(not control.has_settled for control in each_epoch):
            yield (
                f"{rule} did not settle{_when(times, len(each_epoch))}. The result has the best "
                "powers that it met."
            )


def _when(times: int, epochs: int) -> str:
    return f" in {times} of the {epochs} epochs" if epochs > 1 else ""


def _excess(first: Plan, epochs: list[EpochRecord]) -> Iterator[str]:
    network, rule = first.network, first.network.designer.settings.downlink
    if not rule.has_limit and network.scenario.downlink.ap_power_w is not None:
        yield (
            f'downlink.power = "{rule.name}" takes no notice of downlink.ap_power_w. To keep to '
            'it, choose "fractional", "duality" or "max_min".'
        )
    each_span = [span.sent_w for epoch in epochs for span in epoch.spans("downlink")]
    if rule.has_limit and each_span:
        peaks = np.max(each_span, axis=0) / rule.limit_w
        if over := np.flatnonzero(peaks > _NOTABLE_EXCESS).tolist():
            yield (
                f"the power of {name_aps(over, network.aps)} is up to {peaks.max():.3g} times the "
                "limit, because the CPU set it from statistics that are estimated or out of date."
            )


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
