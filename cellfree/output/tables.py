"""CSV tables that a spreadsheet opens as they were meant."""

import csv
import io
import math
import numbers
import statistics
from collections.abc import Callable, Iterable, Sequence

from cellfree.output.topology import hubs_in, topology_of
from deploy.result import Performance, Rates, ResultData
from protocol.links.outcomes import LinkReport

_FORMULA_STARTS = ("=", "+", "-", "@")

_UE = ("se_predicted", "se_measured", "se_error", "ber")
_MORE_OF_A_UE = ("se_ergodic", "power_w", "se_constellation")
_AP_POWER = ("ap_power_w", "ap_power_measured_w", "ap_power_error_w", "wait_s")
_BLOCKS = ("blocks", "blocks_complete", "blocks_partial", "blocks_lost", "blocks_per_second")
_RATES = tuple(Rates.model_fields)
_TOTALS = (
    *("payload_bytes_per_block", "predicted_payload_bytes_per_block", "bits_per_user_bit"),
    *("setup_bps", "setup_amortised_blocks", "raw_samples_bps"),
    *("oran_bps", "oran_bits", "oran_resource_blocks", "cpu_bps", "busiest_link_bps"),
)
_ENERGY = ("consumed_w", "bits_per_joule")
_TRAFFIC = ("ap", "type", "direction", "count", "payload_bytes", "wire_bytes")
_LINK = tuple(LinkReport.model_fields)


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Return a table as UTF-8, with the byte-order mark without which Excel garbles accents.

    Numbers keep every digit. None, NaN and infinities are empty cells. Text that a spreadsheet
    would run as a formula gets a leading apostrophe.
    """
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    # A file name that is not valid UTF-8 reaches us as lone surrogates.
    return text.getvalue().encode("utf-8-sig", errors="backslashreplace")


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return repr(float(value)) if math.isfinite(value) else ""
    text = str(value)
    could_run = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if could_run else text


def _row(part: Performance, names: Sequence[str], index: int) -> list[object]:
    return [values[index] if (values := getattr(part, name)) else None for name in names]


def _pick(part: object, names: Sequence[str]) -> list[object]:
    return [getattr(part, name, None) for name in names]


def _summary(result: ResultData) -> bytes:
    rows = (
        [
            name,
            result.partial,
            *(statistics.fmean(se) if se else None for se in (part.se_predicted, part.se_measured)),
            *_pick(part, _BLOCKS),
            *_pick(getattr(result.fronthaul, name), _RATES + _TOTALS),
            result.network.cable_m,
            *(min(se) if se else None for se in (part.se_predicted, part.se_measured)),
            statistics.fmean(part.se_constellation) if part.se_constellation else None,
            *_pick(getattr(result.fronthaul, name), ["setup_over_blocks"]),
            result.backend,
            *_pick(part, _ENERGY),
            part.se_bound,
        ]
        for name, part in result.directions().items()
    )
    means = "mean_se_predicted", "mean_se_measured"
    worst = "worst_se_predicted", "worst_se_measured"
    last = "cable_m", *worst, "mean_se_constellation", "setup_over_blocks", "backend", *_ENERGY
    header = ["direction", "partial", *means, *_BLOCKS, *_RATES, *_TOTALS, *last, "se_bound"]
    return csv_bytes(header, rows)


def _efficiency(result: ResultData) -> bytes:
    names = (*_UE, *_MORE_OF_A_UE)
    ues = range(len(result.network.pilots))
    parts = result.directions().items()
    rows = ([name, ue, *_row(part, names, ue)] for name, part in parts for ue in ues)
    return csv_bytes(["direction", "ue", *names], rows)


def _epochs(result: ResultData) -> bytes:
    aps = len(result.network.serving)
    rows = (
        [
            *(e.epoch, e.first_block, len(e.aps), name, part.blocks, ue),
            *(*_row(part, _UE, ue), hubs_in(e.parents, aps), *_row(part, _MORE_OF_A_UE, ue)),
        ]
        for e in result.epochs
        for name in result.directions()
        if (part := getattr(e, name))
        for ue in range(len(result.network.pilots))
    )
    header = ["epoch", "first_block", "ap_count", "direction", "blocks", "ue", *_UE, "hub_count"]
    return csv_bytes([*header, *_MORE_OF_A_UE], rows)


def _ap_power(result: ResultData) -> bytes:
    part = result.downlink or Performance(se_predicted=[])
    rows = ([ap, *_row(part, _AP_POWER, ap)] for ap in range(len(part.ap_power_w or ())))
    return csv_bytes(["ap", *_AP_POWER], rows)


def _load(result: ResultData) -> bytes:
    flows = result.fronthaul.flows().items()
    topology = topology_of(result)
    rows = (
        [name, ap, *_pick(r, _RATES), topology.parents[ap], ap >= topology.aps]
        for name, flow in flows
        for ap, r in enumerate(flow.per_ap)
    )
    return csv_bytes(["direction", "ap", *_RATES, "parent", "is_hub"], rows)


def _load_over_time(result: ResultData) -> bytes:
    block_s = result.network.block_s
    rows = (
        [
            name,
            ap,
            stretch.first_block,
            stretch.blocks,
            stretch.first_block * block_s,
            stretch.end_block * block_s,
            stretch.payload_bytes[ap],
            stretch.bps(stretch.payload_bytes[ap], block_s),
            stretch.is_averaged,
        ]
        for name, flow in result.fronthaul.flows().items()
        for ap in range(len(flow.per_ap))
        for stretch in flow.over_time or ()
    )
    when = "first_block", "blocks", "start_s", "end_s"
    load = "payload_bytes", "payload_bps", "is_averaged"
    return csv_bytes(["direction", "ap", *when, *load], rows)


def _messages(result: ResultData) -> bytes:
    return csv_bytes(_TRAFFIC, (_pick(row, _TRAFFIC) for row in result.fronthaul.by_ap))


def _links(result: ResultData) -> bytes:
    links = result.fronthaul.links.items()
    rows = ([name, *_pick(link, _LINK)] for name, of_each_ap in links for link in of_each_ap)
    return csv_bytes(["direction", *_LINK], rows)


TABLES: dict[str, Callable[[ResultData], bytes]] = {
    "summary.csv": _summary,
    "se.csv": _efficiency,
    "epochs.csv": _epochs,
    "load.csv": _load,
    "load_over_time.csv": _load_over_time,
    "messages.csv": _messages,
    "links.csv": _links,
    "ap_power.csv": _ap_power,
}
"""A result's tables, by file name. Each has the same columns for every result."""
