"""What a link's real format makes of the streams in trial blocks."""

import numpy as np

from radio.arrays import ComplexArray
from radio.design.result import Design
from radio.phy.frame import Direction


def over_the_link(
    design: Design, direction: Direction, row: int, streams: ComplexArray, *, is_mixed: bool = False
) -> ComplexArray:
    """Return all UEs' streams (B, K, τ) as they arrive. Those that are not sent are zero."""
    formats = design.inputs.real_formats
    link = design.link_payload[direction]
    sent = link.sent[row]
    widths = None if link.widths is None else link.widths[row, sent]
    arrived = np.zeros(streams.shape, formats.dtype)
    arrived[:, sent] = formats.rows(direction, streams[:, sent], widths, is_mixed=is_mixed)
    return arrived
