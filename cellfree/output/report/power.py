"""The power of each UE and of each AP."""

from collections.abc import Callable
from functools import partial

from cellfree.output import power as words
from cellfree.output.report.plot import Figure, Plot, index_axis, si_axis
from cellfree.output.units import si
from deploy.result import ResultData


def power_charts(result: ResultData) -> list[Callable[[float], Figure]]:
    """Return a chart for each direction that has powers. Each takes its frame's width."""
    return [
        partial(_figure, result, name, powers_w)
        for name, part in result.directions().items()
        if (powers_w := words.powers_of(part))
    ]


def _figure(result: ResultData, name: str, powers_w: list[float], width: float) -> Figure:
    sender = "UE" if name == "uplink" else "AP"
    limit_w = None if name == "uplink" else words.ap_limit_w(result)
    measured = result.directions()[name].ap_power_measured_w or []
    tops = [*powers_w, *measured, limit_w or 0]
    plot = Plot(index_axis(sender, len(powers_w)), si_axis("Power", "W", tops), width, height=170)
    plot.bars(((index, 0, power_w) for index, power_w in enumerate(powers_w)), "bar")
    legend = {"bar": "data power" if name == "uplink" else "predicted"}
    if limit_w:
        plot.rule(limit_w)
        legend["limit"] = "limit"
    if measured:
        plot.dots(enumerate(measured), "dot", 0.8 * plot.dot_size())
        legend["dot"] = "measured"
    plot.tooltips([f"{sender} {index}: {si(each, 'W')}" for index, each in enumerate(powers_w)])
    title = f"{name.capitalize()} power by {sender}"
    return Figure(
        title, plot.picture(title), legend, " ".join(words.power_lines(result, name)), name
    )
