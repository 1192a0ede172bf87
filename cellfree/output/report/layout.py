"""Which figure stands where, so that no row of a card is left half empty.

A card has two columns, or one on a narrow screen. The page runs no script and its pictures keep
their proportions, so each is drawn here at the size of the place that it has to fill.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from cellfree.output.report import efficiency, fronthaul, network_map, over_time
from cellfree.output.report.plot import CARD_WIDTH, COLUMN_WIDTH, Figure
from cellfree.output.topology import flow_name, sent_ahead, topology_of
from deploy.result import ResultData

Chart = Callable[[float], Figure]
"""It draws a figure whose frame has the given width."""

Cell = list[Figure]
"""The figures in one column of a row, from the top."""

_AS_TALL_AS_THE_MAP = 490
_FEWEST_PANELS_IN_A_CARDS_ROW = 4


class PanelGrid(NamedTuple):
    """How many constellations of a direction share a row, on each size of screen."""

    wide: int
    medium: int
    narrow: int
    is_half_a_card: bool


def across(chart: Chart) -> Figure:
    """Return a figure that spans both columns, and has a second picture for a narrow screen."""
    return replace(chart(COLUMN_WIDTH), wide_picture=chart(CARD_WIDTH).picture)


def in_pairs(charts: Sequence[Chart]) -> list[Cell]:
    """Return a cell for each chart. Of an odd number, the first has a row to itself."""
    alone = len(charts) % 2
    return [
        *([across(chart)] for chart in charts[:alone]),
        *([chart(COLUMN_WIDTH)] for chart in charts[alone:]),
    ]


def efficiency_cells(result: ResultData, lone_constellation: Figure | None) -> list[Cell]:
    """Return the network, the SE and the powers.

    The map is square, and as tall as two charts. So is a lone constellation, which could not fill
    a card of its own.
    """
    se_charts = [partial(efficiency.ue_figure, *each) for each in result.directions().items()]
    charts: list[Chart] = [*se_charts, *efficiency.power_charts(result)]
    map_figure = network_map.map_figure(result)
    sketches = [] if map_figure else network_map.sketches(result)
    squares = [[figure] for figure in (map_figure, lone_constellation) if figure]
    if len(squares) == 1:
        if len(charts) == len(se_charts) == 1:
            beside = [se_charts[0](COLUMN_WIDTH, _AS_TALL_AS_THE_MAP)]
        else:
            beside = [chart(COLUMN_WIDTH) for chart in charts[:2]]
        return [*in_pairs(sketches), *squares, beside, *in_pairs(charts[2:])]
    return [*squares, *in_pairs([*sketches, *charts])]


def load_cells(result: ResultData) -> list[Cell]:
    """Return the load of all links in each direction, and then the load of each link."""
    loads = result.fronthaul.loads().items()
    block_s = result.network.block_s
    is_run = result.command == "run"
    totals = [
        fronthaul.comparison_figure(name, load, block_s, is_run, sent_ahead(result))
        for name, load in loads
    ]
    by_link = [
        fronthaul.link_figure(name, load, block_s, topology_of(result)) for name, load in loads
    ]
    return [[figure] for figure in (*totals, *by_link)]


def over_time_cells(result: ResultData) -> list[Cell]:
    """Return each flow's load over time, in all and then by link, or nothing if none changes."""
    flows = over_time.series_of(result)
    if all(len(series) == 1 for series in flows.values()):
        return []
    links = over_time.links_to_show(result)
    totals = [partial(over_time.total_figure, result, flow) for flow in flows]
    by_link = [partial(over_time.by_link_figure, result, flow, links) for flow in flows]
    # Each chart by link stands under its total. Of an odd number of flows, the first is alone.
    alone = len(flows) % 2
    return [
        *in_pairs(totals[:alone]),
        *in_pairs(by_link[:alone]),
        *in_pairs(totals[alone:]),
        *in_pairs(by_link[alone:]),
    ]


def epoch_cells(result: ResultData) -> list[Cell]:
    """Return each direction's SE by epoch, or nothing if no design followed the first."""
    if len(result.epochs) <= 1:
        return []
    return in_pairs(
        [partial(efficiency.epoch_figure, name, result) for name in result.directions()]
    )


def link_cells(result: ResultData) -> list[Cell]:
    """Return each flow's latency, and then its missed blocks if it has any."""
    topology = topology_of(result)
    deadline_s = result.scenario["links"]["deadline_s"]
    latencies: list[Chart] = []
    misses: list[Chart] = []
    for flow, links in result.fronthaul.links.items():
        name = flow_name(flow, result)
        latencies.append(partial(fronthaul.latency_figure, name, links, deadline_s, topology))
        if fronthaul.misses_blocks(links):
            misses.append(partial(fronthaul.missed_figure, name, links, topology))
    return in_pairs([*latencies, *misses])


def panel_grid(panels: int, directions: int) -> PanelGrid:
    """Return the grid for this many constellations in each direction."""
    return PanelGrid(
        wide=_fullest_columns(panels, most=8),
        medium=_fullest_columns(panels, most=5),
        narrow=_fullest_columns(panels, most=3),
        is_half_a_card=directions > 1 and panels < _FEWEST_PANELS_IN_A_CARDS_ROW,
    )


def _fullest_columns(panels: int, most: int) -> int:
    """Return the number of columns that leaves the fewest places free in the last row."""
    if panels <= most:
        return panels
    return min(range(most, most // 2, -1), key=lambda columns: -panels % columns)
