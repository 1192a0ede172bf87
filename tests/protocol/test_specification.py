"""docs/reference/protocol.md against the code."""

import ast
import json
import re
from contextlib import ExitStack
from typing import get_args

import msgpack
import numpy as np
import pytest
import zmq

from apnode.downlink import KEPT_STAGES
from apnode.node import HELLO_INTERVAL_S, OPTIONS
from apnode.session import REMEMBERED_BATCHES
from cellfree import Scenario
from cpunode.loop import GOODBYE_TIMEOUT_S
from cpunode.membership import MAX_CHALLENGERS, MAX_TRIES
from deploy.analysis.network import build_network
from deploy.analysis.resources import BATCHES_IN_FLIGHT
from deploy.processes.nodes import liveness_of
from protocol import codec, emulator
from protocol import messages as wire
from protocol.errors import DropReason
from protocol.relay.children import UNREACHABLE_AFTER_S
from protocol.samples.tensor import Format, Tensor
from protocol.transport.sockets import FRONTHAUL_LIMITS, Dealer, Router, new_context
from radio.phy.symbols import BITS_PER_SYMBOL, constellation
from radio.prediction.moments import closed_form_moments
from radio.schemes.table import SCHEMES
from tests.support import ROOT, small

PAGE = (ROOT / "docs" / "reference" / "protocol.md").read_text(encoding="utf-8")
RADIO = (
    emulator.KnowledgeRequest,
    emulator.KnowledgeReply,
    emulator.AirRequest,
    emulator.AirSamples,
    emulator.Transmission,
    emulator.LinkRequest,
    emulator.LinkState,
    emulator.LinkTraffic,
)
TYPES = wire.MESSAGE_TYPES | {kind.type: kind for kind in RADIO}


def section(heading):
    return re.search(rf"^#+ {heading}\n(.*?)(?=^#|\Z)", PAGE, re.DOTALL | re.MULTILINE)[1]


def table(heading, first_column):
    """The rest of each row of a table in a section, by the row's first cell."""
    found = re.search(rf"^\| {first_column} \|.*\n.*\n((?:\|.*\n)+)", section(heading), re.M)
    rows = [line.strip("| ").split(" | ") for line in found[1].splitlines()] if found else []
    return {row[0].strip("`"): row[1:] for row in rows}


ADDED = re.findall(r"^\| `(\w+)` \| (`\w+`|a batch message) \| (.*, optional) \| (.*)", PAGE, re.M)


def is_a_batch_message(name):
    return re.match(r"\s*\w+ to \w+, a batch message", section(f"`{name}`"))


def fields_of(name):
    fields = table(f"`{name}`", "field")
    owners = [f"`{name}`"]
    if is_a_batch_message(name):
        fields |= table("Fields of every batch message", "field")
        owners.append("a batch message")
    if name in wire.MESSAGE_TYPES:
        fields |= table("Fields of every message", "field")
        del fields["v"], fields["type"]
    return fields | {field: rest for field, owner, *rest in ADDED if owner in owners}


def read_example(text):
    header = json.JSONDecoder().raw_decode(text)[0]
    arrays = {name: ast.literal_eval(v) for name, v in re.findall(r"^(\w+) = (.*)", text, re.M)}
    return header, arrays, [bytes.fromhex(x) for x in re.split(r"^\d: ", text, flags=re.M)[1:]]


def examples_in(heading):
    return list(map(read_example, re.findall(r"```text\n(.*?)```", section(heading), re.DOTALL)))


CORE = examples_in("Example bytes")
EXAMPLES = CORE + examples_in("Examples with options")
each_example = pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example[0]["type"])


def test_every_message_has_a_section_and_an_example():
    shown = {header["type"] for header, _, _ in EXAMPLES}
    assert set(re.findall(r"^### `(\w+)`", PAGE, re.M)) == shown == set(TYPES)


def test_the_examples_of_the_core_have_no_added_field():
    for header, _, _ in CORE:
        owners = f"`{header['type']}`", is_a_batch_message(header["type"]) and "a batch message"
        assert not {field for field, owner, *_ in ADDED if owner in owners} & set(header)


def require_type(kind, values, is_required):
    assert kind.endswith(", optional") != is_required
    assert values
    for value in values:
        if not isinstance(value, dict):
            assert type(value).__name__ == re.match(r"\w+", kind.replace("size", "int"))[0]


