"""`cellfree schema`, against `jsonschema`, real traffic, the decoders and the manual."""

import json
import re
import shlex
import sys
import tomllib
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonschema import Draft202012Validator
from typer.testing import CliRunner

from cellfree import InputError
from cellfree.cli import app
from cellfree.output.schema.catalogue import message_types
from protocol import emulator, outside_cpu
from protocol.codec import Decoder
from protocol.errors import ProtocolError
from protocol.extensions import FORMATS as ARRAY_FORMATS
from protocol.extensions import Vocabulary, field_names
from protocol.samples.tensor import Tensor
from tests.support import EXAMPLES, FORMATS, RELEASES, ROOT, cellfree, contents

PROTOCOL = (ROOT / "docs" / "reference" / "protocol.md").read_text(encoding="utf-8")
OWN_CPU = (ROOT / "docs" / "how-to" / "own-cpu.md").read_text(encoding="utf-8")
PAGE = (ROOT / "docs" / "reference" / "schema.md").read_text(encoding="utf-8")
# `order` is also a type on the CPU's connection, and some of the fields have the protocol's names.
EXTENSIONS = """
[fronthaul.extensions]
csi_report = { ue = "int", h = "complex64", snr = "float?", q = "hermitian?", mean = "adaptive?" }
order = { rows = "str", ok = "bool", tag = "bytes", json = "list", notes = "map", data = "array" }
goodbye = { vendor = "str", bits = "uint2", coarse = "bfp1", fine = "scaled10" }
"""
DECLARED = tomllib.loads(EXTENSIONS)["fronthaul"]["extensions"]
DECODERS = {
    ("fronthaul", "ap"): Vocabulary(DECLARED).decode,
    ("fronthaul", "cpu"): Vocabulary(DECLARED).decode,
    ("ap_emulator", "ap"): emulator.decode_at_emulator,
    ("ap_emulator", "emulator"): Decoder(
        [emulator.KnowledgeReply, emulator.AirSamples, emulator.LinkState]
    ).decode,
    ("cpu_emulator", "cpu"): outside_cpu.decode_from_cpu,
    ("cpu_emulator", "emulator"): Decoder(outside_cpu.FROM_THE_EMULATOR).decode,
}
RECORDER = """
import json, msgpack, runpy, sys

log = open(sys.argv[1], "a", buffering=1)
pack, unpack = msgpack.packb, msgpack.unpackb

def noted(frame):
    log.write(json.dumps(unpack(frame)) + "\\n")
    return frame

msgpack.packb = lambda header: noted(pack(header))
msgpack.unpackb = lambda frame: unpack(noted(frame))
del sys.argv[:2]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """What --out writes for a scenario with extensions."""
    folder = tmp_path_factory.mktemp("schema")
    (folder / "mine.toml").write_text(EXTENSIONS)
    arguments = ["schema", str(folder / "mine.toml"), "--out", str(folder / "out")]
    CliRunner().invoke(app, arguments, catch_exceptions=False)
    files = {name: json.loads(text) for name, text in contents(folder / "out").items()}
    examples = files.pop("examples.json")
    return SimpleNamespace(
        examples=examples,
        valid=[example for example in examples if example["drop_reason"] is None],
        whole=Draft202012Validator(files.pop("protocol.schema.json")),
        each={tuple(name.split(".")[:2]): Draft202012Validator(files[name]) for name in files},
    )


def label(example):
    return example["connection"], example["type"], example["name"]


def frames_of(example):
    return list(map(bytes.fromhex, example["frames"]))


def received(example, frames):
    """Decode a message and its arrays, as the testbed's end of its connection does."""
    message = DECODERS[example["connection"], example["senders"][0]](frames)
    names = field_names(type(message))
    tensors = {names[field]: value for field, value in message if isinstance(value, Tensor)}
    return {
        name: t.each_block() if t.format == "custom" else t.unpack(t.format, t.shape, t.widths)
        for name, t in tensors.items()
    }


