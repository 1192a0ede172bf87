"""Records as lines of text or as JSON, one by one or added up."""

import json
import math
from collections.abc import Iterator
from typing import Any

from cellfree.output.inspection.selection import KINDS, Selection, blocks_of, kind_of, whole_field
from cellfree.output.units import si
from protocol.capture import Record
from protocol.printable import printable

_ROW = "{:>6} {:>10} {:<9} {:>4} {:<14} {:>5} {:<11} {:>9} {:>9}  {}"
_TOTALS_ROW = "{:<14} {:<9} {:>9} {:>15} {:>15}"
_IN_COLUMNS = {"v", "ap", "session", "epoch", "block", "first_block", "blocks"}
_DEEPEST = 8


def block_span(record: Record) -> str:
    """Return "20-29", "7" or nothing."""
    blocks = blocks_of(record)
    if not blocks:
        return ""
    return str(blocks[0]) if blocks[0] == blocks[-1] else f"{blocks[0]}-{blocks[-1]}"


def list_lines(selection: Selection) -> Iterator[str]:
    """Yield a heading and a line for each record, in flat memory."""
    headings = "#", "time_s", "direction", "ap", "type", "epoch", "blocks", "payload", "wire"
    yield _ROW.format(*headings, "details")
    for record in selection:
        epoch = whole_field(record, "epoch")
        yield _ROW.format(
            record.index,
            f"{selection.elapsed_s(record):.6f}",
            record.direction,
            "?" if record.ap is None else record.ap,
            kind_of(record),
            "" if epoch is None else epoch,
            block_span(record),
            record.payload_bytes,
            record.wire_bytes,
            _details(record),
        ).rstrip()


def _details(record: Record) -> str:
    hidden = _IN_COLUMNS | ({"type"} if kind_of(record) == record.type else set())
    fields = (
        printable(f"{name}={_brief(value)}", 60)
        for name, value in _strict(record.header).items()
        if name not in hidden
    )
    note = [f"[{printable(record.note, 60)}]"] if record.note else []
    return printable(" ".join([*note, *fields]), 240)


def _brief(value: Any) -> str:
    if isinstance(value, dict) and isinstance(value.get("shape"), list):
        return f"{value.get('format')}[{'x'.join(map(str, value['shape']))}]"
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def list_json(selection: Selection) -> Iterator[str]:
    """Yield the lines of one JSON object, with a line for each record, in flat memory."""
    yield _opening(selection) + '"messages": ['
    for record in selection:
        fields = {name: value for name, value in vars(record).items() if name != "frames"}
        yield ("  " if selection.shown == 1 else ", ") + json.dumps(_strict(fields))
    yield f'], "ending": "{selection.ending()}"}}'


def _opening(selection: Selection) -> str:
    capture = selection.capture
    return f'{{"version": {capture.version}, "has_payloads": {json.dumps(capture.has_payloads)}, '


def _strict(value: Any, depth: int = 0) -> Any:
    """Return a value that JSON can hold. What only msgpack can becomes text."""
    if isinstance(value, dict | list | tuple) and depth > _DEEPEST:
        return "..."
    if isinstance(value, dict):
        return {str(_strict(key)): _strict(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item, depth + 1) for item in value]
    if isinstance(value, bytes):
        return f"0x{value.hex()}"
    if isinstance(value, float) and math.isfinite(value):
        return value
    return value if value is None or isinstance(value, str | int) else str(value)


def summary(selection: Selection) -> dict[str, Any]:
    """Add up the records by type and direction, as the meter does for result.json."""
    totals: dict[tuple[str, str], dict[str, int]] = {}
    aps, epochs = set(), set()
    first_s = last_s = 0.0
    withheld = 0
    for record in selection:
        last_s = record.time_s
        first_s = last_s if selection.shown == 1 else first_s
        aps.add(record.ap)
        epochs.add(whole_field(record, "epoch"))
        if not record.wire_bytes:  # A fault kept it from the socket.
            withheld += 1
            continue
        sizes = {"count": 1, "payload_bytes": record.payload_bytes, "wire_bytes": record.wire_bytes}
        sums = totals.setdefault((kind_of(record), record.direction), dict.fromkeys(sizes, 0))
        for name, size in sizes.items():
            sums[name] += size
    return {
        "version": selection.capture.version,
        "has_payloads": selection.capture.has_payloads,
        "duration_s": last_s - first_s if math.isfinite(last_s - first_s) else None,
        "aps": sorted(ap for ap in aps if ap is not None),
        "epochs": sorted(epoch for epoch in epochs if epoch is not None),
        "withheld": withheld,
        "totals": [
            {"type": kind, "direction": direction, **totals[kind, direction]}
            for kind, direction in sorted(totals, key=lambda key: (KINDS.index(key[0]), key[1]))
        ],
        "ending": selection.ending(),
    }


def summary_lines(selection: Selection) -> Iterator[str]:
    """Yield the summary as a table."""
    facts = summary(selection)
    holds = "whole messages" if facts["has_payloads"] else "headers only"
    yield (
        f"Capture of {holds}. Messages: {selection.shown:,}. APs: {len(facts['aps'])}. "
        f"Epochs: {len(facts['epochs'])}. Wall time: {si(facts['duration_s'], 's')}."
    )
    sizes = "count", "payload_bytes", "wire_bytes"
    everything = {name: sum(row[name] for row in facts["totals"]) for name in sizes}
    yield _TOTALS_ROW.format("type", "direction", *sizes)
    for row in [*facts["totals"], {"type": "all", "direction": "", **everything}]:
        yield _TOTALS_ROW.format(row["type"], row["direction"], *(f"{row[n]:,}" for n in sizes))
    if facts["withheld"]:
        yield f"Not counted, because a fault kept them from the socket: {facts['withheld']:,}."
