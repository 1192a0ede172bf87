"""`cellfree inspect --pcap`, as tshark reads it."""

import json
import random
import re
import resource
import shutil
import tracemalloc
from collections import Counter, defaultdict
from contextlib import closing
from ipaddress import IPv6Address

import msgpack
import numpy as np
import pytest

from cellfree import InputError, read_capture
from protocol.capture import CaptureWriter
from protocol.meter import wire_bytes
from tests.support import FORMATS, cellfree, contents

SAMPLE = FORMATS / "capture-v1.cap"
TOTALS = ["type", "direction", "payload_bytes", "wire_bytes", "withheld"]
COLUMNS = ["_ws.col.Source", "_ws.col.Destination", "_ws.col.Info"]
HELLO = {"v": 1, "type": "hello", "ap": 1, "session": 7}
BATCH = HELLO | {"type": "soft_estimates", "epoch": 1, "batch": 0, "first_block": 0, "blocks": 1}


def array(count, format="complex64", frame=1):
    return {"format": format, "shape": [1, 1, count], "frame": frame}


def estimates(count):
    return [BATCH | {"symbols": array(count)}, np.arange(count, dtype="<c8").tobytes()]


def record(path, messages, *, payloads=True, note="", crossed=True, time_s=1.0):
    with closing(CaptureWriter(path, payloads=payloads)) as writer:
        for message in messages:
            frames = [part if isinstance(part, bytes) else msgpack.packb(part) for part in message]
            size = wire_bytes(frames, curve=False) * crossed
            writer.write(time_s, "ap_to_cpu", frames, size, note)
    return path


def assert_totals_equal_the_summary(rows, summary):
    totals = defaultdict(Counter)
    for row in rows:
        if not row["withheld"]:
            sizes = {name: int(*row[name]) for name in ("payload_bytes", "wire_bytes")}
            totals[*row["type"], *row["direction"]].update(count=1, **sizes)
    summary = json.loads(summary.stdout)
    assert totals == {(row.pop("type"), row.pop("direction")): row for row in summary["totals"]}
    assert sum(bool(row["withheld"]) for row in rows) == summary["withheld"]


def leaves(name, value):
    if isinstance(value, dict):
        return [leaf for key in value for leaf in leaves(f"{name}.{key}".lstrip("."), value[key])]
    if isinstance(value, list):
        return [leaf for item in value for leaf in leaves(name, item)]
    return [(name, value)]


def test_a_run_on_a_tree_shows_every_field_and_both_ends(command, export, dissect, relayed):
    capture = relayed / "run.cap"
    export(capture)
    messages = json.loads(command("inspect", capture, "--json").stdout)["messages"]
    names = {name for message in messages for name, _ in leaves("", message["header"])}
    assert {"ap", "epoch", "children.ap", "symbols.widths", "powers_w", "split"} <= names
    own = [*TOTALS, *names, "record", "other", "array", "payload"]
    rows = dissect(own, [*COLUMNS, "ipv6.src", "ipv6.dst", "frame.time_epoch"])
    assert_totals_equal_the_summary(rows, command("inspect", capture, "--summary", "--json"))
    frames = [message.frames for message in read_capture(capture)]
    ends = {node: (f"AP {node}", str(IPv6Address(f"fd00:1::{node}"))) for node in range(4)}
    ends |= {4: ("hub 4", "fd00:1::4"), None: ("CPU", "fd00::1")}
    for row, message in zip(rows, messages, strict=True):
        assert (row["record"], row["other"], row["invalid"]) == ([str(message["index"])], [], [])
        assert float(*row["frame.time_epoch"]) == pytest.approx(message["time_s"], abs=2e-6, rel=0)
        assert bytes.fromhex("".join(row["payload"])) == b"".join(frames[message["index"]][1:])
        way = [ends[message["ap"]], ends[message["parent"]]]
        assert way[:: 1 if message["direction"] == "ap_to_cpu" else -1] == [
            (*row["_ws.col.Source"], *row["ipv6.src"]),
            (*row["_ws.col.Destination"], *row["ipv6.dst"]),
        ]
        shown = {name: iter(row[name]) for name in names}
        for name, value in leaves("", message["header"]):
            text = next(shown[name])
            if isinstance(value, str):
                assert text == value
            else:
                number = json.loads(text.lower())
                assert number == (pytest.approx(value) if isinstance(value, float) else value)
        assert not any(list(rest) for rest in shown.values())
        if message["type"] == "soft_estimates":
            listed = re.search(r"symbols=adaptive\[\d+x\d+x\d+\]@\[.*?\]", *row["_ws.col.Info"])
            assert listed[0] in row["array"]