@pytest.mark.parametrize("name", TYPES)
def test_every_field_is_described_with_its_type_and_has_an_example(name):
    described = fields_of(name)
    declared = TYPES[name].model_fields
    assert set(described) == set(declared)
    for field, (kind, _) in described.items():
        is_shared = is_a_batch_message(name) and field in wire.BatchMessage.model_fields
        owner = wire.BatchMessage if is_shared else TYPES[name]
        headers = [header for header, _, _ in EXAMPLES if issubclass(TYPES[header["type"]], owner)]
        values = [header[field] for header in headers if field in header]
        require_type(kind, values, declared[field].is_required())


def test_every_field_of_a_child_is_described_with_its_type():
    described = table("Relaying", "field of a child")
    children = [
        child
        for header, _, _ in EXAMPLES
        if "ues" in header
        for child in header.get("children", ())
    ]
    assert list(described) == list(wire.Child.__annotations__)
    for field, (kind, _) in described.items():
        values = [child[field] for child in children if field in child]
        require_type(kind, values, field in wire.Child.__required_keys__)


# Arrays to which an option gives another format or shape than their message's table has.
RECODED = {
    ("raw_samples", "samples", "companded"): [1, 1, 2],
    ("raw_samples", "pilots", "scaled4"): [1, 1, 2],
    ("covariances", "covariance", "factor16"): [1, 1, 1],
}


@each_example
def test_formats_and_shapes_are_those_of_the_example(example):
    header = example[0]
    sizes = {"B": 1, "K": 1, "S": 1, "N": 2, "τ_p": 1, "τ_u": 2, "τ_d": 2, "2 or 3": 2, "nodes": 5}
    sizes["τ_p + τ_u"] = 2 if "pilots" in header else 3
    samples = {"complex64"} if example in CORE else {"scaled4", "adaptive"}
    for field, value in header.items():
        if isinstance(value, dict) and (header["type"], field, value["format"]) in RECODED:
            assert value["shape"] == RECODED[header["type"], field, value["format"]]
        elif isinstance(value, dict):
            kind = fields_of(header["type"])[field][0]
            format, axes = re.match(r"[`*](\w+)[`*] \((.*)\)", kind).groups()
            assert value["format"] in (samples if format == "samples" else {format})
            assert value["shape"] == [sizes[axis] for axis in axes.split(", ")]


@pytest.mark.parametrize("name", sorted(set(wire.MESSAGE_TYPES) - {"heartbeat"}))
def test_each_message_travels_the_way_that_is_stated(name):
    way = wire.way_of(name).upper().replace("_TO_", " to ")
    assert section(f"`{name}`").lstrip().startswith(way)


@each_example
def test_the_example_bytes_are_the_codecs(example):
    header, arrays, frames = example
    assert msgpack.unpackb(frames[0]) == header
    assert header["v"] == codec.VERSION
    decoded = codec.Decoder(TYPES.values()).decode(frames)
    tensors = {field: value for field, value in decoded if isinstance(value, Tensor)}
    assert set(tensors) == set(arrays)
    for field, tensor in tensors.items():
        if not tensor.format.startswith(("scaled", "adaptive", "companded", "factor")):
            np.testing.assert_array_equal(tensor.unpack(tensor.format, tensor.shape), arrays[field])
    packed = {
        field: Tensor.pack(np.array(arrays[field]), t.format, t.widths, unit_gain=field == "pilots")
        for field, t in tensors.items()
    }
    assert list(map(bytes, codec.encode(decoded.model_copy(update=packed)))) == frames


def test_the_limits_are_the_codes():
    assert FRONTHAUL_LIMITS.frame_bytes == codec.MAX_MESSAGE_BYTES
    assert {limit: int(row[0]) for limit, row in table("Limits", "limit").items()} == {
        "frames in a message": codec.MAX_FRAMES,
        "bytes in a header": codec.MAX_HEADER_BYTES,
        "bytes in a frame, and in a message": codec.MAX_MESSAGE_BYTES,
        "B × max(K, N) × τ_c": codec.MAX_SAMPLES_IN_A_BATCH,
        "messages in a ZeroMQ queue, for each AP and way": FRONTHAUL_LIMITS.queue_messages,
        "batches in flight": BATCHES_IN_FLIGHT,
        "batches that an AP remembers having served": REMEMBERED_BATCHES,
        "batches that a node keeps between two downlink rounds": KEPT_STAGES,
        "times that a control message is sent": MAX_TRIES,
        "connections at once that claim an id in use": MAX_CHALLENGERS,
    }


