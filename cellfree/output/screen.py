"""A result as one screen of text."""

import io
import statistics
from collections.abc import Iterator

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from cellfree.output.units import counted, si
from cellfree.output.variables import variables_read
from deploy.result import Load, Performance, ResultData
from protocol.links.outcomes import LinkReport

_MOST_ROWS = 12


def as_text(result: ResultData) -> str:
    """Return the screen without colour."""
    text = io.StringIO()
    Console(file=text, width=88, force_jupyter=False, color_system=None).print(screen(result))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def screen(result: ResultData) -> RenderableType:
    """Return measured beside predicted SE, the fronthaul load, and any warnings."""
    return Group(*_parts(result))


def _parts(result: ResultData) -> Iterator[RenderableType]:
    if result.unplanned_loss:
        yield Text(f"Unplanned loss: {result.unplanned_loss}\n", "bold red")
    yield Text(_headline(result), "bold")
    for file, lines in variables_read(result).items():
        yield Text("\n  ".join([f"Read from {file}:", *lines]))
    if result.partial:
        yield Text(f"Partial result: {result.stop_reason}", "bold red")
    yield _efficiency_table(result)
    if result.network.replayed_samples:
        yield Text(
            "Predicted SE treats the channels as Gaussian. A run replays the file's "
            f"{result.network.replayed_samples} samples, which need not be, so they can differ.\n"
        )
    if len(result.epochs) > 1:
        yield _epoch_table(result)
    if loads := result.fronthaul.loads():
        yield _load_table(loads, result.fronthaul.links)
    yield from map(Text, _footer(result))
    for warning in result.warnings:
        yield Text.assemble(("Warning: ", "bold yellow"), warning)


def _headline(result: ResultData) -> str:
    network, processing = result.scenario["network"], result.scenario["processing"]
    scheme, estimator = (processing[key].rpartition(":")[2] for key in ("scheme", "estimator"))
    return (
        f"{counted(network['aps'], 'AP')} × {counted(network['antennas'], 'antenna')}, "
        f"{counted(network['ues'], 'UE')}; {scheme} with the {estimator} estimator; "
        f"{result.scenario['fronthaul']['format']}"
    )


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(Text(heading), justify="right" if index else "left", overflow="fold")
    return table


def _spaced(table: Table) -> RenderableType:
    return Group(table, Text())


def _mean(values: list[float] | None) -> str:
    return "-" if values is None else f"{statistics.fmean(values):.3f}"


def _efficiency_table(result: ResultData) -> RenderableType:
    ues = range(result.scenario["network"]["ues"])
    columns: dict[str, list[str]] = {}
    for name, part in result.directions().items():
        predicted = [f"{value:.3f}" for value in part.se_predicted]
        columns[f"{name}\npredicted"] = [*predicted, _mean(part.se_predicted)]
        if part.se_measured is not None:
            errors = [f" ± {e:.3f}" for e in part.se_error] if part.se_error else [""] * len(ues)
            cells = [f"{se:.3f}{error}" for se, error in zip(part.se_measured, errors, strict=True)]
            columns[f"{name}\nmeasured"] = [*cells, _mean(part.se_measured) + " " * len(errors[0])]
        if part.ber is not None:
            known = [ber for ber in part.ber if ber is not None]
            rates = [*part.ber, statistics.fmean(known)]
            columns[f"{name}\nBER"] = ["-" if ber is None else f"{ber:.1e}" for ber in rates]
    table = _table("SE in\nbit/s/Hz", *columns)
    for ue in ues[:_MOST_ROWS]:
        table.add_row(f"UE {ue}", *(cells[ue] for cells in columns.values()))
    if len(ues) > _MOST_ROWS:
        table.add_row(f"{len(ues) - _MOST_ROWS} more")
    table.add_row("mean", *(cells[-1] for cells in columns.values()), style="bold")
    return _spaced(table)