def drop_reason(example, frames):
    try:
        received(example, frames)
    except ProtocolError as error:
        return error.reason
    return None


def test_every_type_in_the_manual_or_the_scenario_has_a_schema_and_examples(written):
    def specified(page):
        return re.findall(r"^### `(\w+)`\n\n(.*)", page, re.M)

    expected = {("fronthaul", name) for name in DECLARED}
    expected |= {("cpu_emulator", name) for name, _ in specified(OWN_CPU)}
    for name, opening in specified(PROTOCOL):
        is_emulators = opening.startswith(("AP to emulator", "Emulator to AP"))
        expected.add(("ap_emulator" if is_emulators else "fronthaul", name))
    invalid = [example for example in written.examples if example["drop_reason"]]
    assert set(written.each) == expected
    assert {label(e)[:2] for e in written.valid} == {label(e)[:2] for e in invalid} == expected
    assert len(set(map(label, written.examples))) == len(written.examples)


def test_each_sender_is_the_manuals(written):
    senders = {e["type"]: e["senders"] for e in written.valid if e["name"] == "the required fields"}
    for name, sender in re.findall(r"^### `(\w+)`\n\n(\w+)", PROTOCOL + OWN_CPU, re.M):
        assert senders[name] == (["ap", "cpu"] if name == "heartbeat" else [sender.lower()])


def test_the_documents_are_json_schema(written):
    # It holds the same definitions as the files of single types.
    Draft202012Validator.check_schema(written.whole.schema)
    Draft202012Validator.check_schema(written.each["fronthaul", "equalizer"].schema)


def test_the_decoders_give_each_example_its_stated_reason(written):
    found = {label(e): drop_reason(e, frames_of(e)) for e in written.examples}
    assert found == {label(e): e["drop_reason"] for e in written.examples}
    in_the_manual = set(re.findall(r"^\| `(\w+)` \| .* \| (?:all|none|some) ", PAGE, re.M))
    assert set(found.values()) == {None, *in_the_manual}


def test_the_schema_gives_each_example_its_stated_verdict(written):
    shown = [example for example in written.examples if example["header"] is not None]
    found = {label(e): not written.each[label(e)[:2]].is_valid(e["header"]) for e in shown}
    assert found == {label(e): e["schema_rejects"] for e in shown}
    assert not any(e["schema_rejects"] or e["header"] is None for e in written.valid)
    for example in shown:
        header = msgpack.unpackb(frames_of(example)[0])
        as_json = json.dumps(header, default=lambda data: "0x" + data.hex())
        assert example["header"] == json.loads(as_json)


def test_the_whole_document_agrees_with_those_of_single_types(written):
    names = "the required fields", "type is unknown", "blocks is too low", "h is float64"
    for example in written.examples:
        if example["name"] in names:
            assert written.whole.is_valid(example["header"]) != example["schema_rejects"]


def test_the_valid_examples_have_every_field_and_every_format(written):
    for key, validator in written.each.items():
        fields = {name for e in written.valid if label(e)[:2] == key for name in e["header"]}
        assert fields == {*validator.schema["properties"], "_unknown"}
    formats = {e["header"][name]["format"] for e in written.valid for name in e["arrays"]}
    assert formats == set(ARRAY_FORMATS)


def test_the_listed_elements_are_those_in_the_frames(written):
    plain = {"float64": "<f8", "complex64": "<c8", "complex128": "<c16"}
    for example in written.valid:
        frames = frames_of(example)
        arrays = received(example, frames)
        assert arrays.keys() == example["arrays"].keys()
        for name, listed in example["arrays"].items():
            format, shape, frame, *widths = example["header"][name].values()
            if format == "custom":
                assert list(map(bytes.fromhex, listed["blocks"])) == arrays[name]
                assert b"".join(arrays[name]) == frames[frame]
                continue
            values, decoded = (
                np.array([complex(*x) if isinstance(x, list) else x for x in listed[part]])
                for part in ("values", "decoded")
            )
            assert np.array_equal(decoded, arrays[name].ravel())
            assert bytes(Tensor.pack(values.reshape(shape), format, *widths).data) == frames[frame]
            if format in plain:
                assert np.array_equal(values, np.frombuffer(frames[frame], plain[format]))


