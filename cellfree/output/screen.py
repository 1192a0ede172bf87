"""A result as one screen of text."""

import io
import statistics
from collections.abc import Iterator, Mapping

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from cellfree.output import topology as words
from cellfree.output.ageing import ageing_line
from cellfree.output.power import energy_line, power_lines
from cellfree.output.wording import SIMULATED, counted, si, updates_note, variables_read
from deploy.result import Load, Performance, ResultData
from protocol.links.outcomes import LinkReport

_MOST_ROWS = 12
_WIDTH = 90


def as_text(shown: RenderableType, width: int = _WIDTH) -> str:
    """Return a screen without colour."""
    text = io.StringIO()
    Console(file=text, width=width, force_jupyter=False, color_system=None).print(shown)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def screen(result: ResultData) -> RenderableType:
    """Return measured beside predicted SE, the fronthaul load, and any warnings."""
    return Group(*_parts(result))


def warning_line(warning: str) -> Text:
    return Text.assemble(("Warning: ", "bold yellow"), warning)


def _parts(result: ResultData) -> Iterator[RenderableType]:
    if result.unplanned_loss:
        yield Text(f"Unplanned loss: {result.unplanned_loss}\n", "bold red")
    yield Text(_headline(result), "bold")
    for file, lines in variables_read(result).items():
        yield Text("\n  ".join([f"Read from {file}:", *lines]))
    if note := updates_note(result):
        yield Text(note)
    if result.partial:
        yield Text(f"Partial result: {result.stop_reason}", "bold red")
    yield from _efficiency_tables(result)
    lines = [line for name in result.directions() for line in power_lines(result, name)]
    lines += filter(None, (energy_line(result, name) for name in result.directions()))
    lines += filter(None, (ageing_line(result, name) for name in result.directions()))
    if lines:
        yield Text("\n".join(lines) + "\n")
    if result.network.replayed_samples:
        yield Text(
            "Predicted SE treats the channels as Gaussian. A run replays the file's "
            f"{result.network.replayed_samples} samples, which need not be, so they can differ.\n"
        )
    if len(result.epochs) > 1:
        yield _epoch_table(result)
    if loads := result.fronthaul.loads():
        yield _load_table(loads, result.fronthaul.links, words.sent_ahead(result))
    yield from map(Text, _footer(result))
    yield from map(warning_line, result.warnings)


def _headline(result: ResultData) -> str:
    network = result.scenario["network"]
    processing = result.scenario["processing"]
    scheme, estimator = (processing[key].rpartition(":")[2] for key in ("scheme", "estimator"))
    asleep = f" ({len(network['asleep'])} asleep)" if network.get("asleep") else ""
    radio = (
        f"{counted(network['aps'], 'AP')}{asleep} × {counted(network['antennas'], 'antenna')}, "
        f"{counted(network['ues'], 'UE')}; {scheme} with the {estimator} estimator;"
    )
    shape = "" if words.topology_of(result).is_star else f"{words.shape_name(result)}; "
    fronthaul = shape + words.format_name(result)
    return (" " if len(radio + fronthaul) < _WIDTH else "\n").join([radio, fronthaul])


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(Text(heading), justify="right" if index else "left", overflow="fold")
    return table


def _spaced(table: Table) -> RenderableType:
    return Group(table, Text())


def _mean(values: list[float] | None) -> str:
    return "-" if values is None else f"{statistics.fmean(values):.3f}"


def _efficiency_cells(values: list[float], errors: list[float] | None = None) -> list[str]:
    """Each UE's, and then the mean and the worst."""
    margins = [f" ± {error:.3f}" for error in errors] if errors else [""] * len(values)
    cells = [f"{se:.3f}{margin}" for se, margin in zip(values, margins, strict=True)]
    return [*cells, _mean(values) + " " * len(margins[0]), cells[values.index(min(values))]]


def _efficiency_tables(result: ResultData) -> Iterator[RenderableType]:
    parts = result.directions()
    ues = range(len(result.network.pilots))
    if not any(part.se_constellation for part in parts.values()):
        yield _efficiency_table(parts, ues)
        return
    # With the columns of QAM, two directions do not fit side by side.
    for name, part in parts.items():
        yield _efficiency_table({name: part}, ues)
    modulation = result.scenario["run"]["modulation"]
    yield Text(
        f"The constellation's SE is what {modulation} can carry. The others need Gaussian "
        "symbols.\n"
    )


def _efficiency_table(parts: Mapping[str, Performance], ues: range) -> RenderableType:
    columns: dict[str, list[str]] = {}
    for name, part in parts.items():
        columns[f"{name}\npredicted"] = _efficiency_cells(part.se_predicted)
        if part.se_measured is not None:
            columns[f"{name}\nmeasured"] = _efficiency_cells(part.se_measured, part.se_error)
        if part.se_ergodic is not None:
            columns[f"{name}\nergodic"] = _efficiency_cells(part.se_ergodic)
        if part.se_constellation is not None:
            columns[f"{name}\nconstellation"] = _efficiency_cells(part.se_constellation)
        if part.ber is not None:
            known = [ber for ber in part.ber if ber is not None]
            rates = [*part.ber, statistics.fmean(known), max(known)]
            columns[f"{name}\nBER"] = ["-" if ber is None else f"{ber:.1e}" for ber in rates]
    table = _table("SE in\nbit/s/Hz", *columns)
    for ue in ues[:_MOST_ROWS]:
        table.add_row(f"UE {ue}", *(cells[ue] for cells in columns.values()))
    if len(ues) > _MOST_ROWS:
        table.add_row(f"{len(ues) - _MOST_ROWS} more")
    table.add_row("mean", *(cells[-2] for cells in columns.values()), style="bold")
    table.add_row("worst", *(cells[-1] for cells in columns.values()))
    return _spaced(table)