def _epoch_table(result: ResultData) -> RenderableType:
    kinds = ("predicted", "measured") if result.command == "run" else ("predicted",)
    names = list(result.directions())
    table = _table(
        "Epoch", "from\nblock", "APs", *(f"{n}\n{kind}" for n in names for kind in kinds)
    )
    shown = result.epochs[: _MOST_ROWS // 2]
    for epoch in shown:
        parts: list[Performance | None] = [getattr(epoch, name) for name in names]
        means = (_mean(getattr(part, f"se_{kind}", None)) for part in parts for kind in kinds)
        table.add_row(str(epoch.epoch), str(epoch.first_block), str(len(epoch.aps)), *means)
    if len(result.epochs) > len(shown):
        table.add_row(f"{len(result.epochs) - len(shown)} more")
    return _spaced(table)


def _load_table(loads: dict[str, Load], links: dict[str, list[LinkReport]]) -> RenderableType:
    columns = [_load_cells(load, links.get(name, [])) for name, load in loads.items()]
    table = _table("Fronthaul load", *loads)
    for label in columns[0]:
        if any(cells[label] for cells in columns):
            table.add_row(label, *(cells[label] or "-" for cells in columns))
    return _spaced(table)


def _load_cells(load: Load, links: list[LinkReport]) -> dict[str, str]:
    """A modelled link may carry less than it is offered. Empty cells do not apply."""

    def rate(value: float | None) -> str:
        return "" if value is None else si(value, "bit/s")

    carried = [link.carried_bps for link in links if link.carried_bps is not None]
    offered, cost = " offered" * bool(links), load.bits_per_user_bit
    share = f"{load.both_ways_bps / load.raw_samples_bps:.2f}×" + " with pilots" * bool(load.pilots)
    sizes = load.payload_bytes_per_block, load.predicted_payload_bytes_per_block
    return {
        "payload a block (analytic count)": f"{si(sizes[0], 'B')} ({si(sizes[1], 'B')})",
        f"payload{offered}, all APs": rate(load.payload_bps),
        "with headers": rate(load.wire_bps),
        "payload carried, all APs": rate(sum(carried) if carried else None),
        f"busiest AP, peak{offered}": rate(max(ap.peak_payload_bps for ap in load.per_ap)),
        "busiest AP, mean carried": rate(max(carried, default=None)),
        f"pilots{offered}, APs to the CPU": rate(load.pilots.payload_bps if load.pilots else None),
        "raw samples (payload ÷ this)": f"{rate(load.raw_samples_bps)} ({share})",
        f"raw over O-RAN 7.2 at {load.oran_bits} bits": rate(load.oran_bps),
        "bits a delivered user bit": "-" if cost is None else f"{cost:,.1f}",
    }


def _setup_line(result: ResultData) -> str:
    line = f"Set-up: {si(result.fronthaul.setup.payload_bytes, 'B')} of reports and equalizers"
    loads = result.fronthaul.loads().values()
    if loads and len(result.epochs) > 1:
        rate = si(max(load.setup_bps for load in loads), "bit/s")
        return f"{line} in {len(result.epochs)} epochs, or {rate} over the run."
    after = max((load.setup_amortised_blocks or 0 for load in loads), default=0)
    return (
        f"{line}, under 1% of the load after {after} block{'s' * (after > 1)}."
        if after
        else f"{line}."
    )


def _footer(result: ResultData) -> Iterator[str]:
    for name, reports in result.fronthaul.links.items():
        on_time, late, lost = (
            sum(getattr(r, k) for r in reports) for k in ("on_time", "late", "lost")
        )
        worst = max((r.latency_p99_s for r in reports if r.latency_p99_s is not None), default=None)
        busiest = max((r.utilisation for r in reports if r.utilisation is not None), default=None)
        yield (
            f"{name.replace('_', ' ').capitalize()} links: {on_time} on time, {late} "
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
