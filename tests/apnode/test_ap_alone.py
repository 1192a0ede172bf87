"""Our AP process against the scripted CPU."""

import itertools
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest

from cellfree.testing import ScriptedCpu
from protocol.codec import MAX_FRAMES, MAX_HEADER_BYTES, MAX_MESSAGE_BYTES

EQUALIZER = {"ues": [0, 3], "scales": np.ones(2), "matrices": np.tile(np.eye(3), (2, 1, 1))}
SYMBOLS = np.ones((2, 2, 36), complex)
BATCHES = itertools.count()


def batch(**changes):
    return {"epoch": 2, "batch": next(BATCHES), "first_block": 4, "blocks": 2} | changes


def enter_epoch(cpu):
    cpu.welcome()
    cpu.send("report_request", block=3, kind="statistics")
    cpu.expect("statistics", block=3)
    cpu.send("equalizer", epoch=2, **EQUALIZER)
    cpu.expect("equalizer_ack", epoch=2)


def assert_serves(cpu):
    grant = batch()
    cpu.send("ul_grant", **grant)
    assert cpu.expect("soft_estimates", **grant).symbols.shape == SYMBOLS.shape


@pytest.fixture(scope="module")
def cpu():
    with ScriptedCpu() as cpu:
        cpu.start_ap()
        cpu.expect("hello")
        enter_epoch(cpu)
        yield cpu


@pytest.fixture(scope="module")
def assert_dropped(cpu):
    counts = Counter()

    def check(reason):
        counts[reason] += 1
        assert cpu.replies() == []
        assert_serves(cpu)
        # Drops are reported on the socket that carries this, so they have arrived before it.
        fields = batch()
        cpu.send("dl_symbols", **fields, symbols=SYMBOLS)
        cpu.expect("dl_ack", **fields)
        cpu.heard(fields["batch"])
        assert cpu.dropped(reason) == counts[reason]

    return check


def equalizer(**changes):
    return "equalizer", {"epoch": 3} | EQUALIZER | changes


BAD_MESSAGES = {
    "an old epoch": ("stale_epoch", "ul_grant", batch(epoch=1)),
    "a grant that overtook its equalizer": ("stale_epoch", "ul_grant", batch(epoch=3)),
    "an overtaken equalizer": ("stale_epoch", *equalizer(epoch=1)),
    "an overtaken request": ("late", "report_request", {"block": 2, "kind": "statistics"}),
    "another session": ("stale_session", "ul_grant", batch(session=2**40)),
    "another AP": ("stale_session", "ul_grant", batch(ap=1)),
    "another version": ("wrong_version", "ul_grant", batch(v=2)),
    "an unknown type": ("unknown_type", "dl_grant", batch()),
    "the wrong way": ("unexpected", "dl_ack", batch()),
    "no blocks": ("malformed", "ul_grant", batch(blocks=0)),
    "too many blocks": ("oversized", "ul_grant", batch(blocks=2**31 - 1)),
    "a long header": ("oversized", "ul_grant", batch(padding=bytes(MAX_HEADER_BYTES))),
    "symbols of three UEs": ("wrong_shape", "dl_symbols", batch(symbols=np.ones((2, 3, 36)))),
    "small matrices": ("wrong_shape", *equalizer(matrices=np.ones((2, 2, 2)))),
    "NaN symbols": ("not_finite", "dl_symbols", batch(symbols=np.nan * SYMBOLS)),
    "NaN matrices": ("not_finite", *equalizer(matrices=np.full((2, 3, 3), np.nan))),
    "a UE beyond K": ("bad_value", *equalizer(ues=[0, 5])),
    "a UE twice": ("bad_value", *equalizer(ues=[3, 3])),
}
BAD_FRAMES = {
    "garbage": ("malformed", lambda header, data: [b"\xc1", data]),
    "half a header": ("truncated", lambda header, data: [header[:30], data]),
    "no array frame": ("truncated", lambda header, data: [header]),
    "a short array": ("truncated", lambda header, data: [header, data[:-8]]),
    "a long array": ("oversized", lambda header, data: [header, data + bytes(8)]),
    "many frames": ("oversized", lambda header, data: [header, *[data] * MAX_FRAMES]),
    "many bytes": ("oversized", lambda header, data: [header, data, bytes(MAX_MESSAGE_BYTES)]),
}


@pytest.mark.parametrize(("reason", "kind", "fields"), BAD_MESSAGES.values(), ids=BAD_MESSAGES)
def test_a_bad_message_is_counted_and_changes_nothing(cpu, assert_dropped, reason, kind, fields):
    cpu.send(kind, **fields)
    assert_dropped(reason)


