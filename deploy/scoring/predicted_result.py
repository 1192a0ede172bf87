"""The result of a run that is only worked out: predicted SE and fronthaul payload."""

from typing import Any

from deploy import result as model
from deploy.analysis.left_out import prediction_warnings
from deploy.analysis.load import setup_payloads
from deploy.analysis.plan import Plan, make_plan
from deploy.scoring import summary
from deploy.scoring.caveats import caveats
from deploy.scoring.intervals import EpochRecord, open_intervals, performance
from protocol.messages import way_of
from protocol.meter import NO_BATCH, Meter
from radio.arrays import IntArray


def predicted_result(first: Plan, blocks: range | None = None) -> model.ResultData:
    """Work through the epochs that a run without faults would have, or has in these blocks.

    `first` is the `first_plan` for the first of them.
    """
    plan = first
    network = first.network
    blocks = blocks or range(network.scenario.run.blocks)
    epochs: list[EpochRecord] = []
    meter = Meter()
    aps = first.design.aps.tolist()
    block = blocks.start
    while block < blocks.stop:
        if epochs and network.report_block_at(block) == block:
            plan = make_plan(network, range(network.nodes), block)
        if not epochs or plan.report_block == block:
            record = EpochRecord(
                len(epochs) + 1, aps, first.parents, plan.report_block, plan.design_s
            )
            record.asleep = list(network.topology.asleep)
            record.first_block = block
            epochs.append(record)
            _add(meter, setup_payloads(plan), 1)
        stop = network.next_change(block, blocks.stop)
        intervals = open_intervals(plan, block)
        epochs[-1].steps[network.step_at(block)] = intervals
        for interval in intervals.values():
            interval.assumed = stop - block
            _add(meter, interval.payloads, interval.assumed)
        block = stop
    return _result(first, epochs, meter, blocks.start)


def _add(meter: Meter, payloads: dict[str, IntArray], times: int) -> None:
    for kind, each_link in payloads.items():
        way = way_of(kind)
        for link, size in enumerate(each_link.tolist()):
            meter.add(link, kind, way, NO_BATCH, 0, size * times, 0)


def _result(
    first: Plan, epochs: list[EpochRecord], meter: Meter, first_block: int
) -> model.ResultData:
    network = first.network
    fronthaul = summary.traffic_tables(meter, metered=False)
    parts: dict[str, Any] = {"timing": {"design_s": first.design_s}, "fronthaul": fronthaul}
    for direction in network.directions:
        intervals = [interval for epoch in epochs for interval in epoch.intervals(direction)]
        predicted = performance(intervals)
        load = None
        if summary.is_counted(intervals):
            fronthaul[direction] = load = summary.direction_load(
                network,
                direction,
                intervals,
                summary.counted(intervals, network.nodes, first_block),
                meter,
                efficiency=predicted.se_delivered,
                epochs=len(epochs),
            )
        parts[direction] = summary.direction_figures(network, intervals, predicted, load)
    best_se = {direction: max(parts[direction]["se_predicted"]) for direction in network.directions}
    warnings = caveats(first, epochs, {}) + prediction_warnings(first, best_se)
    return summary.result_of(first, epochs, warnings, first_block, command="analyze", **parts)
