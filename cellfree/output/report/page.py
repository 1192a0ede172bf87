"""The report as one page, which asks for nothing else and runs no script."""

import json
from functools import cache, partial
from pathlib import PureWindowsPath
from statistics import fmean
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from cellfree.output import topology as words
from cellfree.output.ageing import ageing_line
from cellfree.output.event_file import LoggedEvent
from cellfree.output.report import efficiency, layout, over_time, timeline
from cellfree.output.report.header import model_facts
from cellfree.output.wording import SIMULATED, si, updates_note, variables_read
from deploy.result import ResultData
from deploy.scenario.model import Scenario
from deploy.scenario.sections import Fault
from protocol.wording import printable
from radio.runtime.plugins import is_plugin


class Setting(NamedTuple):
    key: str
    value: str
    is_default: bool


def report_html(result: ResultData, events: list[LoggedEvent]) -> str:
    """Return the page. `events` is empty for `analyze`, and for a run whose log is gone."""
    scenario = result.scenario
    directions = result.directions()
    topology = words.topology_of(result)
    file = scenario["channel"]["file"]
    generator = scenario["channel"].get("generator")
    constellations = {
        name: efficiency.constellation_figures(name, part, scenario["run"]["modulation"])
        for name, part in directions.items()
        if part.constellation
    }
    panels = [panel for each in constellations.values() for panel in each]
    lone_constellation = None
    if len(panels) == 1:
        lone_constellation = efficiency.standing_alone(panels[0])
    timeline_figure = None
    if events:
        clock = "Virtual" if result.backend == "simulated" else "Wall"
        timeline_figure = layout.across(partial(timeline.timeline_figure, events, clock))
    return _template().render(
        result=result,
        is_run=result.command == "run",
        simulated=SIMULATED,
        directions=directions,
        loads=result.fronthaul.loads(),
        # This kind of path splits at both separators, wherever the result was written.
        channel_file=file and PureWindowsPath(file).name,
        own_generator=generator if is_plugin(generator) else None,
        variables_read=variables_read(result),
        blocks=max(scenario["run"]["blocks"], *(part.blocks for part in directions.values())),
        updates_note=updates_note(result),
        model_facts=model_facts(result),
        ageing_lines=[line for name in directions if (line := ageing_line(result, name))],
        shape=words.shape_name(result),
        format=words.format_name(result),
        widths_line=words.widths_line(result),
        hubs=[words.hubs_in(epoch.parents, topology.aps) for epoch in result.epochs],
        efficiency_cells=layout.efficiency_cells(result, lone_constellation),
        load_cells=layout.load_cells(result),
        over_time_cells=layout.over_time_cells(result),
        has_series=bool(over_time.series_of(result)),
        epoch_cells=layout.epoch_cells(result),
        link_cells=layout.link_cells(result),
        constellations=constellations,
        has_constellation_card=len(panels) > 1,
        constellation_note=efficiency.CONSTELLATION_NOTE,
        panel_grid=layout.panel_grid,
        timeline_figure=timeline_figure,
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
