"""What the meter and the capture take of a message that a fault damages."""

import numpy as np
import pytest

from protocol import messages as wire
from protocol.codec import encode
from protocol.emulator import WireFault
from protocol.samples.tensor import Tensor
from protocol.tap import Tap
from protocol.transport.operating_system import OperatingSystem

BATCH = {"ap": 1, "session": 7, "epoch": 2, "batch": 5, "first_block": 0, "blocks": 1}
ANSWER = wire.SoftEstimates(**BATCH, symbols=Tensor.pack(np.ones((1, 2, 3)), "complex64"))


def on_the_wire(frames):
    return sum(len(frame) + (2 if len(frame) < 256 else 9) for frame in frames)


@pytest.mark.parametrize(
    "how", ["garbage", "truncate", "oversize", "version", "epoch", "shape", "nan"]
)
def test_the_capture_has_what_the_parent_reads_and_the_meter_what_the_child_sent(how):
    records = []
    sent = list(map(bytes, encode(ANSWER)))
    tap = Tap(OperatingSystem(), curve=False, is_link=lambda _: True, is_open=lambda _: True)
    tap.recorder = lambda _, *record: records.append(record)
    tap.faults.add(WireFault(action="corrupt", message="soft_estimates", how=how))
    [(_, read, _)] = tap.inbound(b"peer", sent)
    assert read != sent
    assert records == [("ap_to_cpu", read, on_the_wire(read), "fault: corrupt")]
    assert list(tap.meter.take()) == [
        (1, "soft_estimates", "ap_to_cpu", 5, 1, 2 * 3 * 8, on_the_wire(sent))
    ]
