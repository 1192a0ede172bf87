"""Changing the keys of a network that exists. docs/how-to/steering.md lists those that can."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from deploy.analysis import channels as sources
from deploy.analysis.network import Network, from_settings
from deploy.errors import InputError
from deploy.scenario.combinations import check_ids, check_sources
from deploy.scenario.model import Scenario, plain
from deploy.scenario.reading import nested
from deploy.scenario.spelling import lower_dotted
from radio.arrays import RealArray
from radio.runtime.parameters import Parameters
from radio.runtime.plugins import is_plugin

_TABLES = ("uplink", "downlink", "clusters", "parameters")
_KEYS = (
    "network.power_w",
    "network.ue_positions",
    "network.asleep",
    "frame.pilots",
    "frame.tau_p",
    "fronthaul.format",
    "fronthaul.downlink_format",
    "fronthaul.link_budget_bps",
    "fronthaul.total_budget_bps",
    "fronthaul.downlink_link_budget_bps",
    "fronthaul.downlink_total_budget_bps",
    "fronthaul.objective",
    "fronthaul.allocator",
    "fronthaul.transform",
    "fronthaul.pilot_format",
)


def dotted_changes(keys: object) -> dict[str, Any]:
    """Return an update's dotted keys and plain values. A table stands for its keys."""
    if not isinstance(keys, Mapping) or not all(isinstance(key, str) for key in keys):
        raise InputError(
            'an update maps dotted keys to values, as {"uplink.power": "max_min"} does.'
        )
    changes: dict[str, Any] = {}
    for key, value in plain(keys).items():
        if isinstance(value, dict) and "." not in key:
            changes |= {lower_dotted(f"{key}.{name}"): item for name, item in value.items()}
        else:
            changes[lower_dotted(key)] = value
    return changes


def values_of(scenario: Scenario, keys: Iterable[str]) -> dict[str, Any]:
    """Return the values that a scenario has for these dotted keys, as a result would store them."""
    tables = scenario.model_dump()
    return {key: tables[key.partition(".")[0]].get(key.partition(".")[2]) for key in keys}


def updated_network(network: Network, changes: Mapping[str, Any]) -> Network:
    """Return the network that its scenario gives with these dotted keys set, or raise InputError.

    None unsets a key. What the keys leave alone is shared with the earlier network.
    """
    given = _updated_scenario(network.given, changes)
    check_sources(scenario := sources.with_generators_defaults(given))
    file = network.file
    if file is not None and sources.request_of(scenario) != sources.request_of(network.given):
        file = sources.without_samples(sources.read_channel_file(scenario))
    positions = network.positions
    if "network.ue_positions" in changes:
        positions = _moved(network, scenario)
    scenario = sources.settled(scenario, file, positions)
    check_ids(scenario)

    parameters = network.parameters
    if scenario.parameters != network.scenario.parameters:
        parameters = Parameters(scenario.parameters)
    channels = network.channels
    has_new_model = parameters is not network.parameters and is_plugin(scenario.channel.generator)
    if positions is not network.positions or has_new_model:
        channels = sources.GeneratedChannels(scenario, positions, parameters)

    updated = replace(
        network,
        given=given,
        revision=network.revision + 1,
        **from_settings(scenario, parameters, file, positions, channels, network.topology),
    )
    if updated.directions != network.directions:
        raise InputError(
            f"frame.tau_p = {scenario.frame.tau_p} would change which directions have channel "
            "uses. Choose another."
        )
    return updated


def _updated_scenario(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    for key, value in changes.items():
        table, _, name = key.partition(".")
        if key in _TABLES:
            raise InputError(f'{key} is a table. Name each of its keys, as in "{key}.name".')
        if key not in _KEYS and not (table in _TABLES and name):
            scenario.updated({key: value} if value is not None else {})  # It may be misspelt.
            tables = ", ".join(f"[{table}]" for table in _TABLES)
            raise InputError(
                f"{key} cannot change while the network runs. Make a new testbed for that. An "
                f"update takes {', '.join(_KEYS)}, and the keys of {tables}."
            )
    kept = plain(scenario)
    values = dict(changes)
    for key in [key for key, value in changes.items() if value is None]:
        table, _, name = key.partition(".")
        if table != "parameters" and name in type(getattr(scenario, table)).model_fields:
            kept.get(table, {}).pop(name, None)
            del values[key]
    return Scenario(**nested(kept, values))


def _moved(network: Network, scenario: Scenario) -> dict[str, RealArray]:
    if network.file is not None:
        raise InputError(
            "network.ue_positions cannot move the UEs of channel.file, whose channels are fixed. "
            "Use a generator."
        )
    positions = sources.given_positions(scenario, None)
    ues = network.interface.ues
    if (count := len(positions.get("ues", range(scenario.network.ues)))) != ues:
        raise InputError(
            f"network.ue_positions would give {count} UEs, and the network has {ues}. Give one "
            "position for each."
        )
    return positions
