"""The header's words for the LoS phase, the clusters and the mobility.

A result of an earlier release lacks the keys that came later, and behaved as their defaults do.
"""

from typing import Any, NamedTuple

from cellfree.output.wording import si
from deploy.result import ResultData
from radio.runtime.plugins import is_plugin

_EVERY_LINK_SERVES = "every AP serves every UE"


class Fact(NamedTuple):
    """One fact about the model, for the report's header.

    It reads as one phrase, such as "LoS phase", "unknown", "new in each block".
    """

    label: str
    value: str
    detail: str = ""


def model_facts(result: ResultData) -> list[Fact]:
    """Return what the result assumes about the LoS phase, the clusters and the mobility."""
    return [_los_phase(result), _clusters(result), _mobility(result)]


def _los_phase(result: ResultData) -> Fact:
    channel = _table(result, "channel")
    phase = channel.get("los_phase", "fixed")
    if result.network.replayed_samples:
        return Fact("LoS phase", "as in the file's samples")
    if channel["fading"] == "rayleigh":
        return Fact("LoS", "none")
    if phase == "unknown":
        return Fact("LoS phase", "unknown", "new in each block")
    if channel["file"] is not None:
        return Fact("LoS phase", "as in the file")
    if phase == "fixed" and is_plugin(channel.get("generator")):
        return Fact("LoS phase", "as the generator gives it")
    if phase == "geometric":
        carrier = si(_number(channel, "carrier_hz"), "Hz")
        return Fact("LoS phase", "geometric", f"follows the distance at {carrier}")
    return Fact("LoS phase", "fixed", "0 at each AP's first antenna")


def _clusters(result: ResultData) -> Fact:
    rules = _cluster_rules(_table(result, "clusters"))
    if not rules:
        return Fact("clusters", "none", _EVERY_LINK_SERVES)
    ues = len(result.network.pilots)
    excludes_nothing = all(len(served) == ues for served in result.network.serving)
    detail = f"at block 0 {_EVERY_LINK_SERVES}" if excludes_nothing else ""
    return Fact("clusters", ", then ".join(rules), detail)


def _cluster_rules(clusters: dict[str, Any]) -> list[str]:
    """Return the rules that are set, in the order in which they narrow the choice."""
    rules = []
    if clusters.get("serving") is not None:
        rules.append("as listed for each AP")
    if (rule := clusters.get("rule")) is not None:
        rules.append("dynamic cooperation (dcc)" if rule == "dcc" else str(rule))
    if (within_db := _number(clusters, "within_db")) is not None:
        rules.append(f"the APs within {within_db:g} dB of a UE's strongest")
    if aps := _number(clusters, "aps_per_ue"):
        rules.append(f"each UE's {_strongest(aps, 'AP')}")
    if ues := _number(clusters, "ues_per_ap"):
        rules.append(f"each AP's {_strongest(ues, 'UE')}")
    return rules


def _strongest(count: float, noun: str) -> str:
    return f"strongest {noun}" if count == 1 else f"{count:,.0f} strongest {noun}s"


def _mobility(result: ResultData) -> Fact:
    mobility = _table(result, "mobility")
    every_blocks = _number(mobility, "every_blocks")
    speed_mps = _number(mobility, "speed_mps")
    step_m = _number(mobility, "step_m")
    if not every_blocks or speed_mps == 0 or not step_m:
        return Fact("UEs", "stand still")
    if every_blocks >= _blocks_covered(result):
        return Fact("UEs", "stand still", f"their first step would be at block {every_blocks:,.0f}")
    if speed_mps is None:
        pace = f"move {_decimal(step_m)} m {_every(every_blocks)}"
        speed_mps = step_m / every_blocks / result.network.block_s
        detail = f"{_decimal(speed_mps)} m/s in emulated time"
    else:
        pace = f"move at {_decimal(speed_mps)} m/s"
        detail = f"a step {_every(every_blocks)}"
    if redesign_blocks := _number(mobility, "redesign_blocks"):
        detail += f", a redesign {_every(redesign_blocks)}"
    return Fact("UEs", pace, detail)


def _blocks_covered(result: ResultData) -> float:
    if result.partial:
        return max((part.blocks for part in result.directions().values()), default=0)
    return float(result.scenario["run"]["blocks"])


def _every(blocks: float) -> str:
    return "every block" if blocks == 1 else f"every {blocks:,.0f} blocks"


def _decimal(value: float) -> str:
    """Return four significant digits, such as "0.25" or "33,330"."""
    return f"{float(f'{value:.4g}'):,.12g}"


def _table(result: ResultData, name: str) -> dict[str, Any]:
    table = result.scenario.get(name)
    return table if isinstance(table, dict) else {}


def _number(table: dict[str, Any], key: str) -> float | None:
    value = table.get(key)
    return value if isinstance(value, int | float) else None
