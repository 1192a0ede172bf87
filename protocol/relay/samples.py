"""Raw samples on a link, where each AP of the subtree has N rows, in the order of `nodes`."""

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
    parts = [message.unpack(name, *shapes[name]) for name in sorted(shapes)]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
    shape = len(values), len(present.rows), payloads.antennas, values.shape[-1]
    return present, values.reshape(shape)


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
    first = 0
    for name, (format, shape, widths) in sorted(
        payloads.sample_shapes(kind, len(values), allocation).items()
    ):
        fields[name] = Rows(values[..., first : first + shape[-1]], format, widths)
        first += shape[-1]
    return fields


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
