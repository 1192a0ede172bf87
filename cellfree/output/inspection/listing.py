"""Records as lines of text or as JSON, one by one or added up."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from cellfree.output.inspection.selection import KINDS, Selection, blocks_of, kind_of, whole_field
from cellfree.output.wording import si
from protocol.capture import Record
from protocol.wording import printable

_ROW = "{:>6} {:>10} {:<9} {:>4} {:>6} {:<16} {:>5} {:<11} {:>9} {:>9}  {}"
_TOTALS_ROW = "{:<16} {:<9} {:>9} {:>15} {:>15}"
_IN_COLUMNS = {"v", "ap", "parent", "session", "epoch", "block", "first_block", "blocks"}
_SIZES = "count", "payload_bytes", "wire_bytes"
_DEEPEST = 8
_MOST_PAIRS = 20


def block_span(record: Record) -> str:
    """Return "20-29", "7" or nothing."""
    blocks = blocks_of(record)
    if not blocks:
        return ""
    return str(blocks[0]) if blocks[0] == blocks[-1] else f"{blocks[0]}-{blocks[-1]}"


def list_lines(selection: Selection) -> Iterator[str]:
    """Yield a heading and a line for each record, in flat memory."""
    headings = "#", "time_s", "direction", "ap", "parent", "type", "epoch", "blocks"
    yield _ROW.format(*headings, "payload", "wire", "details")
    for record in selection:
        epoch = whole_field(record, "epoch")
        yield _ROW.format(
            record.index,
            f"{selection.elapsed_s(record):.6f}",
            record.direction,
            "?" if record.ap is None else record.ap,
            "CPU" if record.parent is None else record.parent,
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
        for name, value in as_strict_json(record.header).items()
        if name not in hidden
    )
    note = [f"[{printable(record.note, 60)}]"] if record.note else []
    return printable(" ".join([*note, *fields]), 240)


def _brief(value: Any) -> str:
    if isinstance(value, dict) and isinstance(value.get("shape"), list):
        widths = f"@{_brief(value['widths'])}" if "widths" in value else ""
        array = f"{value.get('format')}[{'x'.join(map(str, value['shape']))}]{widths}"
        return array + _span_of(value.get("lengths"))
    if isinstance(value, list):  # A relay's children, by their ids.
        value = [item.get("ap", item) if isinstance(item, dict) else item for item in value]
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def _span_of(lengths: Any) -> str:
    """The least and the most bytes of a `custom` array's blocks. All would not fit a line."""
    if not isinstance(lengths, list) or {type(length) for length in lengths} != {int}:
        return ""
    return f"@{min(lengths)}..{max(lengths)}B"


def list_json(selection: Selection) -> Iterator[str]:
    """Yield the lines of one JSON object, with a line for each record, in flat memory."""
    yield _opening(selection) + '"messages": ['
    for record in selection:
        fields = {name: value for name, value in vars(record).items() if name != "frames"}
        yield ("  " if selection.shown == 1 else ", ") + json.dumps(as_strict_json(fields))
    missing = json.dumps(_missing_links(selection))
    yield f'], "ending": "{selection.ending()}", "missing_links": {missing}}}'


def _missing_links(selection: Selection) -> list[dict[str, int]]:
    by_parent = selection.missing_links.by_parent()
    return [{"ap": ap, "parent": parent} for parent in by_parent for ap in by_parent[parent]]


def _opening(selection: Selection) -> str:
    capture = selection.capture
    return f'{{"version": {capture.version}, "has_payloads": {json.dumps(capture.has_payloads)}, '