def _epoch_table(result: ResultData) -> RenderableType:
    kinds = ("predicted", "measured") if result.command == "run" else ("predicted",)
    names = list(result.directions())
    topology = words.topology_of(result)
    nodes = ["APs", "hubs"] if topology.nodes > topology.aps else ["APs"]
    table = _table(
        "Epoch", "from\nblock", *nodes, *(f"{n}\n{kind}" for n in names for kind in kinds)
    )
    shown = result.epochs[: _MOST_ROWS // 2]
    for epoch in shown:
        parts: list[Performance | None] = [getattr(epoch, name) for name in names]
        means = (_mean(getattr(part, f"se_{kind}", None)) for part in parts for kind in kinds)
        counts = [len(epoch.aps), words.hubs_in(epoch.parents, topology.aps)][: len(nodes)]
        table.add_row(*map(str, [epoch.epoch, epoch.first_block, *counts]), *means)
    if len(result.epochs) > len(shown):
        table.add_row(f"{len(result.epochs) - len(shown)} more")
    return _spaced(table)


def _load_table(
    loads: dict[str, Load], links: dict[str, list[LinkReport]], ahead: str
) -> RenderableType:
    columns = [_load_cells(load, links.get(name, []), ahead) for name, load in loads.items()]
    table = _table("Fronthaul load", *loads)
    above: list[str] = []
    for label in columns[0]:
        row = [cells[label] for cells in columns]
        if any(row) and not (
            "peak" in label and row == above
        ):  # A steady load has no peak to show.
            table.add_row(label, *(cell or "-" for cell in row))
        above = row
    return _spaced(table)


def _load_cells(load: Load, links: list[LinkReport], ahead: str) -> dict[str, str]:
    """A modelled link may carry less than it is offered. Empty cells do not apply."""

    def rate(value: float | None) -> str:
        return "" if value is None else si(value, "bit/s")

    carried = [link.carried_bps for link in links if link.carried_bps is not None]
    offered = " offered" if links else ""
    cost = load.bits_per_user_bit
    share = f"{load.both_ways_bps / load.raw_samples_bps:.2f}×"
    if load.pilots:
        share += " both ways"
    counted = load.predicted_payload_bytes_per_block
    analytic = "none" if counted is None else si(counted, "B")
    return {
        "payload a block (analytic count)": f"{si(load.payload_bytes_per_block, 'B')} ({analytic})",
        f"payload{offered}, all links": rate(load.payload_bps),
        "with headers": rate(load.wire_bps),
        "payload carried, all links": rate(sum(carried) if carried else None),
        f"payload{offered} at the CPU": rate(load.cpu_bps),
        f"busiest link, mean{offered}": rate(load.busiest_link_bps),
        f"busiest link, peak{offered}": rate(max(r.peak_payload_bps for r in load.per_ap)),
        "busiest link, mean carried": rate(max(carried, default=None)),
        f"{ahead}{offered}, going up": rate(load.pilots.payload_bps if load.pilots else None),
        "raw samples (payload ÷ this)": f"{rate(load.raw_samples_bps)} ({share})",
        "raw over O-RAN 7.2": f"{rate(load.oran_bps)} ({load.oran_bits} bits)",
        "bits a delivered user bit": "-" if cost is None else f"{cost:,.1f}",
    }


def _setup_line(result: ResultData) -> str:
    line = f"Set-up: {si(result.fronthaul.setup.payload_bytes, 'B')} of reports and equalizers"
    loads = result.fronthaul.loads().values()
    if loads and len(result.epochs) > 1:
        load = max(loads, key=lambda load: load.setup_bps)
        blocks = load.setup_over_blocks or result.scenario["run"]["blocks"]
        rate = f"{si(load.setup_bps, 'bit/s')} over these {counted(blocks, 'block')}"
        return f"{line} in {len(result.epochs)} epochs, or {rate}."
    after = max((load.setup_amortised_blocks or 0 for load in loads), default=0)
    if not after:
        return f"{line}."
    return f"{line}, under 1% of the load after {counted(after, 'block')}."


def _footer(result: ResultData) -> Iterator[str]:
    yield from filter(None, [words.cable_line(result), words.widths_line(result)])
    counted_on = "links" if words.topology_of(result).is_star else "paths"
    for name, reports in result.fronthaul.links.items():
        on_time, late, lost = (
            sum(getattr(r, k) for r in reports) for k in ("on_time", "late", "lost")
        )
        worst = max((r.latency_p99_s for r in reports if r.latency_p99_s is not None), default=None)
        busiest = max((r.utilisation for r in reports if r.utilisation is not None), default=None)
        yield (
            f"{words.flow_name(name, result).capitalize()} {counted_on}: {on_time} on time, {late} "
            f"late, {lost} lost; worst p99 latency {si(worst, 's')}"
            + ("." if busiest is None else f", utilisation {busiest:.0%}.")
        )
    yield _setup_line(result)
    speeds = [
        f"{part.blocks} {name} blocks at {part.blocks_per_second:,.0f}/s"
        for name, part in result.directions().items()
        if part.blocks_per_second
    ]
    startup = [f"start-up {si(result.timing.startup_s, 's')}"] if result.timing.startup_s else []
    yield ", ".join([f"Design {si(result.timing.design_s, 's')}", *startup, *speeds]) + "."
    if result.backend == "simulated":
        yield SIMULATED