def test_the_examples_arrays_have_the_formats_and_shapes_of_the_manual(written):
    stated = {}
    array = r"[`*](\w+)[`*] \((.*?)\)"
    for name, section in re.findall(r"(?ms)^### `(\w+)`\n(.*?)(?=^#)", PROTOCOL + OWN_CPU):
        for field, *form in re.findall(rf"(?m)^\| `(\w+)` \| {array}", section):
            stated[name, field] = form
    for field, name, *form in re.findall(rf"(?m)^\| `(\w+)` \| `(\w+)` \| {array}", PROTOCOL):
        stated[name, field] = form
    sizes = {"B": 2, "N": 2, "K": 3, "S": 2, "τ_p": 3, "τ_u": 14, "τ_d": 5, "nodes": 6}
    sizes |= {"τ_p + τ_u": 17, "2 or 3": 2}
    for (name, field), (format, axes) in stated.items():
        examples = (e for e in written.valid if e["type"] == name and field in e["arrays"])
        descriptor = next(examples)["header"][field]
        assert descriptor["format"] == re.sub("samples|plain", "complex64", format)
        assert descriptor["shape"] == [sizes[axis] for axis in axes.split(", ")]
    built_in = [
        e for e in written.valid if e["type"] not in DECLARED or e["senders"] == ["emulator"]
    ]
    assert {(e["type"], field) for e in built_in for field in e["arrays"]} == set(stated)


scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.sampled_from([-1, 0, 1, 10, 11, 2**31 - 1, 2**31, 2**53 - 1, 2**53]),
    st.sampled_from([-0.5, 0.005, 0.01, 3600.5]),
    st.sampled_from(["", "uplink", "bfp9", "adaptive", "x" * 40, "é" * 1000, "é" * 1001]),
)


@settings(max_examples=300)
@given(data=st.data(), value=scalars | st.lists(scalars, max_size=2))
def test_the_schema_and_the_decoder_agree_on_any_value_of_a_field(written, data, value):
    example = written.valid[data.draw(st.integers(0, len(written.valid) - 1))]
    frames = frames_of(example)
    header = msgpack.unpackb(frames[0])
    field = data.draw(st.sampled_from(sorted(header.keys() - {"tag"})))  # JSON has no bin.
    is_accepted = (
        drop_reason(example, [msgpack.packb(header | {field: value}), *frames[1:]]) is None
    )
    validator = written.each[label(example)[:2]]
    assert validator.is_valid(example["header"] | {field: value}) == is_accepted


def test_every_header_of_real_captures_is_accepted(written, relayed, command):
    stored = FORMATS / "capture-v1.cap", RELEASES["0.2.0"] / "saved" / "run.cap"
    types = set()
    for path in relayed / "run.cap", *stored:
        for message in json.loads(command("inspect", path, "--json").stdout)["messages"]:
            written.each["fronthaul", message["type"]].validate(message["header"])
            types.add(message["type"])
    assert types > {"listen", "equalizer", "soft_estimates", "covariances", "goodbye"}


def test_every_header_that_outside_nodes_send_or_get_is_accepted(written, make_testbed, tmp_path):
    def recorded(node, *arguments):
        program = EXAMPLES / f"minimal_{node}.py"
        return [sys.executable, "-c", RECORDER, tmp_path / node, program, "{endpoint}", *arguments]

    commands = {1: recorded("ap", "{id}"), "cpu": recorded("cpu")}
    make_testbed({"network.aps": 2, "run.lost_after_s": 60}, commands=commands).step(2)
    types = set()
    for node in "ap", "cpu":
        *lines, _ = (tmp_path / node).read_text().split("\n")  # The last may be half written.
        for header in map(json.loads, lines):
            connection = "fronthaul" if "session" in header else f"{node}_emulator"
            written.each[connection, header["type"]].validate(header)
            types.add(header["type"])
    assert types > {"knowledge", "air_samples", "transmission", "network", "order", "outcome"}


