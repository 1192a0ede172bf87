"""What a reader must know about the SE and powers of a result, from `run` or from `analyze`."""

from collections.abc import Iterator

import numpy as np

from deploy.analysis.ageing import LinkReports, ageing_warnings
from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from deploy.scoring.intervals import EpochRecord, block_shares
from protocol.wording import listed, name_aps
from radio.arrays import BoolArray, RealArray
from radio.design.result import Control
from radio.network.clusters import ClusterRule
from radio.phy.frame import Direction
from radio.power.coverage import FAINT_SNR

_NOTABLE_EXCESS = 1.01
_LITTLE_SE = 0.05
_LITTLE_SHARE = 0.01
"""A UE gets next to nothing below both: in bit/s/Hz, and as a share of the best UE's SE."""
_NO_SE = 1e-4
"""Below this it does, whatever the others get."""
_AIMS = {
    "max_min": "max_min",
    "sum_se": "sum_se",
    "joint_max_min": "max_min",
    "joint_sum_se": "sum_se",
    "joint_fair": "fair",
}
"""The objective that each power rule has, if it has one."""


def caveats(first: Plan, epochs: list[EpochRecord], links: LinkReports) -> list[str]:
    """Return the warnings that `run` and `analyze` share."""
    return [
        *first.network.warnings,
        *_coverage(first),
        *_starvation(first, epochs),
        *_opposed_aims(first.network),
        *_control(first, epochs),
        *_neglect(first, epochs),
        *_excess(first, epochs),
        *_exceeded_bound(epochs),
        *ageing_warnings(first, links),
        *map(unread_parameter, first.network.parameters.unread),
    ]


def unread_parameter(name: str) -> str:
    """Return the warning for a name in `[parameters]` that no plugin has asked for."""
    return f"no plugin has read parameters.{name}, so it may have no effect. Check its spelling."


def _name(ues: BoolArray) -> str:
    return f"{'UE' if ues.sum() == 1 else 'each of UEs'} {listed(np.flatnonzero(ues).tolist(), 8)}"


def _snr(network: Network) -> RealArray:
    """Return each UE's SNR, summed over all APs that are awake."""
    gains = np.delete(network.truth(0).gains, network.scenario.network.asleep, axis=0)
    snr: RealArray = gains.sum(axis=0) * network.interface.data_powers_w
    return snr


def _coverage(first: Plan) -> list[str]:
    snr = _snr(first.network)
    unserved = (snr > 0) & ~first.reached
    faint = first.reached & (snr < FAINT_SNR)
    suspects = "[clusters], network.asleep" if first.network.topology.asleep else "[clusters]"
    causes = {
        "no coverage: every link to it is zero, so its SE is 0": snr == 0,
        f"no AP that serves it, so its SE is 0. Check {suspects} and the estimator": unserved,
        "almost no coverage: its SNR over all APs is under -30 dB, so its SE is near 0": faint,
    }
    return [f"{_name(ues)} has {cause}." for cause, ues in causes.items() if ues.any()]


def _starvation(first: Plan, epochs: list[EpochRecord]) -> Iterator[str]:
    for direction in first.network.directions:
        each_epoch = [one.starved for epoch in epochs for one in epoch.intervals(direction)[:1]]
        starved = np.array(each_epoch or [first.starved(direction)])
        if not starved.any():
            continue
        times = starved.any(axis=1).sum()
        when = f" in up to {times} of the {len(starved)} epochs" if len(starved) > 1 else ""
        is_ours = first.network.scenario.fronthaul.allocator is None
        remedy = "Raise the budget." if is_ours else "Your fronthaul.allocator gave it none."
        yield (
            f"{_name(np.asarray(starved.any(axis=0)))} has no bits within the budget{when}, so its "
            f"{direction} SE is 0{' there' if when else ''}. {remedy}"
        )


def _opposed_aims(network: Network) -> Iterator[str]:
    """Say where a power rule and the allocation of bits work towards different ends."""
    fronthaul = network.scenario.fronthaul
    for direction in network.directions:
        aim = _AIMS.get(getattr(network.designer.settings, direction).name)
        is_ours = network.payloads.codec(direction).has_widths and fronthaul.allocator is None
        if is_ours and aim not in (None, fronthaul.objective):
            yield (
                f'{_rule(network, direction)} and fronthaul.objective = "{fronthaul.objective}" '
                "pull apart: the bits can undo what the powers do. To have both serve one aim, set "
                f'fronthaul.objective = "{aim}".'
            )


def _control(first: Plan, epochs: list[EpochRecord]) -> Iterator[str]:
    network = first.network
    controls = [s.control for epoch in epochs for s in epoch.intervals(network.directions[0])[:1]]
    for direction in first.design.control:
        if direction == "downlink" and direction not in network.directions:
            continue
        each_epoch = [control[direction] for control in controls or [first.design.control]]
        rule = _rule(network, direction)
        yield from _without_power(
            [control.left_out for control in each_epoch],
            f"is left out of {rule}",
            " and gets no power, since next to nothing gets through to it.",
        )
        yield from _without_power(
            [control.silenced for control in each_epoch],
            f"is silenced by {rule}",
            ', since the others gain more than it loses. "joint_fair" makes no such trade.',
        )
        if reason := next(filter(None, (control.why_no_bound for control in each_epoch)), None):
            yield (
                f"{rule} gives no se_bound: {network.scenario.processing.scheme} is not known to "
                f"be the best of its kind {reason}, so other precoders may do better."
            )
        if times := sum(not control.has_settled for control in each_epoch):
            yield (
                f"{rule} did not settle{_when(times, len(each_epoch))}. The result has the best "
                "powers that it met."
            )
        if excesses := [control.excess for control in each_epoch if control.excess]:
            yield (
                f"{rule} was scaled down{_when(len(excesses), len(each_epoch))}, because "
                f"{max(excesses, key=lambda excess: excess.power_w)}."
            )