def test_the_fields_and_formats_of_the_codings_are_shown(command, export, dissect, tmp_path):
    child = {"ap": 4, "session": 1, "endpoint": "ipc://a", "rows": [0], "downlink_widths": [3]}
    equalizer = HELLO | {"type": "equalizer", "epoch": 1, "ues": [0], "children": [child]}
    equalizer |= {"downlink_widths": [5], "omits_covariance": True}
    equalizer |= {"scales": array(1, "float64"), "transform": array(1, "complex128", 2)}
    symbols = array(1, "companded") | {"widths": [4]}
    answer = BATCH | {"symbols": symbols, "covariance": array(1, "factor16", 2)}
    messages = [[equalizer, bytes(8), bytes(16)], [answer, bytes(5), bytes(2)]]
    export(path := record(tmp_path / "a.cap", messages))
    fields = ["downlink_widths", "children.downlink_widths", "transform.format"]
    first, second = dissect([*fields, "array", "other"], COLUMNS)
    assert [first[name] for name in fields] == [["5"], ["3"], ["complex128"]]
    assert first["other"] == first["invalid"] == second["invalid"] == []
    arrays = ["symbols=companded[1x1x1]@[4]", "covariance=factor16[1x1x1]"]
    assert second["array"] == arrays
    assert " ".join(arrays) in command("inspect", path).stdout


def test_wireshark_knows_the_links_and_the_names(export, tshark, relayed):
    export(relayed / "run.cap", "--epoch", 1, "--type", "soft_estimates")
    shown = tshark("-q", "-z", "conv,ipv6", "-z", "hosts")
    names = dict(re.findall(r"(?m)^(fd00\S+)\t(\S+)$", shown))
    links = {f"{names[a]} {names[b]}" for a, b in re.findall(r"(\S+) +<-> (\S+)", shown)}
    assert links == {"AP-0 hub-4", "AP-1 AP-0", "AP-2 hub-4", "AP-3 CPU", "hub-4 CPU"}


@pytest.mark.parametrize("payloads", [True, False])
def test_large_and_withheld_messages_add_up(command, export, dissect, tmp_path, payloads):
    # Every size around the largest plain IPv6 packet, then one of the default network's 3 MB.
    messages = [[*estimates(8150), bytes(more)] for more in range(130, 230)] + [estimates(382_080)]
    path = record(tmp_path / "a.cap", messages, payloads=payloads)
    record(path, [estimates(3)], payloads=payloads, note="fault: drop", crossed=False)
    export(path)
    rows = dissect([*TOTALS, "array", "frame_bytes"], ["frame.len", "frame.cap_len", "ipv6.plen"])
    assert_totals_equal_the_summary(rows, command("inspect", path, "--summary", "--json"))
    assert {"65535", "0"} <= {row["ipv6.plen"][0] for row in rows[:100]}
    for row in rows:
        assert 50 < int(*row["frame.len"]) - sum(map(int, row["frame_bytes"])) < 130
        assert not row["invalid"]
    *_, large, withheld = rows
    assert large["array"] == ["symbols=complex64[1x1x382080]"]
    assert (large["frame.cap_len"] == ["262144"]) == payloads
    assert (withheld["note"], withheld["wire_bytes"]) == (["fault: drop"], ["0"])


