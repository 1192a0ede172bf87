"""Stationarity intervals, and the averages over them that a result reports.

A stationarity interval is a stretch of blocks with one design and one set of true channel
statistics. A new one begins with each epoch, and whenever the UEs move.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deploy.analysis.energy import circuit_power_w
from deploy.analysis.forecast import Forecast, forecasts
from deploy.analysis.left_out import left_out_of_the_prediction
from deploy.analysis.load import known_payloads
from deploy.analysis.motion import use_s
from deploy.analysis.plan import Plan, spectral_efficiency
from deploy.analysis.raw_load import RawLoad, raw_load
from deploy.result import EpochResult, Performance
from deploy.scoring.aged_score import FEWEST_BLOCKS, AgedScore
from deploy.scoring.score import BitErrors, PowerMeter, Score
from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, ratio
from radio.design.result import Control
from radio.phy.frame import DIRECTIONS, Direction
from radio.phy.symbols import BITS_PER_SYMBOL, mutual_information, tabulated_information


@dataclass
class StationarityInterval:
    """What is predicted for one direction of an interval and, in a run, what was measured."""

    direction: Direction
    se_predicted: RealArray
    se_ergodic: RealArray | None
    se_constellation: RealArray | None
    """At the predicted SINR."""
    se_bound: float | None
    bits_per_symbol: int
    sent_w: RealArray
    control: Mapping[Direction, Control]
    gain: ComplexArray
    """Each UE's mean gain, (K, τ) if the channel ages and otherwise (K, 1)."""
    se_by_use: RealArray | None
    waits_s: RealArray | None
    reached: BoolArray
    starved: BoolArray
    serving_aps: int
    payloads: dict[str, IntArray]
    has_varying_load: bool
    """Whether a user's codec sets the load, which `payloads` then leaves out."""
    cpu_links: BoolArray
    raw_load: RawLoad
    circuits_w: float
    limit_w: float | None
    """Each AP's limit, if the downlink's rule has one."""
    left_out: tuple[str, ...]
    """What the prediction leaves out."""
    moves: bool
    revision: int
    """The number of updates before it."""
    score: Score | AgedScore
    bit_errors: BitErrors
    radiated: PowerMeter = field(default_factory=PowerMeter)
    complete: int = 0
    partial: int = 0
    lost: int = 0
    assumed: int = 0
    """Blocks that `analyze` takes to pass."""

    @property
    def blocks(self) -> int:
        return self.complete + self.partial + self.lost + self.assumed

    def count(self, is_alive: BoolArray, is_complete: BoolArray) -> None:
        """Count B blocks, by whether any AP's part of each came through, and whether all did."""
        self.complete += int(is_complete.sum())
        self.partial += int((is_alive & ~is_complete).sum())
        self.lost += int((~is_alive).sum())

    def unscored(self) -> "StationarityInterval":
        """Return an interval with the same prediction, in which nothing has been measured."""
        return replace(
            self,
            score=self.score.emptied(),
            bit_errors=BitErrors(len(self.gain)),
            radiated=PowerMeter(),
            complete=0,
            partial=0,
            lost=0,
        )


def open_intervals(plan: Plan, block: int) -> dict[Direction, StationarityInterval]:
    """Return a new interval for each direction, predicted on the true channel of this block."""
    return {name: _open_interval(plan, name, one) for name, one in forecasts(plan, block).items()}


def _open_interval(plan: Plan, direction: Direction, forecast: Forecast) -> StationarityInterval:
    interface = plan.network.interface
    prelog = interface.frame.data_share(direction)
    bits = BITS_PER_SYMBOL[interface.modulation]
    downlink = plan.network.designer.settings.downlink
    sinr_bound = plan.design.control.get(direction, Control()).sinr_bound
    ages = plan.network.doppler_hz is not None
    nats = np.log1p(forecast.sinr)
    carried = None
    if bits and ages:
        carried = prelog * tabulated_information(nats, bits).mean(axis=1)
    elif bits:
        carried = prelog * mutual_information(forecast.sinr[:, 0], bits)
    return StationarityInterval(
        direction=direction,
        se_predicted=spectral_efficiency(forecast.sinr, interface.frame, direction).mean(axis=1),
        se_ergodic=None if forecast.ergodic_bits is None else prelog * forecast.ergodic_bits,
        se_constellation=carried,
        se_bound=None if sinr_bound is None else prelog * math.log2(1 + sinr_bound),
        bits_per_symbol=bits,
        sent_w=forecast.sent_w,
        control=plan.design.control,
        gain=forecast.gain,
        se_by_use=nats.mean(axis=0) / np.log(2) if ages else None,
        waits_s=None if forecast.waits_s is None else forecast.waits_s * (forecast.sent_w > 0),
        reached=plan.reached,
        starved=plan.starved(direction),
        serving_aps=int(plan.design.link_payload[direction].active.sum()),
        payloads=known_payloads(plan, direction),
        has_varying_load=plan.network.has_varying_load(direction),
        cpu_links=plan.cpu_links,
        raw_load=raw_load(plan.network, direction),
        circuits_w=circuit_power_w(plan),
        limit_w=downlink.limit_w if downlink.has_limit else None,
        left_out=tuple(left_out_of_the_prediction(plan.network, direction)),
        moves=plan.network.scenario.mobility.every_blocks is not None,
        revision=plan.network.revision,
        score=_score(plan, direction),
        bit_errors=BitErrors(interface.ues),
    )


def _score(plan: Plan, direction: Direction) -> Score | AgedScore:
    network = plan.network
    interface = network.interface
    prelog = interface.frame.data_share(direction)
    if network.doppler_hz is None:
        return Score(plan.csi.statistics.gains, prelog)
    uses = interface.frame.symbols(direction)
    cycles = network.doppler_hz.max() * uses * use_s(network.scenario)
    return AgedScore(interface.ues, uses, prelog, BITS_PER_SYMBOL[interface.modulation], cycles)


