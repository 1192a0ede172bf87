"""The widths and the transform that a node takes from an `equalizer`, and those that it refuses."""

from dataclasses import replace

import numpy as np
import pytest

from apnode.config import NodeLinks, read_transform
from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.payloads import Payloads
from protocol.samples.tensor import Tensor

STREAMS = Payloads("complex64", "adaptive", 0, ues=3, antennas=2, tau_p=3, tau_u=5, tau_d=5)
RAW = replace(STREAMS, uplink="adaptive", downlink="bfp9", has_transform=True)
TRANSFORM = Tensor.pack(np.eye(2), "complex128")


def equalizer(**fields):
    usual = {"ap": 1, "session": 1, "epoch": 1, "ues": (0, 2)}
    return wire.EqualizerUpdate(**usual | fields, scales=Tensor.pack(np.ones(2), "float64"))


def child(rows, **widths):
    return ({"ap": 4, "session": 1, "endpoint": "tcp://127.0.0.1:1", "rows": rows, **widths},)


def transform_of(update, payloads=RAW):
    links = NodeLinks.of(update, payloads, carries="samples", mixes=False)
    return read_transform(update, payloads, links)


def childs_downlink(widths, *, mixes):
    update = equalizer(downlink_widths=(4, 6), children=child((0, 2), downlink_widths=widths))
    link = NodeLinks.of(update, STREAMS, carries="streams", mixes=mixes).children["downlink"][4]
    return link.rows, link.widths


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"widths": (4,)}, "bad_value: .*2 widths for each row"),
        ({"widths": ()}, "bad_value: .*2 widths for each row"),
        ({"transform": None}, "malformed: .*transform"),
        ({"transform": Tensor.pack(np.full((2, 2), np.nan), "complex128")}, "not_finite"),
        ({"transform": Tensor.pack(np.eye(3), "complex128")}, "wrong_shape"),
        (
            {"rows": (1, 4), "widths": (4, 0, 5, 2), "children": child((4,), widths=(5, 0))},
            "bad_value: .*child 4 has other uplink widths",
        ),
    ],
)
def test_a_bad_equalizer_for_raw_samples_is_refused(fields, reason):
    with pytest.raises(ProtocolError, match=reason):
        transform_of(equalizer(**{"widths": (4, 0), "transform": TRANSFORM} | fields))


def test_an_ap_that_sends_no_samples_needs_no_transform():
    assert transform_of(equalizer(widths=(0, 0))) is None
    assert transform_of(equalizer(ues=()), replace(RAW, uplink="bfp9")) is None


def test_only_a_relay_that_mixes_can_give_a_child_other_downlink_widths():
    assert childs_downlink((0, 6), mixes=False) == ((2,), (6,))
    assert childs_downlink((3, 6), mixes=True) == ((0, 2), (3, 6))
    with pytest.raises(ProtocolError, match=r"bad_value: .*child 4 has other downlink widths"):
        childs_downlink((3, 6), mixes=False)
    with pytest.raises(ProtocolError, match=r"bad_value: .*downlink_widths: .* a width for each"):
        childs_downlink((6,), mixes=True)
