"""The report as one page, which asks for nothing else and runs no script."""

import json
from functools import cache
from pathlib import PureWindowsPath
from statistics import fmean
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from cellfree.output import topology as words
from cellfree.output.event_file import LoggedEvent
from cellfree.output.report import efficiency, fronthaul, timeline
from cellfree.output.report.network_map import network_figures
from cellfree.output.report.power import power_figures
from cellfree.output.units import si
from cellfree.output.variables import variables_read
from deploy.result import ResultData
from deploy.scenario.model import Scenario
from deploy.scenario.sections import Fault
from protocol.printable import printable


class Setting(NamedTuple):
    key: str
    value: str
    is_default: bool


def report_html(result: ResultData, events: list[LoggedEvent]) -> str:
    """Return the page. `events` is empty for `analyze`, and for a run whose log is gone."""
    scenario, directions, is_run = result.scenario, result.directions(), result.command == "run"
    loads = {name: load for name in directions if (load := getattr(result.fronthaul, name))}
    topology, ahead = words.topology_of(result), words.sent_ahead(result)
    links = [(words.flow_name(name, result), each) for name, each in result.fronthaul.links.items()]
    deadline_s = scenario["links"]["deadline_s"]
    file, block_s = scenario["channel"]["file"], result.network.block_s
    return _template().render(
        result=result,
        is_run=is_run,
        directions=directions,
        loads=loads,
        # This kind of path splits at both separators, wherever the result was written.
        channel_file=file and PureWindowsPath(file).name,
        variables_read=variables_read(result),
        shape=words.shape_name(result),
        format=words.format_name(result),
        widths_line=words.widths_line(result),
        hubs=[words.hubs_in(epoch.parents, topology.aps) for epoch in result.epochs],
        network_figures=network_figures(result),
        ue_figures=[efficiency.ue_figure(name, part) for name, part in directions.items()],
        power_figures=power_figures(result),
        epoch_figures=[
            efficiency.epoch_figure(name, result) for name in directions if len(result.epochs) > 1
        ],
        comparison_figures=[
            fronthaul.comparison_figure(name, load, block_s, is_run, ahead)
            for name, load in loads.items()
        ],
        link_figures=[
            fronthaul.link_figure(name, load, block_s, topology) for name, load in loads.items()
        ],
        latency_figures=[
            fronthaul.latency_figure(name, each, deadline_s, topology) for name, each in links
        ],
        missed_figures=[fronthaul.missed_figure(name, each, topology) for name, each in links],
        constellations={
            name: efficiency.constellation_figures(name, part, scenario["run"]["modulation"])
            for name, part in directions.items()
            if part.constellation
        },
        timeline_figure=timeline.timeline_figure(events) if events else None,
        event_rows=timeline.event_rows(events, topology),
        settings=_settings(scenario),
    )


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_as_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"si": si, "mean_se": _mean_se, "whole": _whole}
    return environment.get_template("report.html.j2")


def _as_shown(value: object) -> object:
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _mean_se(values: list[float] | None) -> str:
    return f"{fmean(values):.3f}" if values else "-"


def _whole(count: int | None) -> str:
    return "-" if count is None else f"{count:,.0f}"


def _settings(scenario: dict[str, Any]) -> dict[str, list[Setting]]:
    """Return the keys that have a value, by table. Those outside any table come under ""."""
    defaults = _flattened(Scenario().model_dump())
    tables: dict[str, list[Setting]] = {}
    for (table, key), value in _flattened(scenario).items():
        if value not in (None, [], {}):
            shown = printable(json.dumps(value, ensure_ascii=False), 400)
            is_default = value == defaults.get((table, key))
            tables.setdefault(table, []).append(Setting(key, shown, is_default))
    return tables


def _flattened(scenario: dict[str, Any]) -> dict[tuple[str, str], Any]:
    flat: dict[tuple[str, str], Any] = {}
    for name, value in scenario.items():
        if isinstance(value, dict):
            flat |= {(name, key): item for key, item in value.items()}
        elif name == "faults" and isinstance(value, list):
            flat |= {(name, str(index)): _set_keys(fault) for index, fault in enumerate(value)}
        else:
            flat["", name] = value
    return flat


def _set_keys(fault: Any) -> Any:
    if not isinstance(fault, dict):
        return fault
    defaults = {name: field.default for name, field in Fault.model_fields.items()}
    return {name: value for name, value in fault.items() if value != defaults.get(name)}
