"""Whatever bytes arrive, the decoder returns a message or raises the protocol's own error."""

from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import messages as wire
from protocol.codec import MAX_FRAMES, MAX_MESSAGE_BYTES, encode
from protocol.errors import ProtocolError
from protocol.samples.tensor import Tensor

SYMBOLS = np.arange(24).reshape(2, 3, 4) * (1 + 2j)
BATCH = {"ap": 1, "session": 2, "epoch": 3, "batch": 4, "first_block": 5, "blocks": 2}
VALID = [
    wire.Hello(ap=1, session=2),
    wire.SoftEstimates(**BATCH, symbols=Tensor.pack(SYMBOLS, "complex64")),
    wire.SoftEstimates(**BATCH, symbols=Tensor.pack(SYMBOLS, "bfp9")),
    wire.DownlinkSymbols(**BATCH, symbols=Tensor.pack(np.ones((2, 3, 4), np.uint8), "uint6")),
    wire.EqualizerUpdate(
        ap=1, session=2, epoch=3, ues=(0, 2), scales=Tensor.pack(np.ones(2), "float64")
    ),
]
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.integers(0, 4)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=5)
    | st.sampled_from([*wire.MESSAGE_TYPES, "hermitian", "float64", "bfp1", "uint2"]),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.sampled_from(["format", "shape", "frame", "data"]), inner)
    ),
    max_leaves=8,
)


def decode_and_unpack(frames):
    with suppress(ProtocolError):
        message = wire.decode(frames)
        for value in vars(message).values():
            if isinstance(value, Tensor):
                value.unpack("complex64", (2, 3, 4))
        return message
    return None


def assert_rejected_or_sound(frames):
    message = decode_and_unpack(frames)
    if message is not None:
        again = [bytes(frame) for frame in encode(message)]
        assert [bytes(frame) for frame in encode(wire.decode(again))] == again


@settings(max_examples=500)
@given(st.lists(st.binary(max_size=60), max_size=3))
def test_arbitrary_bytes(frames):
    assert_rejected_or_sound(frames)


@pytest.mark.slow
@settings(max_examples=1000)
@given(st.sampled_from(VALID), st.data())
def test_mutated_bytes(message, data):
    frames = [bytearray(frame) for frame in encode(message)]
    for _ in range(data.draw(st.integers(1, 3))):
        frame = frames[data.draw(st.integers(0, len(frames) - 1))]
        at = data.draw(st.integers(0, len(frame)))
        frame[at : at + data.draw(st.integers(0, 2))] = data.draw(st.binary(max_size=2))
    assert_rejected_or_sound([bytes(frame) for frame in frames])


@pytest.mark.slow
@settings(max_examples=1000)
@given(st.sampled_from(VALID), st.data())
def test_mutated_fields(message, data):
    first, *arrays = encode(message)
    header = msgpack.unpackb(first)
    table = data.draw(st.sampled_from([header, *(v for v in header.values() if type(v) is dict)]))
    table[data.draw(st.sampled_from([*table, "data", "other"]))] = data.draw(VALUES)
    assert_rejected_or_sound([msgpack.packb(header), *arrays])


def changed(**fields):
    first, *arrays = encode(VALID[1])
    return [msgpack.packb(msgpack.unpackb(first) | fields), *arrays]


@pytest.mark.parametrize(
    ("frames", "reason"),
    [
        ([], "truncated"),
        ([b"\x91" * 5000], "malformed"),
        ([b"\xdd\xff\xff\xff\xff"], "malformed"),
        (changed()[:1], "truncated"),
        (changed() + [b""] * MAX_FRAMES, "oversized"),
        (changed(v=2), "wrong_version"),
        (changed(v=True), "malformed"),
        (changed(type="os.system"), "unknown_type"),
        (changed(blocks=0), "malformed"),
        (changed(symbols={"format": "complex64", "shape": [2**30] * 4, "frame": 1}), "truncated"),
        (changed(symbols={"format": "complex64", "shape": [1], "data": bytes(8)}), "malformed"),
    ],
)
def test_each_fault_has_its_reason(frames, reason):
    with pytest.raises(ProtocolError) as caught:
        wire.decode(frames)
    assert caught.value.reason == reason


def test_a_message_over_the_limit_is_refused_before_it_is_read():
    with pytest.raises(ProtocolError, match="oversized"):
        wire.decode([b"\xc1", bytes(MAX_MESSAGE_BYTES)])


def test_a_field_of_a_later_version_is_ignored():
    message = wire.decode(changed(colour="red"))
    np.testing.assert_array_equal(message.symbols.unpack("complex64", (2, 3, 4)), SYMBOLS)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf * 1j, 1e35])
def test_a_sample_that_could_spoil_the_sum_is_refused(bad):
    values = SYMBOLS.copy()
    values[1, 2, 3] = bad
    with pytest.raises(ProtocolError, match="not_finite"):
        Tensor.pack(values, "complex64").unpack("complex64", values.shape)


@given(st.integers(1, 6), st.integers(0, 2**32))
def test_a_hermitian_matrix_travels_as_n_squared_reals(size, seed):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(2, size, size)) + 1j * rng.normal(size=(2, size, size))
    matrices = half + half.conj().swapaxes(1, 2)
    tensor = Tensor.pack(matrices, "hermitian")
    assert len(tensor.data) == 2 * size**2 * 8
    np.testing.assert_array_equal(tensor.unpack("hermitian", matrices.shape), matrices)