@pytest.mark.parametrize(("reason", "damage"), BAD_FRAMES.values(), ids=BAD_FRAMES)
def test_damaged_frames_are_counted_and_change_nothing(cpu, assert_dropped, reason, damage):
    cpu.send_frames(damage(*cpu.frames("dl_symbols", **batch(), symbols=SYMBOLS)))
    assert_dropped(reason)


def test_a_duplicate_is_served_once(cpu, assert_dropped):
    grant = batch()
    cpu.send("ul_grant", **grant)
    cpu.send("ul_grant", **grant)
    cpu.expect("soft_estimates", **grant)
    assert_dropped("duplicate")


def test_it_dials_again_after_a_frame_beyond_the_limit(cpu):
    cpu.send_frames([bytes(MAX_MESSAGE_BYTES + 1)])
    # Probes are lost until a heartbeat has shown the way to the new connection.
    for _ in range(200):
        with suppress(TimeoutError):
            cpu.replies(timeout_s=0.3)
            break
    assert_serves(cpu)


@pytest.fixture
def newcomer():
    with ScriptedCpu() as cpu:
        program = cpu.start_ap()
        cpu.expect("hello")
        yield cpu, program


def test_it_repeats_hello_while_a_cpu_whose_welcome_was_lost_probes_it(newcomer):
    cpu, _ = newcomer
    for probe in range(1, 200):
        cpu.send("heartbeat", probe=probe)
        with suppress(TimeoutError):
            cpu.expect("hello", timeout_s=0)
            return
    pytest.fail("the probes kept the AP from saying hello again")


def test_a_welcome_that_makes_no_sense_is_dropped(newcomer):
    cpu, _ = newcomer
    cpu.welcome(powers_w=[1.0])
    cpu.welcome(pilots=[0, 1, 2, 3, 4])
    cpu.welcome(tau_u=40)
    cpu.welcome(air="nowhere")
    cpu.welcome(antennas=2**30)
    enter_epoch(cpu)
    assert_serves(cpu)
    assert (cpu.dropped("bad_value"), cpu.dropped("oversized")) == (4, 1)


def test_a_plugin_that_the_cpu_names_is_never_loaded(newcomer, tmp_path):
    cpu, program = newcomer
    plugin = tmp_path / "plugin.py"
    plugin.write_text(f"open({str(tmp_path / 'loaded')!r}, 'w')")
    cpu.welcome(scheme=f"{plugin}:Scheme")
    assert program.wait() == 1
    assert "--plugin" in program.output
    assert "Traceback" not in program.output
    assert not (tmp_path / "loaded").exists()


def test_a_plugin_that_the_emulator_names_is_never_loaded(tmp_path):
    plugin = tmp_path / "plugin.py"
    loaded = tmp_path / "loaded"
    plugin.write_text(f"open({str(loaded)!r}, 'w')\ndef estimator(links, pilots): ...")
    with ScriptedCpu({"processing.estimator": f"{plugin}:estimator"}) as cpu:
        loaded.unlink()  # The scenario's own author has loaded it, here.
        program = cpu.start_ap()
        cpu.expect("hello")
        cpu.welcome()
        cpu.send("report_request", block=0, kind="statistics")
        cpu.expect("goodbye")
        assert program.wait() == 1
    assert "--plugin" in program.output
    assert not loaded.exists()


def reported(cpu):
    cpu.start_ap()
    cpu.expect("hello")
    cpu.welcome()
    cpu.send("report_request", block=0, kind="statistics")
    cpu.expect("statistics")


def test_team_mmse_takes_no_equalizer_without_its_filter():
    with ScriptedCpu({"processing.scheme": "team_mmse"}) as cpu:
        reported(cpu)
        served = {"epoch": 2, "ues": [0, 3], "scales": np.ones(2)}
        cpu.send("equalizer", **served)
        assert cpu.dropped("malformed") == 1
        cpu.send("equalizer", **served, filter=np.array([np.eye(5), np.eye(5)]))
        cpu.expect("equalizer_ack")
        assert_serves(cpu)


def test_a_child_cannot_speak_for_its_parent_or_its_sibling():
    with ScriptedCpu() as cpu:
        reported(cpu)
        children = [cpu.play_child(child) for child in (1, 2)]
        links = {"rows": [0, 3], "children": [child.entry([0, 3]) for child in children]}
        cpu.send("equalizer", epoch=2, **EQUALIZER, **links)
        cpu.expect("equalizer_ack")
        cpu.send("ul_grant", **batch())
        grants = [child.expect("ul_grant") for child in children]
        for nodes in [1, 0], [1, 2], [1, 3]:
            children[0].answer(grants[0], "soft_estimates", symbols=SYMBOLS, nodes=nodes)
        children[1].answer(grants[1], "soft_estimates", symbols=SYMBOLS)
        assert cpu.expect("soft_estimates").nodes == (0, 1, 3, 2)
