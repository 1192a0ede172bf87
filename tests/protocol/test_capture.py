"""Capture files: their layout, a stored sample of version 1, and every way of being cut short."""

import json
import struct
import zlib
from collections import Counter
from contextlib import closing
from itertools import takewhile

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.capture import CaptureError, CaptureWriter, Record, read_capture
from tests.support import FORMATS

SAMPLE = FORMATS / "capture-v1.cap"
"""Recorded in the run that wrote result-v1/."""

HELLO = {"v": 1, "type": "hello", "ap": 3}
ESTIMATES = {
    "v": 1,
    "type": "soft_estimates",
    "ap": 3,
    "epoch": 1,
    "values": {"format": "complex64", "shape": [1, 1, 2], "frame": 1},
}
VALUES = np.array([[[1 + 2j, 3 - 4j]]], "<c8")
MESSAGES = [
    (1700000000.0, "ap_to_cpu", [msgpack.packb(HELLO)], 21, ""),
    (1700000000.25, "ap_to_cpu", [msgpack.packb(ESTIMATES), VALUES], 108, "dropped by a fault"),
    (1700000000.5, "cpu_to_ap", [b"\xc1 garbage", b""], 13, ""),
]


def write(path, messages, payloads=True):
    with closing(CaptureWriter(path, payloads=payloads)) as writer:
        for message in messages:
            writer.write(*message)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.cap"


@pytest.fixture
def tiny(tmp_path):
    return write(tmp_path / "tiny.cap", MESSAGES)


def record_ends(path):
    """Walk a file as the module's docstring describes it."""
    data = path.read_bytes()
    ends = [12]
    while ends[-1] < len(data):
        ends.append(ends[-1] + 16 + struct.unpack_from("<Q", data, ends[-1])[0])
    return ends[1:]


def test_the_version_1_sample_holds_what_the_meter_of_its_run_counted():
    capture = read_capture(SAMPLE)
    counted = Counter()
    # The result was saved before the CPU said farewell.
    for record in takewhile(lambda record: record.type != "shutdown", list(capture)):
        counted[record.type, "count"] += 1
        counted[record.type, "payload_bytes"] += sum(map(len, record.frames[1:]))
        counted[record.type, "wire_bytes"] += record.wire_bytes
    assert (capture.version, capture.has_payloads, capture.truncated) == (1, True, False)
    metered = json.loads((FORMATS / "result-v1" / "result.json").read_text())["fronthaul"]
    assert counted == {
        (kind, key): totals[key]
        for kind, totals in metered["messages"].items()
        for key in ("count", "payload_bytes", "wire_bytes")
    }


@pytest.mark.parametrize(("given", "parent"), [(0, 0), (7, 7), ("7", None), (True, None)])
def test_a_record_names_the_parent_that_its_header_gives(path, given, parent):
    headers = [ESTIMATES | {"parent": given}, ESTIMATES]
    write(path, [(0.0, "ap_to_cpu", [msgpack.packb(header)], 9, "") for header in headers])
    assert [record.parent for record in read_capture(path)] == [parent, None]


def test_arrays_are_decoded():
    first = {record.type: record for record in reversed(list(read_capture(SAMPLE)))}
    assert first["hello"].arrays() == {}
    symbols = first["soft_estimates"].arrays()["symbols"]
    assert symbols.shape == (4, 2, 7) and symbols.flags.writeable
    assert symbols.astype("<c8").tobytes() == first["soft_estimates"].frames[1]
    labels = first["dl_symbols"].arrays()["symbols"]
    assert labels.shape == (4, 2, 7) and set(labels.ravel()) == {0, 1, 2, 3}
    covariance = first["statistics"].arrays()["covariance"]
    assert np.array_equal(covariance, covariance.conj().swapaxes(1, 2)) and covariance.imag.any()
    assert (np.linalg.eigvalsh(covariance) > 0).all()


def equalizer(format, shape, data):
    header = {"v": 1, "type": "equalizer", "ap": 0, "session": 1, "epoch": 1, "ues": []}
    header["scales"] = {"format": format, "shape": shape, "frame": 1}
    return 0, "cpu_to_ap", [msgpack.packb(header), data], 0


def test_an_ap_that_serves_nobody_has_empty_arrays(path):
    (record,) = read_capture(write(path, [equalizer("float64", [0], b"")]))
    assert record.arrays()["scales"].shape == (0,)


@pytest.mark.parametrize(
    ("message", "payloads", "words"),
    [
        (equalizer("float64", [1], bytes(8)), False, "--capture-payloads"),
        (equalizer("float64", [2], bytes(8)), True, "record 0 .*truncated"),
        (equalizer("float64", [1], struct.pack("<d", np.nan)), True, "not_finite"),
        (equalizer("hermitian", [1, 2], bytes(16)), True, "wrong_shape"),
        (equalizer("hermitian", [0, 2**30, 2**30], b""), True, "wrong_shape"),
        (MESSAGES[2], True, "malformed"),
    ],
)
def test_arrays_that_cannot_be_had_say_why(path, message, payloads, words):
    (record,) = read_capture(write(path, [message], payloads))
    with pytest.raises(CaptureError, match=words):
        record.arrays()


