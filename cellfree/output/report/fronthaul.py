"""Fronthaul load, and what the modelled links did to the blocks."""

from cellfree.output import svg
from cellfree.output.report.plot import Axis, Figure, Plot, index_axis, si_axis, value_axis
from cellfree.output.topology import depths, name_end
from cellfree.output.wording import si
from deploy.result import Load
from protocol.links.outcomes import LinkReport
from protocol.topology.graph import Topology

_WIDTH = 540
_HEIGHT = 220
_LABELS = 165
_LONGEST_BAR = 285
_PATH_CHART_HEIGHT = 150


def _analytic_bps(load: Load, block_s: float) -> float | None:
    counted = load.predicted_payload_bytes_per_block
    return None if counted is None else 8 * counted / block_s


def _node_plot(topology: Topology, y: Axis, **size: float) -> Plot:
    """Return a plot with a slot for each AP and then, past a dashed line, for each hub."""
    has_hubs = topology.nodes > topology.aps
    label = f"AP, or hub from {topology.aps}" if has_hubs else "AP"
    plot = Plot(index_axis(label, topology.nodes), y, **size)
    if has_hubs:
        plot.lines([((topology.aps - 0.5, y.low), (topology.aps - 0.5, y.high))], "edge")
    return plot


def comparison_figure(
    name: str, load: Load, block_s: float, is_measured: bool, ahead: str
) -> Figure:
    """Return the load of all links, beside the analytic count and the load of raw samples.

    `ahead` is the word for the load's `pilots`.
    """
    measured = [
        ("Payload, measured", load.payload_bps, "strong"),
        ("With headers", load.wire_bps or 0, "strong"),
    ]
    parts = {"Of it, at the CPU": load.cpu_bps, "On the busiest link": load.busiest_link_bps}
    analytic_bps = _analytic_bps(load, block_s)
    rows = [
        *(measured if is_measured else []),
        *([] if analytic_bps is None else [("Payload, analytic count", analytic_bps, "bar")]),
        *((label, rate, "strong") for label, rate in parts.items() if rate is not None),
        *(
            [(f"{ahead.capitalize()}, going up", load.pilots.payload_bps, "bar")]
            if load.pilots
            else []
        ),
        ("Raw samples", load.raw_samples_bps, "other"),
        (f"Raw, O-RAN 7.2, {load.oran_bits} bits", load.oran_bps, "other"),
    ]
    largest = max(rate for _, rate, _ in rows) or 1
    row_height = _HEIGHT / len(rows)
    marks = []
    for row, (label, rate, style) in enumerate(rows):
        y = (row + 0.5) * row_height
        end = _LABELS + _LONGEST_BAR * rate / largest
        marks += [
            svg.text(label, _LABELS - 8, y + 4, "end", "row-label"),
            svg.lines([((_LABELS, y), (end, y))], style, stroke_width=0.62 * row_height),
            svg.text(si(rate, "bit/s"), end + 6, y + 4, "start", "row-label"),
        ]
    notes = [f"{si(load.payload_bytes_per_block, 'B')} of payload a block."]
    if load.raw_samples_bps:
        it = f"With the {ahead}, that" if load.pilots else "That"
        notes.append(f"{it} is {load.both_ways_bps / load.raw_samples_bps:.3g} × the raw samples.")
    if load.bits_per_user_bit is not None:
        notes.append(f"Each bit delivered to a user costs {load.bits_per_user_bit:,.1f} bits.")
    if load.setup_amortised_blocks is not None:
        notes.append(
            f"One epoch's set-up is under 1% after {load.setup_amortised_blocks:,} blocks."
        )
    if count := load.oran_resource_blocks:
        notes.append(f"O-RAN: {count} resource blocks at 30 kHz, 9000 B packets.")
    title = f"{name.capitalize()} load of all links"
    picture = svg.picture(title, _WIDTH, _HEIGHT, *marks)
    return Figure(title, picture, {}, " ".join(notes), name)


def link_figure(name: str, load: Load, block_s: float, topology: Topology) -> Figure:
    """Return each link's mean and peak payload, against one AP's raw samples."""
    links = load.per_ap
    depth = depths(topology)
    raw_bps = load.raw_samples_bps / sum(depth[ap] for ap in range(topology.aps))
    peaks = [link.peak_payload_bps for link in links]
    # A line far above the bars would flatten them.
    shows_raw = raw_bps <= 4 * max(peaks)
    plot = _node_plot(topology, si_axis("Load", "bit/s", [*peaks, raw_bps * shows_raw]))
    plot.bars(((i, 0, link.payload_bps) for i, link in enumerate(links)), "strong")
    plot.bars(((i, link.payload_bps, link.peak_payload_bps) for i, link in enumerate(links)), "bar")
    plot.rule(raw_bps)
    plot.tooltips(
        [
            f"{name_end(i, topology)} to {name_end(topology.parents[i], topology)}: "
            f"mean {si(link.payload_bps, 'bit/s')}, peak {si(link.peak_payload_bps, 'bit/s')}"
            for i, link in enumerate(links)
        ]
    )
    raw = f"raw samples of one AP, {si(raw_bps, 'bit/s')}" + ("" if shows_raw else " (off scale)")
    title = f"{name.capitalize()} payload by link"
    legend = {"strong": "mean", "bar": "peak", "limit": raw}
    caption = f"The average link is offered {si(load.payload_bps / len(links), 'bit/s')}"
    if (analytic_bps := _analytic_bps(load, block_s)) is not None:
        caption += f", and the analytic count gives {si(analytic_bps / len(links), 'bit/s')}"
    return Figure(title, plot.picture(title), legend, f"{caption}.", name)