def test_the_waits_are_the_codes():
    rows = list(table("Liveness and retries", "wait").values())
    by_key = {key.strip("`"): seconds for seconds, key in rows}
    run = Scenario().run
    assert float(by_key["run.heartbeat_s"]) == run.heartbeat_s
    assert float(by_key["run.stall_timeout_s"]) == run.stall_timeout_s
    fixed = [float(seconds) for seconds, key in rows if key == "fixed"]
    assert fixed == [GOODBYE_TIMEOUT_S, HELLO_INTERVAL_S, wire.AIR_TIMEOUT_S, UNREACHABLE_AFTER_S]
    heartbeats, each_s, least_s = map(float, re.findall(r"[\d.]+", by_key["run.lost_after_s"]))
    assert liveness_of(Scenario()).lost_after_s == heartbeats + 40 * each_s
    assert liveness_of(small()).lost_after_s == least_s


def test_a_send_tells_a_closed_connection_from_a_full_queue_as_stated():
    errors = table("A closed connection", "error of the send")
    closed, full = (getattr(zmq, name) for name in errors)
    [option] = re.findall(r"`ZMQ_(\w+)`", section("A closed connection"))
    with ExitStack() as cleanup:
        context = cleanup.enter_context(new_context())
        cpu = Router(context, "tcp://127.0.0.1:0", FRONTHAUL_LIMITS)
        cleanup.callback(cpu.close)
        ap = Dealer(context, cpu.endpoint, FRONTHAUL_LIMITS)
        cleanup.callback(ap.close)
        ap.send([b"hello"])
        peer, _ = cpu.receive(60)

        def first_error(size):
            with pytest.raises(zmq.ZMQError) as failure:
                for _ in range(100_000):
                    cpu.socket.send_multipart([peer, bytes(size)], zmq.NOBLOCK)
            return failure.value.errno

        assert first_error(2**16) == full
        ap.close()
        for _ in range(6000):
            if cpu.socket.poll(10) or cpu.send(peer, [b"probe"]) == "gone":
                break
        assert first_error(1) == closed
        # Without the option, the same send would tell nothing.
        cpu.socket.set(getattr(zmq, option), 0)
        assert cpu.send(peer, [b"probe"]) == "sent"


def test_every_reason_format_and_scheme_is_named():
    assert list(table("Drop reasons", "reason")) == list(get_args(DropReason))
    assert list(table("`refuse`", "reason")) == list(get_args(wire.RefusalReason))
    formats = set(get_args(Format))
    between = {f"bfp{b}" for b in range(2, 16)} | {f"scaled{b}" for b in range(2, 10)}
    for name in formats - between:
        assert f"`{name}`" in section("Arrays")
    for name in *SCHEMES, *BITS_PER_SYMBOL:
        assert f"`{name}`" in section("The core and the options"), (
            f'Add `{name}` to a table under "The core and the options" in protocol.md.'
        )
    assert list(table("The core and the options", "in `options`")) == list(OPTIONS)


@pytest.mark.parametrize("bits", [2, 4, 6])
def test_the_constellations_follow_the_stated_rule(bits):
    levels = np.arange(2 ** (bits // 2))
    amplitudes = (2 * levels + 1 - 2 ** (bits // 2)) * np.sqrt(1.5 / (2**bits - 1))
    gray = levels ^ (levels >> 1)
    points = constellation(bits)[gray[:, None] << (bits // 2) | gray]
    np.testing.assert_allclose(points, amplitudes[:, None] + 1j * amplitudes, rtol=1e-6)


def test_obe_local_has_the_scale_of_least_squared_error():
    network = build_network(small({"processing.scheme": "obe_local"}))
    csi = network.csi(np.array([0]), 0)[0]
    powers_w = network.interface.pilots.powers_w
    equalizer = network.designer.scheme.design_alone(csi)
    moments = closed_form_moments(csi, equalizer, csi.statistics)
    # The error is orthogonal to the estimate, so E{ŝ s*} = E{|ŝ|²}.
    power = (abs(moments.mean) ** 2 + moments.variance) @ powers_w + moments.norm
    np.testing.assert_allclose(np.sqrt(powers_w) * moments.mean.diagonal(), power, rtol=1e-6)
