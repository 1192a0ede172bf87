"""A result's topology, formats and widths in words, for the screen and the report."""

from collections.abc import Mapping
from typing import Any

from cellfree.output.wording import counted, si
from deploy.result import ResultData
from protocol.messages import Covariances, DownlinkSymbols, SoftEstimates, default_downlink_format
from protocol.topology.graph import CPU, Topology
from protocol.wording import name_node

BUDGETS = {"total_budget_bps": "in all", "link_budget_bps": "a link"}


def topology_of(result: ResultData) -> Topology:
    """Return the planned topology. A result that names none is of a star."""
    aps = len(result.network.serving)
    return Topology(tuple(result.network.parents or [CPU] * aps), aps)


def depths(topology: Topology) -> dict[int, int]:
    """Return the number of links between each node and the CPU."""
    depth = {CPU: 0}
    for node in topology.below(CPU):
        depth[node] = depth[topology.parents[node]] + 1
    return depth


def name_end(node: int, topology: Topology) -> str:
    """Return "AP 3", "hub 40" or "the CPU"."""
    return "the CPU" if node == CPU else name_node(node, topology.aps)


def hubs_in(parents: list[int | None] | None, aps: int) -> int:
    """Return how many hubs an epoch has."""
    return sum(parent is not None for parent in (parents or [])[aps:])


def shape_name(result: ResultData) -> str:
    """Return "star", "3 stripes", "tree with 8 hubs" or "4 stripes into a hub", say."""
    topology = topology_of(result)
    keys = result.scenario.get("topology", {})
    joined = bool(keys.get("hub_at_cpu"))
    nodes = topology.nodes - joined
    hubs = nodes - topology.aps
    branches = topology.children[nodes if joined else CPU]
    if branches == list(range(topology.aps if hubs else 0, nodes)):
        name = "star"
    elif keys.get("shape") == "stripes":
        name = counted(len(branches), "stripe")
    else:
        name = "tree" if len(branches) == 1 else f"tree of {len(branches)} branches"
    name = f"{name} with {counted(hubs, 'hub')}" if hubs else name
    return f"{name} into a hub" if joined else name


def format_name(result: ResultData) -> str:
    """Return the format with its budgets and its coding, and the downlink's if that differs."""
    keys = result.scenario["fronthaul"]
    up: str = keys["format"]
    down = keys.get("downlink_format") or default_downlink_format(up)
    parts = [up + _within(keys, "")]
    if keys.get("transform", "none") != "none":
        parts.append(keys["transform"])
    if keys.get("pilot_format", "complex64") != "complex64":
        parts.append(f"{keys['pilot_format']} pilots")
    if keys.get("covariance_format", "hermitian") != "hermitian":
        parts.append(f"{keys['covariance_format']} covariances")
    if (within := _within(keys, "downlink_")) or down != up:
        parts.append(f"downlink {down}{within}")
    return ", ".join(parts)


def _within(keys: Mapping[str, Any], prefix: str) -> str:
    rates = {scope: keys.get(prefix + key) for key, scope in BUDGETS.items()}
    budgets = [f"{si(rate, 'bit/s')} {scope}" for scope, rate in rates.items() if rate]
    return f" within {' and '.join(budgets)}" if budgets else ""


def sent_ahead(result: ResultData) -> str:
    """Return what a load's `pilots` are: that which goes up before a downlink block comes down."""
    return "covariances" if Covariances.type in result.fronthaul.messages else "pilots"


def flow_name(flow: str, result: ResultData) -> str:
    """Return "uplink" or "downlink pilots", say."""
    return flow.replace("_pilots", f" {sent_ahead(result)}")


def cable_line(result: ResultData) -> str:
    """Return the number of links, their length if it is known, and the longest path."""
    topology = topology_of(result)
    cable_m = result.network.cable_m
    length = "" if cable_m is None else f"{si(cable_m, 'm')} in "
    longest = "" if topology.is_star else f", {max(depths(topology).values())} on the longest path"
    return f"Cable: {length}{counted(topology.nodes, 'link')}{longest}."


def has_streams(result: ResultData) -> bool:
    """Return whether the links are seen to have carried UEs' streams, and so no raw samples."""
    return bool({SoftEstimates.type, DownlinkSymbols.type} & result.fronthaul.messages.keys())


def widths_line(result: ResultData) -> str:
    """Return how many streams, or APs' samples, each direction's budget gave bits to."""
    each_direction = {"Uplink": result.network.widths, "Downlink": result.network.downlink_widths}
    first = " in the first epoch" if len(result.epochs) > 1 else ""
    return " ".join(
        f"{name} bits{first}: {_widths_in_words(result, widths)}."
        for name, widths in each_direction.items()
        if widths
    )


def _widths_in_words(result: ResultData, widths: list[list[int]]) -> str:
    topology = topology_of(result)
    serving = result.network.serving
    if len(widths) == topology.aps and not has_streams(result):
        wanted = sum(map(bool, serving)) * len(widths[0])
        what = "APs' samples" if len(widths[0]) == 1 else "rows of the APs' transforms"
    else:
        streams = [set(ues) for ues in serving] + [set() for _ in widths[topology.aps :]]
        for node in reversed(topology.below(CPU)):
            streams[node].update(*(streams[child] for child in topology.children.get(node, ())))
        wanted = sum(map(len, streams))
        what = "streams on the links"
    given = [width for row in widths for width in row if width]
    extent = " to ".join(map(str, sorted({min(given), max(given)}))) if given else "0"
    return f"{len(given)} of the {wanted} {what} have a width of {extent}"