@pytest.mark.slow
@pytest.mark.parametrize("payloads", [True, False])
def test_invalid_messages_are_marked_with_the_reason(export, dissect, tmp_path, payloads):
    header, samples = estimates(2)
    not_a_number = np.full(2, np.nan, "<c8").tobytes()
    cases = [
        ("", [header, samples]),
        ("", [BATCH | {"symbols": array(2, "hermitian")}, samples]),
        ("", [BATCH | {"symbols": array(8, "factor16")}, samples]),
        ("not_finite: an array holds NaN" * payloads, [header, not_a_number]),
        ("truncated: soft_estimates.symbols has 15 bytes", [header, samples[1:]]),
        ("truncated: soft_estimates: frame 1 is missing", [header]),
        ("truncated: the header is cut short", [msgpack.packb(HELLO)[:-1]]),
        ("truncated: an empty delimiter", [b"", HELLO]),
        ("truncated: there is no header", []),
        ("oversized: too many", [HELLO, *[b""] * 100_000]),
        ("oversized: too many", [HELLO | {"x": "x" * 300_000}]),
        ("wrong_version: v is 2", [HELLO | {"v": 2}]),
        ("unknown_type: no message is called 'helo'", [HELLO | {"type": "helo"}]),
        ("malformed: the header is not a map", [[1, 2]]),
        ("malformed: hello.ap", [HELLO | {"ap": "one"}]),
    ]
    export(record(tmp_path / "a.cap", [message for _, message in cases], payloads=payloads))
    rows = dissect(["type", "other"], [*COLUMNS, "ipv6.src"])
    for (reason, _), row in zip(cases, rows, strict=True):
        assert [text[: len(reason)] for text in row["invalid"]] == [reason] * bool(reason)
        assert reason in row["_ws.col.Info"][0]
    assert (rows[-3]["type"], rows[-3]["other"]) == (["invalid"], ["type=helo"])
    assert (rows[-1]["_ws.col.Source"], rows[-1]["ipv6.src"]) == (["AP ?"], ["fd00::2"])


def test_a_type_and_fields_from_outside_the_protocol(export, dissect, tmp_path):
    more = {"gain": -2.5, "taps": array(2), "wire_bytes": 1}
    messages = [[HELLO | more | {"type": kind}, bytes(16)] for kind in ("csi", "hello")]
    export(record(tmp_path / "a.cap", messages, note="extension"))
    rows = dissect(["type", "ap", "other", "array", "wire_bytes"])
    assert [row["type"] for row in rows] == [["csi"], ["hello"]]
    for row in rows:
        assert (row["invalid"], row["ap"], len(row["wire_bytes"])) == ([], ["1"], 1)
        assert row["array"] == ["taps=complex64[1x1x2]"]
        assert {"gain=-2.5", "taps.format=complex64", "wire_bytes=1"} <= set(row["other"])


def test_extension_fields_are_filtered_by_value(export, tshark, tmp_path):
    added = [
        {"ue": 2, "snr": 3, "vendor": "acme", "H": array(2), "note": True, "ns": 2**62 + 1},
        {"ue": -1, "snr": 2.5, "vendor": 7, "taps": [4, 5], "note": False, "ns": 2**62},
        {"ue": 10, "snr": -1, "key": b"\xab", "cell": {"id": 9}, "epoch": "late", "é": 1},
    ]
    messages = [[HELLO | fields | {"type": "csi"}, bytes(16)] for fields in added]
    export(record(tmp_path / "a.cap", messages, note="extension"))
    passing = {
        "ue > 1": "02", "ue < 0": "1", "snr >= 2.5": "01", "snr < 0": "2", 'vendor == "acme"': "0",
        'vendor == "7"': "1", "H.shape == 2": "0", "note == 1": "0", "note == 0": "1",
        f"ns == {2**62 + 1}": "0", "taps == 5": "1", 'key == "0xab"': "2", "cell.id == 9": "2",
        'epoch == "late"': "2",
    }  # fmt: skip
    each_record = [
        " && ".join(
            f"{'' if index in records else '!'}(cellfree.ext.{test})"
            for test, records in passing.items()
        )
        for index in "012"
    ]
    either = " || ".join(f"(cellfree.record == {i} && {f})" for i, f in enumerate(each_record))
    assert tshark("-Y", either, "-T", "fields", "-e", "cellfree.record").split() == ["0", "1", "2"]