@dataclass
class EpochRecord:
    """An epoch and its intervals, by step of the UEs' walk."""

    epoch: int
    aps: list[int]
    parents: list[int | None]
    report_block: int
    design_s: float
    revision: int = 0
    """The number of updates before it."""
    asleep: list[int] = field(default_factory=list)
    answers: dict[str, list[Any]] = field(default_factory=dict)
    """What users' rules returned in the CPU process, by key."""
    first_block: int | None = None
    steps: dict[int, dict[Direction, StationarityInterval]] = field(default_factory=dict)

    @property
    def nodes(self) -> list[int]:
        """Its APs, awake or asleep, and its hubs."""
        return [node for node, parent in enumerate(self.parents) if parent is not None]

    def intervals(self, direction: Direction) -> list[StationarityInterval]:
        return [step[direction] for step in self.steps.values() if direction in step]

    def result(self) -> EpochResult:
        return EpochResult(
            epoch=self.epoch,
            aps=self.aps,
            asleep=self.asleep,
            parents=self.parents,
            first_block=self.first_block or 0,
            report_block=self.report_block,
            design_s=self.design_s,
            **{d: performance(self.intervals(d)) for d in DIRECTIONS if self.intervals(d)},
        )


def block_shares(intervals: list[StationarityInterval]) -> RealArray:
    """Return each interval's share of the blocks. Before any block, the first stands for all."""
    blocks = np.array([interval.blocks for interval in intervals], float)
    shares: RealArray = blocks / blocks.sum() if blocks.any() else np.eye(len(intervals))[0]
    return shares


def _averaged(intervals: list[StationarityInterval], name: str) -> Any:
    """Return an attribute's mean, weighted by blocks, or None if some interval has no value."""
    values = [getattr(interval, name) for interval in intervals]
    if any(value is None for value in values):
        return None
    return (block_shares(intervals) @ np.array(values)).tolist()


def _mean_waits(intervals: list[StationarityInterval]) -> list[float] | None:
    """Return each AP's mean wait over the blocks in which it sends."""
    if (waits_s := _averaged(intervals, "waits_s")) is None:
        return None
    sending = block_shares(intervals) @ np.array([interval.sent_w > 0 for interval in intervals])
    means: list[float] = ratio(np.array(waits_s), sending).tolist()
    return means


def se_by_use(intervals: list[StationarityInterval]) -> list[float] | None:
    """Return the UEs' mean predicted SE at each data use, if all intervals have the same uses."""
    is_alike = len({interval.gain.shape for interval in intervals}) == 1
    return _averaged(intervals, "se_by_use") if is_alike else None


def _measured_power(intervals: list[StationarityInterval], has_error: bool) -> dict[str, Any]:
    meters = [interval.radiated for interval in intervals if interval.radiated.blocks]
    blocks = sum(meter.blocks for meter in meters)
    totals = np.sum([meter.total for meter in meters], axis=0)
    errors = np.sqrt(np.sum([meter.variance_of_total for meter in meters], axis=0))
    if not blocks or not np.isfinite(totals + errors).all():
        return {}
    return {
        "ap_power_measured_w": (totals / blocks).tolist(),
        "ap_power_error_w": (errors / blocks).tolist() if has_error else None,
    }


def performance(intervals: list[StationarityInterval]) -> Performance:
    """Return one direction's figures, averaged over intervals by their numbers of blocks.

    A lost block, or a UE that no AP reaches, delivers nothing.
    """
    power_key = "power_w" if intervals[0].direction == "uplink" else "ap_power_w"
    forecast: dict[str, Any] = {
        "se_predicted": _averaged(intervals, "se_predicted"),
        "se_ergodic": _averaged(intervals, "se_ergodic"),
        "se_bound": _averaged(intervals, "se_bound"),
        "wait_s": _mean_waits(intervals),
        power_key: _averaged(intervals, "sent_w"),
    }
    counts = {
        f"blocks_{kind}": sum(getattr(interval, kind) for interval in intervals)
        for kind in ("complete", "partial", "lost")
    }
    blocks = sum(counts.values())
    if not blocks:
        return Performance(**forecast, se_constellation=_averaged(intervals, "se_constellation"))
    measured, variance, carried, errors, bits = np.zeros((5, len(intervals[0].gain)))
    are_many = intervals[0].moves or intervals[0].revision != intervals[-1].revision
    for interval in intervals:
        if interval.blocks:
            score = interval.score
            efficiency, error = score.spectral_efficiency(debias=are_many)
            share = interval.reached * interval.blocks / blocks
            measured += share * efficiency
            variance += (share * error) ** 2
            if interval.bits_per_symbol:
                carried += share * score.with_constellation(efficiency, interval.bits_per_symbol)
            errors += interval.bit_errors.wrong * interval.reached
            bits += interval.bit_errors.bits * interval.reached
    # The spread between blocks is unknown where an interval has too few.
    fewest = FEWEST_BLOCKS if isinstance(intervals[0].score, AgedScore) else 2
    arrivals = [interval.complete + interval.partial for interval in intervals]
    has_error = sum(arrived for arrived in arrivals if arrived < fewest) <= blocks // 10
    ber = [error / sent if sent else None for error, sent in zip(errors, bits, strict=True)]
    return Performance(
        **forecast,
        **_measured_power(intervals, has_error),
        se_measured=measured.clip(0).tolist(),
        se_error=np.sqrt(variance).tolist() if has_error else None,
        se_constellation=carried.tolist() if intervals[0].bits_per_symbol else None,
        ber=ber if bits.any() else None,
        blocks=blocks,
        **counts,
    )
