"""Checking a run against its prediction: each UE's SE, each AP's power and each link's load."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from deploy.analysis.left_out import hidden_noise_in_a_run
from deploy.analysis.network import Network
from deploy.analysis.relayed_rounding import trial_blocks
from deploy.result import Performance
from deploy.scoring.aged_score import GROUPS
from deploy.scoring.comparison import NOTABLE_GAP, Comparison
from deploy.scoring.intervals import StationarityInterval
from deploy.scoring.summary import counted, is_counted
from protocol.messages import FLOWS_OF
from protocol.meter import Tally
from protocol.wording import name_aps, name_node
from radio.phy.frame import Direction
from radio.runtime.plugins import is_plugin

_NEGLIGIBLE_SE = 1e-3
_NEGLIGIBLE_SHARE_OF_POWER = 1e-6
_ERRORS_OVER_THE_LIMIT = 2


def disagreement(
    network: Network,
    part: Performance,
    intervals: list[StationarityInterval],
    tallies: dict[str, Tally],
) -> str | None:
    """Return one warning for a direction, if it differs from its prediction or lost blocks.

    It also says where both flatter QAM, which their agreement would hide.
    """
    difference = _difference(network, part, intervals, tallies)
    hidden_noise = hidden_noise_in_a_run(network, intervals[0].direction)
    if difference and hidden_noise:
        return f"{difference} Also, {hidden_noise}"
    return difference or hidden_noise


def _difference(
    network: Network,
    part: Performance,
    intervals: list[StationarityInterval],
    tallies: dict[str, Tally],
) -> str | None:
    direction = intervals[0].direction
    on_the_air = _gaps(_air_comparisons(network, part, intervals))
    on_the_links = _gaps(_load_comparisons(network, direction, intervals, tallies))
    causes = list(_lost_blocks(part))
    excess = _excess_power(intervals, part)
    if not on_the_air and not on_the_links:
        return f"{direction}: {causes[0]}.{excess}" if causes else None
    if on_the_air:
        causes += dict.fromkeys(cause for interval in intervals for cause in interval.left_out)
        causes += _users_code(network)
    if on_the_links:
        causes += _load_causes(network)
    known = f"Known cause: {'; '.join(causes)}." if causes else "No cause is known."
    gaps = "; ".join(on_the_air + on_the_links)
    return f"the {direction} differs from its prediction: {gaps}. {known}{excess}"


def _gaps(comparisons: Iterator[Comparison]) -> list[str]:
    return [gap for comparison in comparisons if (gap := comparison.worst_gap())]


def _air_comparisons(
    network: Network, part: Performance, intervals: list[StationarityInterval]
) -> Iterator[Comparison]:
    processing = network.scenario.processing
    arrived = part.blocks - part.blocks_lost
    # Each interval has its own mean, and a Monte Carlo prediction is like a run of its draws.
    degrees_of_freedom = max(1, arrived - len(intervals))
    compare = partial(Comparison, degrees_of_freedom=degrees_of_freedom)
    is_sampled = not network.designer.scheme.has_closed_form

    # A correction by trial blocks errs at most as a run of so many blocks does.
    trials = trial_blocks(network, intervals[0].direction)
    correction_error_ratio = math.sqrt(part.blocks / trials) if trials else 0.0

    def prediction_error_ratio(draws: int) -> float:
        sampling_error_ratio = math.sqrt(part.blocks / draws) if is_sampled else 0.0
        return math.hypot(sampling_error_ratio, correction_error_ratio)

    if part.se_measured and part.se_error:
        # With ageing, the error comes from the spread between groups of blocks.
        most_degrees = arrived if network.doppler_hz is None else (GROUPS - 1) * len(intervals)
        yield compare(
            figure="SE",
            owner="UE {}".format,
            unit="bit/s/Hz",
            measured=np.array(part.se_measured),
            predicted=np.array(part.se_predicted),
            error=np.array(part.se_error),
            prediction_error_ratio=prediction_error_ratio(processing.evaluation_draws),
            degrees_of_freedom=max(1, min(degrees_of_freedom, most_degrees)),
            negligible=_NEGLIGIBLE_SE,
            # The spread around those means is too low by this factor, and it does not average out.
            bias=np.log2(max(1, arrived) / degrees_of_freedom),
            errs_both_ways=network.doppler_hz is not None,
        )
    if part.ap_power_w and part.ap_power_measured_w and part.ap_power_error_w:
        draws = min(processing.training_draws, processing.evaluation_draws)
        yield compare(
            figure="power",
            owner="AP {}".format,
            unit="W",
            measured=np.array(part.ap_power_measured_w),
            predicted=np.array(part.ap_power_w),
            error=np.array(part.ap_power_error_w),
            prediction_error_ratio=prediction_error_ratio(draws),
            negligible=_NEGLIGIBLE_SHARE_OF_POWER * max(part.ap_power_w),
        )


def _load_comparisons(
    network: Network,
    direction: Direction,
    intervals: list[StationarityInterval],
    tallies: dict[str, Tally],
) -> Iterator[Comparison]:
    analytic = counted(intervals, network.nodes)
    blocks = tallies[direction].blocks
    for flow in FLOWS_OF[direction]:
        if flow == direction and not is_counted(intervals):
            continue
        figure = "load" if flow == direction else "upward load"
        measured = tallies[flow]
        compare = partial(
            Comparison,
            owner=lambda link: f"the link of {name_node(link, network.aps)}",
            unit="bytes a block",
        )
        mean = compare(
            figure, measured=measured.total / blocks, predicted=analytic[flow].total / blocks
        )
        yield mean
        if mean.worst_gap() is None:  # Otherwise the peak would only say the same again.
            yield compare(f"peak {figure}", measured=measured.peak, predicted=analytic[flow].peak)


def _excess_power(intervals: list[StationarityInterval], part: Performance) -> str:
    """Return a sentence on an AP that exceeds its power limit, or nothing.

    It is only added to a warning that is due anyway, so it takes less proof than a gap does.
    """
    limit_w = max(interval.limit_w or math.inf for interval in intervals)
    if not (part.ap_power_measured_w and part.ap_power_error_w):
        return ""
    measured_w = np.array(part.ap_power_measured_w)
    errors_w = np.array(part.ap_power_error_w)
    is_over = measured_w - _ERRORS_OVER_THE_LIMIT * errors_w > (1 + NOTABLE_GAP) * limit_w
    if not is_over.any():
        return ""
    ap = (measured_w * is_over).argmax()
    return (
        f" The limit of {limit_w:.3g} W is not kept: AP {ap} radiates "
        f"{measured_w[ap]:.3g} ± {errors_w[ap]:.2g} W."
    )


def _lost_blocks(part: Performance) -> Iterator[str]:
    if part.blocks_complete < part.blocks:
        yield (
            f"of {part.blocks} blocks, {part.blocks_partial} lacked some APs and "
            f"{part.blocks_lost} were lost, and the prediction assumes that none do"
        )


def _users_code(network: Network) -> Iterator[str]:
    run = network.scenario.run
    processing = network.scenario.processing
    if run.external_cpu:
        yield "the outside CPU may design otherwise than the testbed's"
    if run.external_aps:
        yield f"the work of {name_aps(run.external_aps, network.aps)} is another program's"
    for key, name in (("scheme", processing.scheme), ("estimator", processing.estimator)):
        if is_plugin(name):
            yield (
                f"the prediction calls your processing.{key} again, which must give the same for "
                "the same input, so seed any random draw"
            )


def _load_causes(network: Network) -> Iterator[str]:
    run = network.scenario.run
    if relays := [node for node in run.external_aps if node in network.topology.children]:
        yield f"the load below {name_aps(relays, network.aps)} is as another program reports it"
    if network.keeps_pilots and run.external_aps:
        yield "an AP that lacks the option shared_pilots sends its pilots twice"
    if run.external_cpu:
        yield "the outside CPU may send other streams than the testbed's"
