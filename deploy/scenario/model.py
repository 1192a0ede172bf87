"""The scenario: every setting of a run, checked."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError

from deploy.errors import InputError, given_path, newer_format
from deploy.scenario import sections as tables
from deploy.scenario.explain import explain
from deploy.scenario.keys import Index, Section, key
from deploy.scenario.own_values import checked_parameters, name_objects
from deploy.scenario.reading import PLUGIN_KEYS, anchored, nested, read_scenario
from deploy.scenario.spelling import lower_keys
from radio.runtime.in_memory import InMemory
from radio.runtime.plugins import is_plugin

FORMAT_VERSION = 1


@dataclass(frozen=True)
class _Origin:
    """What a scenario keeps beside its keys. It makes no two scenarios differ."""

    warnings: tuple[str, ...] = field(default=(), compare=False)
    """Doubts about the file that it came from."""
    objects: tuple[InMemory, ...] = field(default=(), compare=False)
    """The plugins that were given as objects, and that its keys only name."""


class Scenario(Section):
    """Every key has a default, and the defaults are the paper's.

    `Scenario(seed=2, network={"aps": 8})` builds one, and `Scenario.load` reads one.
    Bad input raises InputError.
    """

    format_version: Literal[1] = key(FORMAT_VERSION, "The version of this file's format.")
    seed: Index = key(1, "Sets the layout and every random draw.")
    parameters: dict[str, Any] = Field(default_factory=dict)
    network: tables.NetworkSection = tables.NetworkSection()
    channel: tables.ChannelSection = tables.ChannelSection()
    frame: tables.FrameSection = tables.FrameSection()
    processing: tables.ProcessingSection = tables.ProcessingSection()
    clusters: tables.ClustersSection = tables.ClustersSection()
    uplink: tables.UplinkSection = tables.UplinkSection()
    downlink: tables.DownlinkSection = tables.DownlinkSection()
    topology: tables.TopologySection = tables.TopologySection()
    fronthaul: tables.FronthaulSection = tables.FronthaulSection()
    links: tables.LinksSection = tables.LinksSection()
    mobility: tables.MobilitySection = tables.MobilitySection()
    energy: tables.EnergySection = tables.EnergySection()
    run: tables.RunSection = tables.RunSection()
    faults: list[tables.Fault] = Field(default_factory=list)
    _origin: _Origin = _Origin()

    def __init__(self, /, **keys: Any) -> None:
        version = keys.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise newer_format("the scenario", version, FORMAT_VERSION)
        keys = lower_keys(plain(keys))
        objects = name_objects(keys)
        if "parameters" in keys:
            keys["parameters"] = checked_parameters(keys["parameters"])
        try:
            super().__init__(**anchored(keys, Path.cwd()))
        except ValidationError as error:
            raise InputError(explain(error, type(self))) from None
        self._origin = _Origin(objects=objects)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str] | None, overrides: Mapping[str, Any] | None = None
    ) -> Self:
        """Read a TOML file (None: the defaults), then set dotted keys such as `network.aps`.

        Paths in the file are relative to it. Paths in `overrides` are relative to here.
        """
        keys = {} if path is None else read_scenario(given_path(path, "the scenario"))
        scenario = cls(**nested(keys, plain(overrides or {})))
        if path is not None and not keys:
            warning = f"{path} is empty: it sets no key, so the defaults apply."
            scenario._origin = replace(scenario._origin, warnings=(warning,))
        return scenario

    def updated(self, overrides: Mapping[str, Any]) -> Self:
        """Return a copy with these dotted keys set."""
        scenario = type(self)(**nested(plain(self), plain(overrides)))
        scenario._origin = replace(scenario._origin, warnings=self._origin.warnings)
        return scenario


def file_warnings(scenario: Scenario) -> tuple[str, ...]:
    """Return the doubts about the file from which a scenario was loaded."""
    return scenario._origin.warnings


def plugins_of(scenario: Scenario) -> dict[str, str]:
    """Return the import path of each plugin, by the dotted key that names it."""
    return {
        f"{section}.{name}": path
        for section, names in PLUGIN_KEYS.items()
        for name in names
        if is_plugin(path := getattr(getattr(scenario, section), name))
    }


def codecs_of(scenario: Scenario) -> dict[str, str]:
    """Return those of the plugins that are codecs."""
    return {name: path for name, path in plugins_of(scenario).items() if name.endswith("format")}


def plain(value: Any) -> Any:
    """Turn tuples, paths, NumPy values and tables into what a TOML file would hold."""
    if isinstance(value, Section):
        return value.model_dump(exclude_unset=True)
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def as_scenario(scenario: "Scenario | str | os.PathLike[str] | None") -> Scenario:
    """Accept a scenario, the path of one, or None for the defaults."""
    if isinstance(scenario, Scenario):
        return scenario
    if scenario is None or isinstance(scenario, str | os.PathLike):
        return Scenario.load(scenario)
    raise InputError(f"expected a Scenario or the path of one, not a {type(scenario).__name__}.")
