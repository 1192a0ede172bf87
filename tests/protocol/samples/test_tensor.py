"""Adaptive arrays on the wire, and rows that are selected or joined while packed."""

from contextlib import closing

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import messages as wire
from protocol.capture import CaptureWriter, read_capture
from protocol.codec import encode
from protocol.errors import ProtocolError
from protocol.samples.codecs import payload_bytes
from protocol.samples.tensor import Tensor
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error")

BATCH = {"ap": 1, "session": 2, "epoch": 3, "batch": 4, "first_block": 5, "blocks": 1}
EXAMPLE = np.array([[[3 - 1j, -3 + 2j, -1j]] * 2])
FORMATS = ["adaptive", "scaled1", "scaled9", "bfp5", "complex64", "complex128", "uint6"]
quick = settings(max_examples=80)
row_widths = st.lists(st.integers(1, 10), max_size=5)


def samples(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]


def frames_of(format, widths=(3, 1)):
    return encode(wire.SoftEstimates(**BATCH, symbols=Tensor.pack(EXAMPLE, format, widths)))


def contents(tensor):
    return tensor.format, tensor.shape, tensor.widths, bytes(tensor.data)


def test_the_documented_example():
    page = (ROOT / "docs" / "reference" / "sample-formats.md").read_text(encoding="utf-8")
    header, data = frames_of("adaptive", np.array([3, 1]))
    descriptor = str(msgpack.unpackb(header)["symbols"]).replace("'", '"')
    assert f"`{descriptor}`" in page and f"`{data.hex(' ')}`" in page


@pytest.mark.slow
@quick
@given(st.integers(0, 3), row_widths, st.integers(0, 9))
def test_an_adaptive_array_is_its_scaled_rows(blocks, widths, count):
    values = samples(blocks, len(widths), count)
    sent = wire.SoftEstimates(**BATCH, symbols=Tensor.pack(values, "adaptive", widths))
    frames = [bytes(frame) for frame in encode(sent)]
    rows = {
        at: Tensor.pack(values[at], f"scaled{widths[at[1]]}")
        for at in np.ndindex(blocks, len(widths))
    }
    assert frames[1] == b"".join(row.data for row in rows.values())
    assert len(frames[1]) == payload_bytes("adaptive", values.shape, widths)
    decoded = wire.decode(frames).unpack("symbols", "adaptive", values.shape, widths)
    assert (decoded.shape, decoded.dtype) == (values.shape, np.complex64)
    for at, row in rows.items():
        np.testing.assert_array_equal(decoded[at], row.unpack(row.format, row.shape))


@pytest.mark.slow
@quick
@given(st.data(), st.sampled_from(FORMATS), st.integers(0, 3), row_widths, st.integers(0, 9))
def test_selecting_and_joining_equal_packing_anew(data, format, blocks, widths, count):
    values = samples(blocks, len(widths), count)
    widths = np.array(widths, int)
    if format == "uint6":
        values = abs(10 * values).astype(int)
    whole = Tensor.pack(values, format, widths)
    every = np.arange(len(widths))
    choices = st.slices(len(widths)) | st.permutations(every).map(lambda rows: np.array(rows, int))
    selections = data.draw(st.lists(choices, min_size=1, max_size=3))
    joined = Tensor.join_rows([whole.select_rows(rows) for rows in selections])
    rows = np.concatenate([every[rows] for rows in selections])
    assert contents(joined) == contents(Tensor.pack(values[:, rows], format, widths[rows]))


def test_only_like_arrays_are_joined():
    tensor = Tensor.pack(EXAMPLE, "scaled1")
    assert Tensor.join_rows([tensor]) is tensor
    for other in Tensor.pack(EXAMPLE, "bfp1"), Tensor.pack(EXAMPLE[..., :2], "scaled1"):
        with pytest.raises(ProtocolError, match="wrong_shape"):
            Tensor.join_rows([tensor, other])


def test_other_formats_ignore_widths_and_do_not_send_them():
    frames = frames_of("scaled3")
    assert list(msgpack.unpackb(frames[0])["symbols"]) == ["format", "shape", "frame"]
    wire.decode(frames).symbols.require("scaled3", EXAMPLE.shape, [9])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        *(
            ({"widths": w}, "malformed")
            for w in (None, [3], [3, 0], [3, 11], [3, 1.0], [3, True], 3)
        ),
        ({"format": "scaled2"}, "malformed"),
        ({"shape": [2, 2]}, "malformed"),
        ({"shape": [3]}, "malformed"),
        ({"widths": [3, 2]}, "truncated"),
        ({"widths": [1, 1]}, "oversized"),
    ],
)
def test_bad_widths_are_refused_on_decoding(change, reason):
    header, data = frames_of("adaptive")
    fields = msgpack.unpackb(header)
    fields["symbols"] |= change
    with pytest.raises(ProtocolError, match=f"{reason}: .*soft_estimates.symbols"):
        wire.decode([msgpack.packb(fields), data])


def test_unexpected_widths_are_a_wrong_shape():
    with pytest.raises(ProtocolError, match=r"wrong_shape: .*symbols: got widths \(3, 1\)"):
        wire.decode(frames_of("adaptive")).unpack("symbols", "adaptive", EXAMPLE.shape, [1, 3])


@pytest.mark.parametrize("widths", [None, [3], [3, 1, 1], [3, 0], [3, 11], [3, -1]])
def test_bad_widths_are_refused_on_packing(widths):
    with pytest.raises(ValueError, match=r"width|bits"):
        Tensor.pack(EXAMPLE, "adaptive", widths)


@pytest.mark.parametrize("format", ["adaptive", "scaled3"])
def test_captured_arrays_are_decoded(format, tmp_path):
    with closing(CaptureWriter(tmp_path / "run.cap", payloads=True)) as writer:
        writer.write(0.0, "ap_to_cpu", frames_of(format), 0)
    (record,) = read_capture(tmp_path / "run.cap")
    expected = [3.044 - 0.609j, -3.044 + 1.826j, 0.609 - 0.609j]
    np.testing.assert_allclose(record.arrays()["symbols"][0, 0], expected, atol=1e-3)
