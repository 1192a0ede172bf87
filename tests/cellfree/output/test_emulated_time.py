"""`cellfree inspect --pcap --emulated-time`, as tshark reads it."""

from collections import defaultdict
from contextlib import closing
from decimal import Decimal

import msgpack
import pytest

from cellfree import InputError, read_capture
from protocol.capture import CaptureWriter
from tests.support import FORMATS, contents

SAMPLE = FORMATS / "capture-v1.cap"


def test_in_emulated_time_each_message_stands_at_its_block(relayed, export, dissect):
    assert "blocks of 10 µs" in export(relayed / "run.cap", "--emulated-time", relayed).stdout
    rows = dissect(["type", "record", "first_block", "epoch"], ["frame.time_epoch"])
    records = [record.index for record in read_capture(relayed / "run.cap")]
    assert sorted(int(*row["record"]) for row in rows) == records
    blocks = [Decimal(*row["frame.time_epoch"]) / Decimal("10e-6") for row in rows]
    assert blocks == sorted(blocks)
    control = defaultdict(set)
    for row, block in zip(rows, blocks, strict=True):
        if row["first_block"]:
            assert block == int(*row["first_block"])
        else:
            control[*row["type"], *row["epoch"]].add(block)
    # The hub is killed at block 20 of 40.
    assert control["hello",] == control["equalizer", "1"] == {0}
    assert control["equalizer", "2"] == control["equalizer_ack", "2"] == {20}
    assert control["shutdown",] == {40}


def test_emulated_time_ignores_the_filters_and_keeps_nanoseconds(relayed, export, dissect):
    export(relayed / "run.cap", "--emulated-time", "0.33e-6", "--type", "equalizer", "--ap", 3)
    rows = dissect([], ["frame.time_epoch"])
    assert [Decimal(*row["frame.time_epoch"]) for row in rows] == [0, Decimal("6.6e-6")]


def test_an_answer_for_blocks_never_ordered_does_not_move_emulated_time(tmp_path, export, dissect):
    hello = {"v": 1, "type": "hello", "ap": 1, "session": 7}
    grant = hello | {"type": "ul_grant", "epoch": 1, "batch": 0, "first_block": 8, "blocks": 4}
    answers = [grant | {"type": "dl_ack", "first_block": first} for first in (2**52, -5, "x", 8)]
    with closing(CaptureWriter(tmp_path / "wild.cap", payloads=True)) as writer:
        writer.write(1.0, "cpu_to_ap", [msgpack.packb(grant)], 80)
        for header in *answers, "no map", hello:
            writer.write(1.0, "ap_to_cpu", [msgpack.packb(header)], 80)
    export(tmp_path / "wild.cap", "--emulated-time", 1)
    rows = dissect(["record"], ["frame.time_epoch"])
    times = [(int(*row["record"]), float(*row["frame.time_epoch"])) for row in rows]
    assert times == [(0, 8), (4, 8), (1, 12), (2, 12), (3, 12), (5, 12), (6, 12)]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("0", "must last from"),
        ("-1e-5", "must last from"),
        ("inf", "must last from"),
        ("nan", "neither a result nor a number"),
        ("10us", "neither a result nor a number"),
        ("", "neither a result nor a number"),
        (SAMPLE, "capture-v1.cap"),
        ("5", "both a number and a path"),
    ],
)
def test_a_bad_length_of_a_block_is_refused(export, tmp_path, monkeypatch, source, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "5").touch()
    with pytest.raises(InputError, match=words):
        export(SAMPLE, "--emulated-time", source)
    assert list(contents(tmp_path)) == ["5"]


def test_emulated_time_needs_a_file_for_wireshark(command):
    with pytest.raises(InputError, match="Add --pcap"):
        command("inspect", SAMPLE, "--emulated-time", 1e-5)
