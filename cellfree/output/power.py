"""Words for the transmitted and the consumed powers, which the screen and the report share."""

from collections.abc import Iterator
from statistics import fmean
from typing import Any

from cellfree.output.wording import si, si_range
from deploy.result import Performance, ResultData
from radio.power.downlink import DownlinkRule


def rule_name(result: ResultData, direction: str) -> str:
    """Return a direction's power rule. Results from before `uplink.power` had full power."""
    rule = result.scenario.get(direction, {}).get("power") or "full"
    return rule.rpartition(":")[2] if isinstance(rule, str) else "as given"


def ap_limit_w(result: ResultData) -> float | None:
    """Return each AP's limit, if the downlink's rule has one."""
    downlink = result.scenario["downlink"]
    ue_powers_w = result.scenario["network"].get("power_w")
    if not DownlinkRule(downlink["power"]).has_limit:
        return None
    limit_w: Any = downlink.get("ap_power_w") or ue_powers_w
    return fmean(limit_w) if isinstance(limit_w, list) else float(limit_w)


def powers_of(part: Performance) -> list[float] | None:
    """Return each UE's power in the uplink, and each AP's in the downlink."""
    return part.power_w or part.ap_power_w


def power_lines(result: ResultData, direction: str) -> Iterator[str]:
    """Yield the range and the total of one direction's powers, if the result has them."""
    part = result.directions()[direction]
    sender, limit_w = ("a UE", None) if direction == "uplink" else ("an AP", ap_limit_w(result))
    rule = rule_name(result, direction) + (f", limit {si(limit_w, 'W')}" if limit_w else "")
    sources = {
        f"{direction.capitalize()} power ({rule})": powers_of(part),
        "Measured at the antennas": part.ap_power_measured_w,
    }
    for source, powers_w in sources.items():
        if powers_w:
            yield f"{source}: {si_range(powers_w, 'W')} {sender}, {si(sum(powers_w), 'W')} in all."
    if part.se_bound is not None:
        yield f"Dual bound on the served UEs' common SE: {part.se_bound:.3f} bit/s/Hz."


def energy_line(result: ResultData, direction: str) -> str:
    """Return what one direction consumes and delivers, or nothing if the result lacks it."""
    part = result.directions()[direction]
    if part.consumed_w is None:
        return ""
    return (
        f"{direction.capitalize()} energy: {si(part.consumed_w, 'W')} consumed, "
        f"{si(part.bits_per_joule, 'bit/J')} delivered."
    )
