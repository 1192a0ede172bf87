"""Checks that the parts of a result read from disk fit each other. The model checks only types."""

from collections.abc import Iterator, Sequence, Sized
from pathlib import Path
from typing import Any

from cellfree.output.topology import BUDGETS, has_streams, topology_of
from deploy.errors import InputError
from deploy.result import Performance, ResultData
from protocol.topology.graph import CPU, Topology

_LARGEST = 1e100
_DEEPEST = 8
_NUMBER = (int, float)
_OF_EACH_UE = ("se_predicted", "se_measured", "se_error", "ber", "se_ergodic", "power_w")
_OF_EACH_AP = ("ap_power_w", "ap_power_measured_w", "ap_power_error_w", "wait_s")
_SHOWN_SETTINGS: dict[str, tuple[type, ...]] = {
    "network.antennas": _NUMBER,
    "network.area_m": _NUMBER,
    "network.wrap_around": (bool,),
    "channel.file": (str, type(None)),
    "channel.fading": (str,),
    "processing.scheme": (str,),
    "processing.estimator": (str,),
    "downlink.power": (str, list),
    "fronthaul.format": (str,),
    "links.deadline_s": (*_NUMBER, type(None)),
    "run.blocks": _NUMBER,
    "run.modulation": (str,),
}
_OPTIONAL_SETTINGS: dict[str, tuple[type, ...]] = {
    "network.asleep": (list,),
    "topology.shape": (str,),
    "uplink.power": (str, list),
    "channel.generator": (str,),
    "downlink.ap_power_w": _NUMBER,
    "fronthaul.downlink_format": (str,),
    **{f"fronthaul.{key}": _NUMBER for key in BUDGETS},
}


def check_consistent(result: ResultData, path: Path) -> None:
    """Raise InputError, naming the key, if a report could not be drawn from this result."""
    checks = (
        _out_of_range(result.model_dump(), ()),
        _settings(result),
        _tree(result),
        _sizes(result),
        _stretches(result),
    )
    for faults in checks:
        for where in faults:
            raise InputError(
                f"{path} is damaged at {where[:80]!r}. Restore the file, or run the scenario again."
            )


def _out_of_range(value: Any, path: tuple[str, ...]) -> Iterator[str]:
    if len(path) > _DEEPEST or (isinstance(value, int | float) and not abs(value) < _LARGEST):
        yield ".".join(path)
    elif isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _out_of_range(item, (*path, str(key)))


def _settings(result: ResultData) -> Iterator[str]:
    for dotted, kinds in _SHOWN_SETTINGS.items():
        section, key = dotted.split(".")
        table = result.scenario.get(section)
        if not isinstance(table, dict) or not isinstance(table.get(key, ...), kinds):
            yield f"scenario.{dotted}"
    for dotted, kinds in _OPTIONAL_SETTINGS.items():
        section, key = dotted.split(".")
        table = result.scenario.get(section, {})
        if not isinstance(table, dict) or not isinstance(table.get(key), (*kinds, type(None))):
            yield f"scenario.{dotted}"
    powers_w = result.scenario["network"].get("power_w")
    each_ue = powers_w if isinstance(powers_w, list) and powers_w else [powers_w]
    if not all(isinstance(power_w, _NUMBER) for power_w in each_ue):
        yield "scenario.network.power_w"
    if result.scenario["network"]["area_m"] < 1 / _LARGEST:
        yield "scenario.network.area_m"


def _tree(result: ResultData) -> Iterator[str]:
    network = result.network
    topology = topology_of(result)
    aps = topology.aps
    nodes = topology.nodes
    if network.parents is not None and (
        len(network.parents) < aps or not _is_tree(network.parents)
    ):
        yield "network.parents"
    for index, epoch in enumerate(result.epochs):
        if epoch.parents is not None and (
            len(epoch.parents) != nodes or not _is_tree(epoch.parents)
        ):
            yield f"epochs.{index}.parents"
    if network.cpu_position and len(network.hub_positions or []) != nodes - aps:
        yield "network.hub_positions"
    for name in "widths", "downlink_widths":
        if (widths := getattr(network, name)) is not None:
            shapes = {(len(widths), len(row)) for row in widths}
            is_by_ap = len(shapes) == 1 and len(widths) == aps and not has_streams(result)
            if not (is_by_ap or shapes == {(nodes, len(network.pilots))}):
                yield f"network.{name}"


def _is_tree(parents: Sequence[int | None]) -> bool:
    """Return whether each node that has a parent reaches the CPU, as none on a cycle does."""
    # A node with no parent becomes a cycle of its own, so that nothing can be reached through it.
    looped = tuple(node if parent is None else parent for node, parent in enumerate(parents))
    return len(Topology(looped, 0).below(CPU)) == sum(parent is not None for parent in parents)


def _stretches(result: ResultData) -> Iterator[str]:
    for name, flow in result.fronthaul.flows().items():
        end_block = 0
        for index, stretch in enumerate(flow.over_time or ()):
            where = f"fronthaul.{name.replace('_', '.')}.over_time.{index}"
            if stretch.first_block < end_block:
                yield f"{where}.first_block"
            if stretch.blocks < 1:
                yield f"{where}.blocks"
            if len(stretch.payload_bytes) != len(flow.per_ap) or min(stretch.payload_bytes) < 0:
                yield f"{where}.payload_bytes"
            end_block = stretch.end_block


def _sizes(result: ResultData) -> Iterator[str]:
    network = result.network
    fronthaul = result.fronthaul
    aps = len(network.serving)
    ues = len(network.pilots)
    nodes = topology_of(result).nodes
    if not ues:
        yield "network.pilots"
    if not aps or any(not 0 <= ue < ues for served in network.serving for ue in served):
        yield "network.serving"
    if network.block_s < 1 / _LARGEST:
        yield "network.block_s"
    lists: list[tuple[str, Sized | None, int]] = [
        ("network.ap_positions", network.ap_positions, aps),
        ("network.ue_positions", network.ue_positions, ues),
        ("network.doppler_hz", network.doppler_hz, ues),
        *((f"fronthaul.links.{name}", links, nodes) for name, links in fronthaul.links.items()),
        *((f"fronthaul.{n}.per_ap", load.per_ap, nodes) for n, load in fronthaul.flows().items()),
    ]
    for name, whole_run in result.directions().items():
        parts: dict[str, Performance | None] = {name: whole_run}
        parts |= {f"epochs.{i}.{name}": getattr(e, name) for i, e in enumerate(result.epochs)}
        lists += [
            (f"{where}.{key}", getattr(part, key, None), aps if key in _OF_EACH_AP else ues)
            for where, part in parts.items()
            for key in (*_OF_EACH_UE, *_OF_EACH_AP)
        ]
    yield from (where for where, items, size in lists if items is not None and len(items) != size)