def as_strict_json(value: Any, depth: int = 0) -> Any:
    """Return a value that JSON can hold. What only msgpack can becomes text."""
    if isinstance(value, dict | list | tuple) and depth > _DEEPEST:
        return "..."
    if isinstance(value, dict):
        return {
            str(as_strict_json(key)): as_strict_json(item, depth + 1) for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [as_strict_json(item, depth + 1) for item in value]
    if isinstance(value, bytes):
        return f"0x{value.hex()}"
    if isinstance(value, float) and math.isfinite(value):
        return value
    return value if value is None or isinstance(value, str | int) else str(value)


def summary(selection: Selection) -> dict[str, Any]:
    """Add up the records by type and direction, and by their two ends and direction."""
    totals: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    pairs: dict[tuple[int | None, int | None, str], Counter[str]] = defaultdict(Counter)
    nodes: set[int | None] = set()
    epochs = set()
    first_s = last_s = 0.0
    withheld = 0
    for record in selection:
        last_s = record.time_s
        first_s = last_s if selection.shown == 1 else first_s
        nodes |= {record.ap, record.parent}
        epochs.add(whole_field(record, "epoch"))
        if not record.wire_bytes:  # A fault kept it from the socket.
            withheld += 1
            continue
        sizes = {"count": 1, "payload_bytes": record.payload_bytes, "wire_bytes": record.wire_bytes}
        totals[kind_of(record), record.direction].update(sizes)
        pairs[record.ap, record.parent, record.direction].update(sizes)
    ids = sorted(node for node in nodes if node is not None)
    order = [*KINDS, *sorted(kind for kind, _ in totals)]
    return {
        "version": selection.capture.version,
        "has_payloads": selection.capture.has_payloads,
        "duration_s": last_s - first_s if math.isfinite(last_s - first_s) else None,
        "aps": [node for node in ids if not selection.is_hub(node)],
        "hubs": [node for node in ids if selection.is_hub(node)],
        "epochs": sorted(epoch for epoch in epochs if epoch is not None),
        "withheld": withheld,
        "totals": [
            {"type": kind, "direction": direction, **totals[kind, direction]}
            for kind, direction in sorted(totals, key=lambda key: (order.index(key[0]), key[1]))
        ],
        "pairs": [
            {"ap": ap, "parent": parent, "direction": direction, **pairs[ap, parent, direction]}
            for ap, parent, direction in sorted(pairs, key=lambda key: -pairs[key]["wire_bytes"])
        ],
        "ending": selection.ending(),
        "missing_links": _missing_links(selection),
    }


def summary_lines(selection: Selection) -> Iterator[str]:
    """Yield the summary as a table, and a second one if any message passed between two nodes."""
    facts = summary(selection)
    holds = "whole messages" if facts["has_payloads"] else "headers only"
    hubs = f"Hubs: {len(facts['hubs'])}. " if facts["hubs"] else ""
    clock = "Virtual time of a simulation" if selection.is_simulated else "Wall time"
    yield (
        f"Capture of {holds}. Messages: {selection.shown:,}. APs: {len(facts['aps'])}. {hubs}"
        f"Epochs: {len(facts['epochs'])}. {clock}: {si(facts['duration_s'], 's')}."
    )
    everything = {name: sum(row[name] for row in facts["totals"]) for name in _SIZES}
    yield _TOTALS_ROW.format("type", "direction", *_SIZES)
    for row in [*facts["totals"], {"type": "all", "direction": "", **everything}]:
        yield _TOTALS_ROW.format(row["type"], row["direction"], *(f"{row[n]:,}" for n in _SIZES))
    if facts["withheld"]:
        yield f"Not counted, because a fault kept them from the socket: {facts['withheld']:,}."
    if missing := facts["missing_links"]:
        yield f"Not counted, because their relays recorded nothing: {len(missing):,} of the links."
    if any(row["parent"] is not None for row in facts["pairs"]):
        yield from _pair_lines(facts["pairs"], selection)


def _pair_lines(pairs: list[dict[str, Any]], selection: Selection) -> Iterator[str]:
    yield ""
    yield _TOTALS_ROW.format("from", "to", *_SIZES)
    for row in pairs[:_MOST_PAIRS]:
        parent = "CPU" if row["parent"] is None else selection.name(row["parent"])
        ends = [selection.name(row["ap"]), parent][:: 1 if row["direction"] == "ap_to_cpu" else -1]
        yield _TOTALS_ROW.format(*ends, *(f"{row[name]:,}" for name in _SIZES))
    if len(pairs) > _MOST_PAIRS:
        yield f"These are the heaviest {_MOST_PAIRS} of {len(pairs):,}. --json gives all."
