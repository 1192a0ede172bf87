"""Fronthaul load over emulated time: of all links together, and of each link."""

from collections.abc import Sequence

import numpy as np

from cellfree.output import svg
from cellfree.output.report.plot import Axis, Figure, Plot, si_axis
from cellfree.output.topology import flow_name, name_end, topology_of
from cellfree.output.wording import counted, si
from deploy.result import LoadStretch, ResultData
from radio.arrays import RealArray

_MOST_ROWS = 48
_MOST_EPOCH_LINES = 40
_ROWS_HEIGHT = 480
_LOWEST_ROW = 15
_HIGHEST_ROW = 36
_FILLED_SHARE_OF_A_ROW = 0.8


def series_of(result: ResultData) -> dict[str, list[LoadStretch]]:
    """Return each flow's stretches. A result of an earlier release has none."""
    flows = result.fronthaul.flows().items()
    return {name: flow.over_time for name, flow in flows if flow.over_time}


def links_to_show(result: ResultData) -> list[int]:
    """Return all links or, of too many, those whose load changes most in any flow."""
    nodes = topology_of(result).nodes
    if nodes <= _MOST_ROWS:
        return list(range(nodes))
    swings = [np.ptp(_link_bps(result, series), axis=0) for series in series_of(result).values()]
    swing = np.max(swings, axis=0)
    rows = min(_MOST_ROWS, max(int(np.count_nonzero(swing)), 1))
    return sorted(np.argsort(-swing, kind="stable")[:rows].tolist())


def total_figure(result: ResultData, flow: str, width: float) -> Figure:
    """Return the payload of all links together and, if it differs, of those at the CPU."""
    series = series_of(result)[flow]
    block_s = result.network.block_s
    total_bps = [stretch.bps(sum(stretch.payload_bytes), block_s) for stretch in series]
    cpu_bps = [stretch.bps(stretch.cpu_payload_bytes, block_s) for stretch in series]
    plot = Plot(_time_axis(result), si_axis("Load", "bit/s", total_bps), width, height=150)
    plot.steps(_levels(result, series, total_bps), "area")
    legend = {"bar": "all links"}
    if cpu_bps != total_bps:
        plot.steps(_levels(result, series, cpu_bps), "part")
        legend["strong"] = "of it, at the CPU"
    if 1 < len(result.epochs) <= _MOST_EPOCH_LINES:
        starts_s = [epoch.first_block * block_s for epoch in result.epochs[1:]]
        plot.lines((((start, 0), (start, plot.y.high)) for start in starts_s), "limit")
        legend["limit"] = "new epoch"
    caption = f"All links together are offered {_extent(total_bps)}."
    if averaged := sum(stretch.blocks for stretch in series if stretch.is_averaged):
        caption += (
            " Single links changed too often to keep every change, so "
            f"{counted(averaged, 'block')} show a mean over several changes."
        )
    name = flow_name(flow, result)
    title = f"{name.capitalize()} payload over time"
    return Figure(title, plot.picture(title), legend, caption, name)


def by_link_figure(result: ResultData, flow: str, links: list[int], width: float) -> Figure:
    """Return a row for each of these links, all on one scale."""
    series = series_of(result)[flow]
    topology = topology_of(result)
    each_link_bps = _link_bps(result, series).T[links]
    top_bps = float(each_link_bps.max())
    names = [name_end(link, topology) for link in links]
    row_height = min(max(_ROWS_HEIGHT / len(links), _LOWEST_ROW), _HIGHEST_ROW)
    rows = Axis("", 1 - len(links), 1, {float(-row): name for row, name in enumerate(names)})
    plot = Plot(_time_axis(result), rows, width, row_height * len(links))
    for row, rates_bps in enumerate(each_link_bps):
        heights = _FILLED_SHARE_OF_A_ROW * rates_bps / (top_bps or 1) - row
        plot.steps(_levels(result, series, heights.tolist()), "area", floor=-row)
        tip = svg.tooltip(f"{names[row]}: {_extent(rates_bps.tolist())}")
        box = {"y": row * row_height, "width": plot.width, "height": row_height}
        plot.marks.append(svg.element("rect", tip, class_="tip", **box))
    caption = f"Each row starts from 0, and the highest load drawn is {si(top_bps, 'bit/s')}."
    if len(links) < topology.nodes:
        caption += (
            f" Of {topology.nodes} links, it shows the {len(links)} whose load changed most."
            " load_over_time.csv has them all."
        )
    name = flow_name(flow, result)
    title = f"{name.capitalize()} payload over time, by link"
    return Figure(title, plot.picture(title, names_rows=True), {}, caption, name)


def _link_bps(result: ResultData, series: list[LoadStretch]) -> RealArray:
    """Return the load of each link in each stretch, (stretches, links)."""
    block_s = result.network.block_s
    return np.array([[one.bps(size, block_s) for size in one.payload_bytes] for one in series])


def _time_axis(result: ResultData) -> Axis:
    """Return the axis that all flows share, up to the last block of any."""
    end_block = max(series[-1].end_block for series in series_of(result).values())
    return si_axis("Emulated time", "s", [end_block * result.network.block_s], headroom=1)


def _levels(
    result: ResultData, series: list[LoadStretch], values: Sequence[float]
) -> list[svg.Level]:
    block_s = result.network.block_s
    return [
        (stretch.first_block * block_s, stretch.end_block * block_s, value)
        for stretch, value in zip(series, values, strict=True)
    ]


def _extent(rates_bps: Sequence[float]) -> str:
    lowest = si(min(rates_bps), "bit/s")
    highest = si(max(rates_bps), "bit/s")
    return f"{lowest} throughout" if lowest == highest else f"from {lowest} to {highest}"
