"""`cellfree inspect`, on the stored capture and on captures of a peer that sends anything."""

import json
import os
import re
import subprocess
from contextlib import closing
from xml.etree import ElementTree

import msgpack
import pytest

from cellfree import InputError
from protocol.capture import CaptureWriter
from tests.support import CELLFREE, FORMATS, cellfree

SAMPLE = FORMATS / "capture-v1.cap"
VIEWS = [[], ["--json"], ["--summary"], ["--summary", "--json"], ["--diagram"]]
FAREWELLS = "shutdown", "goodbye"  # They follow the saving of the result.
SVG = "{http://www.w3.org/2000/svg}"


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def record(path, headers, *, note="", wire_bytes=50, time_s=0.0):
    with closing(CaptureWriter(path, payloads=False)) as writer:
        for header in headers:
            frame = header if isinstance(header, bytes) else msgpack.packb(header)
            writer.write(time_s, "ap_to_cpu", [frame], wire_bytes, note)
    return path


def hellos(count):
    return ({"v": 1, "type": "hello", "ap": ap} for ap in range(count))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "count"),
    [
        ("", 62),
        ("--type hello", 3),
        ("--type hello --type welcome --ap 0 --ap 2", 4),
        ("--type soft_estimates --ap 2", 2),  # It is killed before the third batch.
        ("--epoch 2", 12),  # Two APs, each with an equalizer, a grant, symbols, and three answers.
        ("--epoch 2 --direction cpu_to_ap", 6),
        ("--block 7", 12),
        ("--block 8", 8),
        ("--block 0 --type statistics", 3),
        ("--type equalizer --limit 4", 4),
        ("--block 12", 0),
    ],
)
def test_filters_choose_the_same_messages_in_every_view(command, flags, count):
    def shown(*view):
        return command("inspect", SAMPLE, *flags.split(), *view).stdout

    listed = strict(shown("--json"))
    assert len(listed["messages"]) == count
    assert listed["ending"] == ("limit" if "--limit" in flags else "end")
    indices = [int(line.split()[0]) for line in shown().splitlines()[1:]]
    assert indices == [message["index"] for message in listed["messages"]]
    assert len(shown("--diagram").splitlines()) == 1 + count
    assert sum(row["count"] for row in strict(shown("--summary", "--json"))["totals"]) == count


def test_the_summary_equals_the_meter_of_the_same_run(command, keys):
    for ap in range(3):
        summary = strict(command("inspect", SAMPLE, "--summary", "--json", "--ap", ap).stdout)
        metered = [row for row in keys["fronthaul"]["by_ap"] if row["ap"] == ap]
        totals = sorted(summary["totals"], key=lambda row: (row["type"], row["direction"]))
        assert [row | {"ap": ap} for row in totals if row["type"] not in FAREWELLS] == metered
    payload = sum(row["payload_bytes"] for row in keys["fronthaul"]["by_ap"])
    assert command("inspect", SAMPLE, "--summary").stdout.split()[-2] == f"{payload:,}"


def test_a_message_that_a_fault_withheld_is_listed_but_not_counted(command, tmp_path):
    path = record(tmp_path / "a.cap", hellos(1), note="fault: drop", wire_bytes=0)
    summary = strict(command("inspect", path, "--summary", "--json").stdout)
    assert (summary["withheld"], summary["totals"]) == (1, [])
    assert "fault: drop" in command("inspect", path).stdout
    assert "fault: drop" in command("inspect", path, "--diagram").stdout


def test_arrows_run_between_the_right_lifelines(command, tmp_path):
    flags = "--type", "hello", "--type", "welcome"
    messages = strict(command("inspect", SAMPLE, *flags, "--json").stdout)["messages"]
    drawn = command("inspect", SAMPLE, *flags, "--diagram", "--svg", tmp_path / "a.svg")
    heading, *lines = drawn.stdout.splitlines()
    picture = ElementTree.parse(tmp_path / "a.svg")
    lifeline_xs = {text.text: float(text.get("x")) for text in picture.findall(f"{SVG}text")}
    shafts = picture.findall(f".//{SVG}path[@class='shaft']")
    for message, line, shaft in zip(messages, lines, shafts, strict=True):
        name = f"AP {message['ap']}"
        is_hello = message["type"] == "hello"
        arrow = re.search(r"\|<- hello -+\|" if is_hello else r"\|-- welcome -+>\|", line)
        assert arrow.span() == (heading.index("CPU") + 1, heading.index(name) + 2)
        ends = [float(x) for x in re.findall(r"[ML](\S+) ", shaft.get("d"))]
        expected = [lifeline_xs[name], lifeline_xs["CPU"]][:: 1 if is_hello else -1]
        assert ends == pytest.approx(expected, abs=0.1)


