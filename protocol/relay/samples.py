"""Raw samples on a link, where each AP of the subtree has N rows, in the order of `nodes`.

A transformed row that has no bits is left out, and stands as zeros once it is unpacked.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from protocol import messages as wire
from protocol.payloads import Array, Payloads, StreamAllocation
from protocol.relay.batches import Request
from protocol.relay.rows import Rows
from protocol.samples.tensor import Tensor


def unpacked(
    payloads: Payloads, message: wire.BatchMessage, allocation: StreamAllocation
) -> tuple[StreamAllocation, Array]:
    """Return whose samples a message holds, and those (B, APs, N, τ), with any pilots first."""
    present = allocation.only(message.speaks_for)
    shapes = payloads.sample_shapes(type(message), message.blocks, present)
    rows = len(present.rows) * payloads.antennas
    parts = []
    for name, (format, shape, widths) in sorted(shapes.items()):
        part = message.unpack(name, format, shape, widths)
        if widths is not None and len(widths) < rows:
            sent = part
            part = np.zeros((message.blocks, rows, shape[-1]), sent.dtype)
            part[:, _sent_rows(payloads, present)] = sent
        columns = payloads.tau_p if _is_pilots(type(message), name) else shape[-1]
        parts.append(part.reshape(message.blocks, len(present.rows), payloads.antennas, columns))
    return present, parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _is_pilots(kind: type[wire.Message], name: str) -> bool:
    return name == "pilots" or kind is wire.PilotSamples


def _sent_rows(payloads: Payloads, allocation: StreamAllocation) -> Array | slice:
    widths = payloads.row_widths(allocation)
    return slice(None) if widths is None or widths.all() else np.flatnonzero(widths)


def received_rows(
    payloads: Payloads, message: wire.BatchMessage, allocation: StreamAllocation
) -> dict[str, Rows]:
    """Check a message's samples by unpacking them, and return each array field's rows."""
    present = allocation.only(message.speaks_for)
    shapes = payloads.sample_shapes(type(message), message.blocks, present)
    return {
        name: Rows(
            message.unpack(name, format, shape, widths), format, packed=getattr(message, name)
        )
        for name, (format, shape, widths) in sorted(shapes.items())
    }


def rows_to_send(
    payloads: Payloads, kind: type[wire.Message], values: Array, allocation: StreamAllocation
) -> dict[str, Rows]:
    """Return each array field's rows for samples (B, rows, τ), with any pilots first."""
    fields = {}
    for name, (format, shape, widths) in payloads.sample_shapes(
        kind, len(values), allocation
    ).items():
        if _is_pilots(kind, name):
            # So few samples are not Gaussian, and the estimates rely on their gain.
            pilots = values[..., : payloads.tau_p].reshape(shape)
            fields[name] = Rows(pilots, format, unit_gain=payloads.pilot_format is not None)
        else:
            data = values[:, _sent_rows(payloads, allocation), values.shape[-1] - shape[-1] :]
            fields[name] = Rows(data, format, widths)
    return dict(sorted(fields.items()))


def handed_down(
    samples: Rows, aps: Sequence[int], children: Mapping[int, StreamAllocation]
) -> Iterator[Request]:
    """Yield each child's share of the samples of these APs."""
    places = {ap: place for place, ap in enumerate(aps)}
    rows = np.arange(samples.count).reshape(max(len(aps), 1), -1)
    for child, allocation in children.items():
        if theirs := tuple(ap for ap in allocation.rows if ap in places):
            share = samples.select(rows[[places[ap] for ap in theirs]].ravel())
            yield request_for(child, share, theirs)


def request_for(child: int, samples: Tensor, aps: Sequence[int]) -> Request:
    """Return the `dl_samples` that takes these APs' samples to a child."""
    nodes = None if list(aps) == [child] else tuple(aps)
    return child, wire.DownlinkSamples, {"samples": samples, "nodes": nodes}
