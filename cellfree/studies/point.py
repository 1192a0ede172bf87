"""The work of one point, as a worker process does it."""

from dataclasses import dataclass
from typing import Any

from cellfree.analysis import analyze
from cellfree.result import Result
from cellfree.studies.inputs import fingerprint, input_files
from cellfree.studies.model import Figures, Loads, Method
from deploy.errors import NoBitsError, RunError
from deploy.result import FlowRates, Load
from deploy.scenario.model import Scenario
from radio.runtime.cache import Cache

_MEMO = Cache(most_bytes=2**25)


@dataclass(frozen=True)
class Order:
    """A scenario's keys, how to evaluate it, and the fingerprints that its files must have."""

    keys: dict[str, Any]
    by: Method
    inputs: dict[str, str]


def evaluate(order: Order) -> dict[str, Any]:
    """Return a Point's fields. A budget that buys nothing is an answer, and no failure."""
    scenario = Scenario(**order.keys)
    try:
        result = _analyze(scenario) if order.by == "analyze" else _run(scenario)
    except NoBitsError as error:
        return {"warnings": [str(error)]}
    for name, key in input_files(scenario).items():
        if fingerprint(name, key) != order.inputs[name]:
            raise RunError(f"{name} is not as it was when the sweep began. Restore it.")
    directions = {name: _figures(result, name) for name in result.directions()}
    warnings = list(filter(None, [result.unplanned_loss, *result.warnings]))
    return {"warnings": warnings, "cable_m": result.network.cable_m, **directions}


def _analyze(scenario: Scenario) -> Result:
    with _MEMO.in_use():
        return analyze(scenario)


def _run(scenario: Scenario) -> Result:
    from cellfree.testbed import Testbed  # Slow to import, and a prediction needs none of it.

    with Testbed(scenario) as testbed:
        result = testbed.run()
    lost = [event for event in testbed.events if event["event"] in ("ap_lost", "join_failed")]
    if lost and not scenario.faults:
        # The figures would be those of a smaller network, and nobody asked for one.
        raise RunError(
            f"AP {lost[0]['ap']} was lost: {lost[0]['reason']}. If the machine is overloaded, "
            "lower --jobs or raise run.lost_after_s."
        )
    return result


def _rounded(rate_bps: float) -> float:
    """Drop the rounding error of a block's length, so that a load equal to a budget fits it."""
    return float(f"{rate_bps:.12g}")


def _loads(*flows: FlowRates) -> Loads:
    """Flows in opposite ways add up, but do not share a link's rate."""
    return Loads(
        link=_rounded(max(ap.peak_payload_bps for flow in flows for ap in flow.per_ap)),
        total=_rounded(sum(flow.payload_bps for flow in flows)),
        cpu=_rounded(sum(flow.cpu_bps or 0 for flow in flows)),
    )


def _figures(result: Result, direction: str) -> Figures:
    part = result.directions()[direction]
    is_run = result.command == "run"
    load: Load | None = getattr(result.fronthaul, direction)
    if load is None:
        raise RunError(f"no {direction} block was carried. Check [links] and [[faults]].")
    flows = [load, load.pilots] if load.pilots else [load]
    loads = _loads(*flows)
    return Figures(
        se_predicted=part.se_predicted,
        se_measured=part.se_measured,
        se_error=part.se_error,
        ber=part.ber,
        se_ergodic=part.se_ergodic,
        se_bound=part.se_bound,
        se_constellation=part.se_constellation,
        power_w=part.power_w,
        ap_power_w=part.ap_power_w,
        consumed_w=part.consumed_w,
        bits_per_joule=part.bits_per_joule,
        payload_bps=loads.total,
        wire_bps=sum(flow.wire_bps or 0 for flow in flows) if is_run else None,
        busiest_ap_bps=loads.link,
        setup_bps=_rounded(load.setup_bps),
        setup_over_blocks=load.setup_over_blocks,
        blocks_partial=part.blocks_partial if is_run else None,
        blocks_lost=part.blocks_lost if is_run else None,
        cpu_bps=loads.cpu,
        without_pilots_bps=_loads(load) if load.pilots else None,
    )