def test_every_header_in_the_manual_is_accepted(written):
    texts = re.findall(r'(?s)```text\n(\{"v".*?)```', PROTOCOL)
    headers = [json.JSONDecoder().raw_decode(text)[0] for text in texts]
    assert "link_traffic" in [header["type"] for header in headers]
    for header in headers:
        written.whole.validate(header)


def test_one_type_is_a_document_of_its_own_and_several_are_a_choice(command):
    hello = {"v": 1, "type": "hello", "ap": 0, "session": 1}
    one = json.loads(command("schema", "--type", "hello").stdout)
    assert one["required"] == list(hello)
    two = json.loads(command("schema", "--type", "hello", "--type", "ping").stdout)
    headers = hello, {"v": 1, "type": "ping"}, {"v": 1, "type": "stop"}
    assert list(map(Draft202012Validator(two).is_valid, headers)) == [True, True, False]


def test_without_a_scenario_there_is_no_extension(command):
    definitions = json.loads(command("schema").stdout)["$defs"]
    assert {name for name in definitions if "." in name} == {
        f"{kind.connection}.{kind.name}" for kind in message_types({})
    }
    assert "vendor" not in definitions["fronthaul.goodbye"]["properties"]


def test_printed_examples_are_those_of_the_file(written, command):
    printed = json.loads(command("schema", "--examples", "--type", "welcome").stdout)
    assert printed == [example for example in written.examples if example["type"] == "welcome"]


def test_nothing_is_overwritten_unasked(command, tmp_path):
    own = tmp_path / "cpu_emulator.ping.schema.json"
    own.write_text("mine")
    with pytest.raises(InputError, match=r"ping\.schema\.json exists.*--overwrite"):
        command("schema", "--type", "ping", "--out", tmp_path)
    assert contents(tmp_path) == {own.name: b"mine"}
    done = command("schema", "--type", "ping", "--out", tmp_path, "--overwrite")
    assert done.stdout == f"Wrote 3 files to {tmp_path}\n"
    assert json.loads(own.read_text())["title"] == "ping"


EIGHT_ARRAYS = ", ".join(f'{name} = "float64"' for name in "abcdefgh")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--type", "helo"], "'helo' is no message type. Use hello, welcome"),
        (["hello"], "Use --type hello"),
        (["none.toml"], "none.toml"),
        (["--set", 'fronthaul.extensions={a = {b = "real"}}'], "a.b has the type 'real'"),
        (
            [
                "--examples",
                "--type",
                "a",
                "--set",
                f"fronthaul.extensions={{a = {{{EIGHT_ARRAYS}}}}}",
            ],
            "fronthaul.extensions.a needs more than the 7 arrays",
        ),
    ],
)
def test_bad_input_is_explained(command, arguments, words):
    with pytest.raises(InputError, match=words):
        command("schema", *arguments)


def test_the_manuals_commands_and_code_run(written, tmp_path, monkeypatch, capsys):
    (tmp_path / "mine.toml").write_text(EXTENSIONS)
    for line in "".join(re.findall(r"(?s)```sh\n(.*?)```", PAGE)).splitlines():
        done = cellfree(*shlex.split(line, comments=True)[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"(?s)```python\n(.*?)```", PAGE)
    exec(code, {})
    assert f"```text\n{capsys.readouterr().out}```" in PAGE
    (shown,) = map(json.loads, re.findall(r"(?s)```json\n(.*?)```", PAGE))
    assert shown in written.examples
    assert [key for key in shown if f"| `{key}` |" not in PAGE] == []