def test_many_aps_share_a_lifeline_and_a_long_diagram_stops_with_a_notice(command, tmp_path):
    done = command("inspect", record(tmp_path / "a.cap", hellos(400)), "--diagram")
    lines = done.stdout.splitlines()
    assert len(lines) == 201 and lines[-1].endswith("AP 199") and max(map(len, lines)) < 80
    assert "--limit" in done.stderr


@pytest.mark.parametrize("view", VIEWS)
def test_a_capture_cut_short_opens_up_to_the_cut(command, tmp_path, view):
    (tmp_path / "cut.cap").write_bytes(SAMPLE.read_bytes()[:-5])
    done = command("inspect", tmp_path / "cut.cap", *view)
    assert done.exit_code == 0 and "cut.cap is cut short" in done.stderr
    whole = command("inspect", SAMPLE, "--limit", 61, *view).stdout
    assert done.stdout == whole.replace('"limit"', '"cut"')


def test_damage_ends_the_json_properly_and_exits_with_2(tmp_path):
    (tmp_path / "bad.cap").write_bytes(SAMPLE.read_bytes()[:-1] + b"?")
    done = cellfree("inspect", tmp_path / "bad.cap", "--json")
    listed = strict(done.stdout)
    assert (done.returncode, len(listed["messages"]), listed["ending"]) == (2, 61, "damage")
    assert "bad.cap is damaged" in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize("view", VIEWS)
def test_a_peer_cannot_write_to_the_terminal_or_break_the_json(command, tmp_path, view):
    evil = "\x1b]0;title\x07\x9b2J\r\n\x7f\u202e</text><script>"
    headers = [
        {"ap": 1, "parent": 1, "children": [{"ap": evil}], "x": {"shape": [], "widths": evil}},
        {"type": evil, "ap": evil, "parent": evil, evil: evil, "epoch": evil, "block": [evil]},
        {"type": "refuse", "ap": 2**64 - 1, "detail": evil, "x": {"format": evil, "shape": [evil]}},
        {"a": float("nan"), "b": b"\xff", "c": msgpack.ExtType(1, b"\x1b"), "d": {b"k": 1e999}},
        {"first_block": -(2**63), "blocks": 2**64 - 1, "t": msgpack.Timestamp(1)},
        b"\x81\xa1x" + b"\x91" * 1000 + b"\x00",
        b"\xc1\x1b[2J",
    ]
    path = record(tmp_path / "a.cap", headers, note=evil, time_s=float("nan"))
    svg = ["--svg", tmp_path / "a.svg"] if view == ["--diagram"] else []
    shown = command("inspect", path, *view, *svg).stdout
    assert shown.replace("\n", "").isprintable()
    if view == ["--json"]:
        assert strict(shown)["messages"][2]["header"]["detail"] == evil
    elif "--json" in view:
        assert {row["type"] for row in strict(shown)["totals"]} == {"refuse", "invalid"}
    elif "--summary" not in view:
        assert shown.count("\n") == 1 + len(headers)
    if svg:
        assert ElementTree.parse(tmp_path / "a.svg").find(f".//{SVG}script") is None


@pytest.mark.parametrize("messages", [1, 5000])
def test_a_closed_pipe_ends_it_quietly(tmp_path, messages):
    reading, writing = os.pipe()
    os.close(reading)
    path = record(tmp_path / "a.cap", hellos(messages))
    with os.fdopen(writing) as pipe:
        done = subprocess.run([*CELLFREE, "inspect", path], stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["missing.cap"], r"missing\.cap: there is no such capture"),
        (["."], "is a folder"),
        ([FORMATS / "result-v1" / "result.json"], "not a cellfree capture.*--capture"),
        (["a.cap", "--type", "helo"], "'helo' is no message type. Use hello"),
        (["a.cap", "--diagram", "--json"], "Choose one"),
        (["a.cap", "--svg", "a.cap"], "exists.*--overwrite"),
        (["a.cap", "--svg", "a.cap", "--overwrite"], "Name another file"),
        (["a.cap", "--svg", ".", "--overwrite"], "Name another file"),
    ],
)
def test_bad_input_is_explained(command, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    before = record(tmp_path / "a.cap", hellos(1)).read_bytes()
    with pytest.raises(InputError, match=message):
        command("inspect", *words)
    assert (tmp_path / "a.cap").read_bytes() == before