def _without_power(each_epoch: list[tuple[int, ...]], what: str, why: str) -> Iterator[str]:
    """Name the UEs that a rule has given nothing in some epoch."""
    if times := sum(map(bool, each_epoch)):
        ever = np.bincount([ue for ues in each_epoch for ue in ues]) > 0
        yield f"{_name(ever)} {what}{_when(times, len(each_epoch))}{why}"


def _rule(network: Network, direction: Direction) -> str:
    choice = getattr(network.scenario, direction).power
    return f'{direction}.power = "{choice}"' if isinstance(choice, str) else f"{direction}.power"


def _when(times: int, epochs: int) -> str:
    return f" in {times} of the {epochs} epochs" if epochs > 1 else ""


def _excess(first: Plan, epochs: list[EpochRecord]) -> Iterator[str]:
    network = first.network
    rule = first.network.designer.settings.downlink
    if not rule.has_limit and network.scenario.downlink.ap_power_w is not None:
        yield (
            f'downlink.power = "{rule.name}" takes no notice of downlink.ap_power_w. To keep to '
            'it, choose "fractional", "duality", "max_min" or a joint rule, such as "joint_fair".'
        )
    each_interval = [
        interval.sent_w for epoch in epochs for interval in epoch.intervals("downlink")
    ]
    if rule.has_limit and each_interval:
        peaks = np.max(each_interval, axis=0) / rule.limit_w
        if over := np.flatnonzero(peaks > _NOTABLE_EXCESS).tolist():
            yield (
                f"the power of {name_aps(over, network.aps)} is up to {peaks.max():.3g} times the "
                "limit, because the CPU set it from statistics that are estimated or out of date."
            )


def _exceeded_bound(epochs: list[EpochRecord]) -> Iterator[str]:
    excesses = [
        np.delete(interval.se_predicted, interval.control["downlink"].left_out).min()
        - interval.se_bound
        for epoch in epochs
        for interval in epoch.intervals("downlink")
        if interval.se_bound is not None
    ]
    if (excess := max(excesses, default=0)) > _NO_SE:
        yield (
            f"the worst UE's predicted SE exceeds se_bound by up to {excess:.2g} bit/s/Hz. That "
            "bound is for the channels as the CPU knew them: the reported statistics, and for a "
            "scheme with no closed form its processing.training_draws."
        )


def _neglect(first: Plan, epochs: list[EpochRecord]) -> Iterator[str]:
    """Name the UEs that get next to nothing beside the others, unless another warning has."""
    network = first.network
    snr = _snr(network)
    for direction in network.directions:
        intervals = [interval for epoch in epochs for interval in epoch.intervals(direction)]
        if not intervals:
            continue
        se = block_shares(intervals) @ np.array([interval.se_predicted for interval in intervals])
        is_told = ~first.reached | (snr < FAINT_SNR)
        for interval in intervals:
            is_told |= interval.starved
            control = interval.control.get(direction, Control())
            is_told[[*control.left_out, *control.silenced]] = True
        neglected = ~is_told & (se < np.clip(_LITTLE_SHARE * se.max(), _NO_SE, _LITTLE_SE))
        if neglected.any():
            worst = f"{se[neglected].min():.2g} bit/s/Hz"
            if neglected.sum() > 1:
                worst += " at worst"
            snr_db = 10 * np.log10(snr[neglected][se[neglected].argmin()])
            yield (
                f"{_name(neglected)} gets next to nothing in the {direction}: a predicted {worst}, "
                f"at an SNR of {snr_db:.0f} dB over all APs, beside {se.max():.3g} bit/s/Hz for "
                f"the best UE. {_remedy_for_neglect(network, direction)}"
            )


def _remedy_for_neglect(network: Network, direction: Direction) -> str:
    settings = network.designer.settings
    can_be_the_cause = {
        "the fronthaul's budget": network.payloads.codec(direction).has_widths,
        "network.asleep": network.topology.asleep,
        "channel.doppler_hz": network.doppler_hz is not None,
        "downlink.ap_power_w": direction == "downlink" and network.scenario.downlink.ap_power_w,
        "[clusters]": settings.clusters != ClusterRule(),
        _rule(network, "uplink"): settings.uplink.controls,
        _rule(network, "downlink"): direction == "downlink",
    }
    if suspects := [name for name, can_be in can_be_the_cause.items() if can_be]:
        return f"The cause is a weak channel, or {', or '.join(suspects)}."
    return (
        'The cause is a weak channel, or other UEs that drown it. uplink.power = "max_min" helps '
        "with the second."
    )