def test_a_second_export_keeps_the_fields_of_the_first(command, export, dissect, tmp_path):
    export(record(tmp_path / "a.cap", [[HELLO | {"ue": 2, "gain": 3}]]))
    second = record(tmp_path / "b.cap", [[HELLO | {"snr": 0.5, "gain": 0.5}]])
    command("inspect", second, "--pcap", tmp_path / "b.pcapng")
    [row] = dissect(["ext.ue", "ext.gain", "ext.snr"])
    assert (row["ext.ue"], row["ext.gain"], row["ext.snr"]) == (["2"], ["3"], [])


def test_an_installed_copy_and_a_named_one_work_together(command, export, dissect, tmp_path):
    plugins = tmp_path / ".local/lib/wireshark/plugins"
    command("inspect", SAMPLE, "--pcap", plugins / "sample.pcapng")
    export(record(tmp_path / "a.cap", [[HELLO | {"ue": 2}]]))
    for _ in range(2):
        [row] = dissect(["ap", "ext.ue"])
        assert (row["ap"], row["ext.ue"]) == (["1"], ["2"])
        shutil.copy(tmp_path / "cellfree.lua", plugins)


def test_every_form_of_msgpack_is_read(export, dissect, tmp_path):
    forms = {
        "c0": "nil", "c2": "false", "c3": "true", "7f": "127", "e0": "-32", "ccff": "255",
        "cd0100": "256", "ceffffffff": "4294967295", "cf" + "ff" * 8: str(2**64 - 1),
        "d080": "-128", "d1ff00": "-256", "d280000000": str(-(2**31)), "d001": "1",
        "d380" + "00" * 7: str(-(2**63)), "ca3fc00000": "1.5", "cb4004" + "00" * 6: "2.5",
        "a0": "", "a21bff": r"\x1b\xff", "d90161": "a", "da000125": "%", "db0000000161": "a",
        "c400": "0x", "c50001ab": "0xab", "c600000001ab": "0xab", "c70105ab": "0x05ab",
        "c8000005": "0x05", "c90000000005": "0x05", "d405ab": "0x05ab",
        "d805" + "ab" * 16: "0x05" + "ab" * 16, "dc000101": "1", "dd0000000101": "1",
        "de0000": "{}", "df00000000": "{}", "91" * 5000 + "00": "[...]",
    }  # fmt: skip
    headers = [[b"\x82\xa1x" + bytes.fromhex(form) + b"\xa5epoch\x09"] for form in forms]
    export(record(tmp_path / "a.cap", headers))
    shown = [(row["other"], row["epoch"]) for row in dissect(["other", "epoch"])]
    assert shown == [([f"x={text}"], ["9"]) for text in forms.values()]


def test_no_header_causes_a_lua_error_or_reaches_the_terminal(export, dissect, tmp_path, relayed):
    evil = "\x1b]0;title\x07\x9b2J\r\n\x7f\u202e\0%s%n"
    values = [evil, -1, -(2**63), 2**64 - 1, float("nan"), None, True, b"\xff", [], {}, [[evil]]]
    values += [{"format": value, "shape": [value], "widths": value} for value in values]
    names = "type", "ap", "parent", "epoch", "symbols", "powers_w", "split", "children", evil
    messages = [[BATCH | {name: value}] for name in names for value in values]
    messages += [
        [b"\xdf\xff\xff\xff\xff"],
        [b"\x81\xdb\xff\xff\xff\xff"],
        [b"\x81" * 60_000],
        [b""],
    ]
    chance = random.Random(0)
    for header, *arrays in {r.type: r.frames for r in read_capture(relayed / "run.cap")}.values():
        for at in chance.choices(range(len(header)), k=30):
            changed = header[:at] + chance.randbytes(1) + header[at + 1 :]
            messages += [[changed, *arrays], [header[:at]]]
    export(record(tmp_path / "a.cap", messages, note=evil, time_s=float("nan")))
    rows = dissect(["type", "other", "array"], COLUMNS)
    assert len(rows) == len(messages) and all(row["type"] for row in rows)
    assert all(text.isprintable() for row in rows for texts in row.values() for text in texts)