def latency_figure(
    name: str, links: list[LinkReport], deadline_s: float | None, topology: Topology, width: float
) -> Figure:
    """Return each path's latency, from its median to its maximum, against the deadline."""
    arrived = [
        (link.ap, link.latency_p50_s, link.latency_p99_s or 0, link.latency_max_s or 0)
        for link in links
        if link.latency_p50_s is not None
    ]
    longest_s = max((longest for *_, longest in arrived), default=0)
    shows_deadline = deadline_s is not None and (deadline_s <= 4 * longest_s or not longest_s)
    tops = [longest_s, deadline_s if deadline_s and shows_deadline else 0]
    plot = _node_plot(
        topology, si_axis("Latency", "s", tops), width=width, height=_PATH_CHART_HEIGHT
    )
    plot.bars(((ap, median, p99) for ap, median, p99, _ in arrived), "bar")
    plot.lines((((ap, p99), (ap, longest)) for ap, _, p99, longest in arrived), "whisker")
    plot.dots(((ap, median) for ap, median, _, _ in arrived), "dot", plot.dot_size())
    legend = {"dot": "median", "bar": "to the 99th percentile", "whisker": "to the maximum"}
    if deadline_s is not None:
        plot.rule(deadline_s)
        off_scale = "" if shows_deadline else " (off scale)"
        legend["limit"] = f"deadline, {si(deadline_s, 's')}{off_scale}"
    plot.tooltips(
        [
            f"{name_end(link.ap, topology)}: median {si(link.latency_p50_s, 's')}, "
            f"maximum {si(link.latency_max_s, 's')}"
            for link in links
        ]
    )
    slowest = [name_end(ap, topology) for ap, _, _, longest in arrived if longest == longest_s]
    caption = (
        f"The longest is {si(longest_s, 's')}, at {slowest[0]}." if slowest else "No block arrived."
    )
    if not misses_blocks(links):
        caption += f" {_delivery_caption(links, topology)}"
    title = f"{name.capitalize()} latency by path"
    return Figure(title, plot.picture(title), legend, caption, name)


def misses_blocks(links: list[LinkReport]) -> bool:
    """Return whether any block was late or lost, without which `missed_figure` would be empty."""
    return any(link.late or link.lost for link in links)


def missed_figure(name: str, links: list[LinkReport], topology: Topology, width: float) -> Figure:
    """Return the blocks that were late or lost on each node's path."""
    missed = value_axis("Blocks", (link.late + link.lost for link in links), whole=True)
    plot = _node_plot(topology, missed, width=width, height=_PATH_CHART_HEIGHT)
    plot.bars(((link.ap, 0, link.late) for link in links), "strong")
    plot.bars(((link.ap, link.late, link.late + link.lost) for link in links), "lost")
    plot.tooltips(
        [
            f"{name_end(k.ap, topology)}: {k.on_time} on time, {k.late} late, {k.lost} lost"
            for k in links
        ]
    )
    title = f"{name.capitalize()} blocks missed, by path"
    legend = {"strong": "late", "lost": "lost"}
    return Figure(title, plot.picture(title), legend, _delivery_caption(links, topology), name)


def _delivery_caption(links: list[LinkReport], topology: Topology) -> str:
    on_time = sum(link.on_time for link in links)
    late = sum(link.late for link in links)
    lost = sum(link.lost for link in links)
    overflowed = sum(link.overflowed for link in links)
    caption = f"In all: {on_time:,} on time, {late:,} late, {lost:,} lost"
    caption += (
        f", of which {overflowed:,} found their own link's queue full." if overflowed else "."
    )
    busiest = max(links, key=lambda link: link.utilisation or 0)
    if busiest.utilisation:
        caption += f" The busiest link, {name_end(busiest.ap, topology)}'s, is offered "
        caption += f"{busiest.utilisation:.0%} of its rate."
    if busiest.utilisation and busiest.carried_bps is not None:
        offered = si(busiest.offered_bps, "bit/s")
        carried = si(busiest.carried_bps, "bit/s")
        caption += f" Of {offered} offered, it carries {carried}."
    return caption