def test_every_field_of_a_record_comes_back(tiny):
    capture = read_capture(tiny)
    hello, estimates, garbage = capture
    assert (capture.version, capture.has_payloads, capture.truncated) == (1, True, False)
    header = msgpack.packb(ESTIMATES)
    assert estimates == Record(
        index=1,
        time_s=1700000000.25,
        direction="ap_to_cpu",
        type="soft_estimates",
        ap=3,
        header=ESTIMATES,
        frame_bytes=(len(header), 16),
        payload_bytes=16,
        wire_bytes=108,
        note="dropped by a fault",
        frames=(header, struct.pack("<4f", 1, 2, 3, -4)),
    )
    assert (hello.type, hello.payload_bytes) == ("hello", 0)
    assert (garbage.type, garbage.ap, garbage.header) == (None, None, {})


def test_the_writer_follows_the_documented_layout(path):
    write(path, [(2.5, "cpu_to_ap", [b"\x80", b"abc"], 8, "é")], payloads=False)
    body = struct.pack("<dBQIIQQ", 2.5, 1, 8, 2, 2, 1, 3) + b"\xc3\xa9\x80"
    prefix = struct.pack("<QI", len(body), zlib.crc32(body))
    prefix += struct.pack("<I", zlib.crc32(prefix))
    assert path.read_bytes() == bytes.fromhex("894346434150 0d0a 0100 0000") + prefix + body


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(
            st.floats(allow_nan=False),
            st.sampled_from(["ap_to_cpu", "cpu_to_ap"]),
            st.lists(st.binary(max_size=20), max_size=3),
            st.integers(0, 2**40),
            st.text(max_size=8),
        ),
        max_size=4,
    ),
    st.booleans(),
)
def test_any_messages_come_back(tmp_path_factory, messages, payloads):
    capture = read_capture(write(tmp_path_factory.mktemp("any") / "run.cap", messages, payloads))
    for record, (time_s, direction, frames, wire_bytes, note) in zip(
        capture, messages, strict=True
    ):
        assert (record.time_s, record.direction) == (time_s, direction)
        assert (record.wire_bytes, record.note) == (wire_bytes, note)
        assert record.frame_bytes == tuple(map(len, frames))
        assert record.frames == (tuple(frames) if payloads else None)
    assert not capture.truncated


@pytest.mark.parametrize("header", [[1], {1: 2}, {b"ap": 1}, {"type": 5, "ap": True}])
def test_an_odd_header_has_no_type_and_no_ap(path, header):
    (record,) = read_capture(write(path, [(0, "ap_to_cpu", [msgpack.packb(header)], 0)]))
    assert (record.type, record.ap) == (None, None)


def test_empty_and_strided_arrays_are_stored(path):
    frames = [b"", np.zeros((0, 3)), np.arange(6, dtype=np.uint8)[::2]]
    (record,) = read_capture(write(path, [(0, "ap_to_cpu", frames, 0)]))
    assert record.frames == (b"", b"", b"\0\2\4")


def test_a_file_cut_at_any_byte_opens_and_can_be_continued(path, tiny):
    data = tiny.read_bytes()
    ends = record_ends(tiny)
    records = list(read_capture(tiny))
    for cut in range(len(data) + 1):
        path.unlink(missing_ok=True)
        path.write_bytes(data[:cut])
        whole = sum(end <= cut for end in ends)
        capture = read_capture(path)
        assert list(capture) == records[:whole]
        assert capture.truncated == (cut not in [12, *ends])
        assert write(path, MESSAGES[whole:]).read_bytes() == data


def test_flushed_records_can_be_read_while_the_writer_is_open(path):
    with closing(CaptureWriter(path, payloads=False)) as writer:
        capture = read_capture(path)
        for count, message in enumerate(MESSAGES, 1):
            writer.write(*message)
            writer.flush()
            assert len(list(capture)) == count


def test_any_damaged_byte_is_reported_after_the_records_before_it(path, tiny):
    first, second, _ = record_ends(tiny)
    for offset in range(first, second):
        data = bytearray(tiny.read_bytes())
        data[offset] ^= 0x40
        path.unlink(missing_ok=True)
        path.write_bytes(data)
        records = iter(read_capture(path))
        assert next(records).type == "hello"
        with pytest.raises(CaptureError, match=f"damaged .* byte {first}"):
            next(records)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"{}", "not a cellfree capture"),
        (b"seed = 1\n[network]\naps = 4\n", "not a cellfree capture"),
        (b"\x89CFCAP\r\n\2\0\0\0", "version 2.*upgrade"),
    ],
)
def test_another_file_is_refused_and_left_alone(path, content, message):
    path.write_bytes(content)
    with pytest.raises(CaptureError, match=message):
        read_capture(path)
    with pytest.raises(CaptureError, match=message):
        CaptureWriter(path, payloads=False)
    assert path.read_bytes() == content


def test_a_capture_is_continued_only_in_its_own_mode(path):
    with pytest.raises(CaptureError, match="holds whole messages"):
        CaptureWriter(write(path, MESSAGES), payloads=False)


def test_a_failed_write_is_raised_and_leaves_earlier_records_whole(path, tiny):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with closing(CaptureWriter(write(path, MESSAGES), payloads=True)) as writer:
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
        try:
            with pytest.raises(OSError, match="too large"):
                writer.write(0, "ap_to_cpu", [b"", bytes(2**20)], 0)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        with pytest.raises(OSError, match="too large"):
            writer.write(*MESSAGES[0])
    capture = read_capture(path)
    assert list(capture) == list(read_capture(tiny))
    assert capture.truncated