def test_a_cut_a_limit_and_damage_keep_the_messages_before_them(export, dissect, tmp_path):
    pcap = tmp_path / "out.pcapng"
    (tmp_path / "cut.cap").write_bytes(SAMPLE.read_bytes()[:-5])
    (tmp_path / "bad.cap").write_bytes(SAMPLE.read_bytes()[:-1] + b"?")
    export(SAMPLE, "--limit", 61)
    assert [row["record"] for row in dissect(["record"])] == [[str(index)] for index in range(61)]
    limited = pcap.read_bytes()
    pcap.unlink()
    assert "cut.cap is cut short" in export(tmp_path / "cut.cap").stderr
    assert pcap.read_bytes() == limited
    pcap.unlink()
    with pytest.raises(InputError, match=r"bad\.cap is damaged"):
        export(tmp_path / "bad.cap")
    assert pcap.read_bytes() == limited


@pytest.mark.parametrize(
    ("words", "message"),
    [
        *((f"a.cap --pcap b {view}", "Choose one") for view in ("--json", "--summary", "--svg c")),
        ("a.cap --pcap earlier", "earlier exists.*--overwrite"),
        ("a.cap --pcap b", r"cellfree\.lua exists.*--overwrite"),
        ("a.cap --pcap a.cap --overwrite", r"cannot replace a\.cap"),
        ("cellfree.lua --pcap b --overwrite", r"cannot replace cellfree\.lua"),
        ("a.cap --pcap link --overwrite", "cannot replace the link"),
        ("a.cap --pcap . --overwrite", "cannot replace"),
        ("a.cap --pcap cellfree.lua --overwrite", "the dissector's name"),
        ("a.cap --pcap earlier/b", "cannot write to the folder earlier"),
    ],
)
def test_nothing_is_replaced_unasked(command, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    for name in ("a.cap", "earlier", "cellfree.lua"):
        shutil.copy(SAMPLE, name)
    (tmp_path / "link").symlink_to("earlier")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        command("inspect", *words.split())
    assert contents(tmp_path) == before


def test_overwrite_replaces_both_files_but_only_with_whole_ones(export, tmp_path):
    export(SAMPLE)
    fresh = contents(tmp_path)
    for name in fresh:
        (tmp_path / name).write_text("earlier")
    done = cellfree(
        *("inspect", SAMPLE, "--pcap", tmp_path / "out.pcapng", "--overwrite"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
    )
    assert done.returncode == 1 and re.fullmatch(r".*cannot write .*out\.pcapng.*\n", done.stderr)
    assert contents(tmp_path) == {"out.pcapng": b"earlier", "cellfree.lua": b"earlier"}
    export(SAMPLE, "--overwrite")
    assert contents(tmp_path) == fresh


def test_memory_is_flat_while_a_relays_records_are_put_in_order(export, tmp_path):
    path = record(tmp_path / "a.cap", [[HELLO | {"type": "listen"}], *[estimates(20_000)] * 100])
    tracemalloc.start()
    try:
        export(path)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < (tmp_path / "out.pcapng").stat().st_size / 5


def test_nothing_is_written_among_devices(export, tmp_path, monkeypatch):
    monkeypatch.setattr("deploy.files.writing._DEVICES", tmp_path.resolve())
    with pytest.raises(InputError, match="holds devices"):
        export(SAMPLE, "--overwrite")
    assert contents(tmp_path) == {}
