"""The stand-ins against each other."""

import numpy as np
import pytest

from cellfree import InputError, RunError
from cellfree.testing import CpuUnderTest, ScriptedAp, ScriptedCpu


@pytest.fixture
def ends():
    with ScriptedCpu({"fronthaul.format": "bfp9"}) as cpu, ScriptedAp(cpu.endpoint) as ap:
        ap.send("hello")
        cpu.expect("hello")
        yield cpu, ap


def test_arrays_travel_in_the_format_of_the_welcome(ends):
    cpu, ap = ends
    cpu.welcome()
    ap.expect("welcome", format="bfp9")
    symbols = np.full((1, 5, 36), 0.75 - 0.5j)
    cpu.send("ul_grant", epoch=1, batch=np.int64(2), first_block=0, blocks=1)
    ap.answer(ap.expect("ul_grant"), "soft_estimates", symbols=symbols)
    reply = cpu.expect("soft_estimates", batch=2, symbols=symbols)
    assert reply.formats == {"symbols": "bfp9"}


def test_expect_says_what_came_instead(ends):
    cpu, ap = ends
    for epoch in 1, 2:
        ap.send("equalizer_ack", epoch=epoch)
    ap.send("equalizer_ack")
    with pytest.raises(AssertionError, match="expected goodbye, and got equalizer_ack"):
        cpu.expect("goodbye")
    with pytest.raises(AssertionError, match="with epoch=3, and got equalizer_ack with epoch=2"):
        cpu.expect("equalizer_ack", epoch=3)
    with pytest.raises(AssertionError, match=r"malformed: equalizer_ack\.epoch"):
        cpu.expect()
    with pytest.raises(TimeoutError, match="expected goodbye, and none came"):
        cpu.expect("goodbye", timeout_s=0)


@pytest.mark.parametrize("shape", [[0, 2**31 - 1, 2**31 - 1], [0], [0, 2]])
def test_an_array_that_cannot_be_unpacked_is_a_failure_and_no_crash(ends, shape):
    cpu, ap = ends
    array = {"format": "hermitian", "shape": shape, "frame": 1}
    header = ap.frames("statistics", block=0, mean=array, covariance=array, estimator=array)
    ap.send_frames([*header, b""])
    with pytest.raises(AssertionError, match="wrong_shape"):
        cpu.expect("statistics")


def test_misuse_gets_a_remedy(ends):
    with pytest.raises(InputError, match="soft_estimates"):
        ends[0].expect("soft_estimate")
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        ScriptedAp("nowhere")
    with pytest.raises(InputError, match="from 0 to 1"):
        ScriptedCpu(ap=2)
    with ScriptedCpu() as cpu, pytest.raises(InputError, match='expect\\("hello"\\)'):
        cpu.welcome()
    with pytest.raises(RunError, match="`with` block"):
        CpuUnderTest().drops()


def test_adaptive_arrays_have_the_widths_of_the_equalizer():
    keys = {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 1e9}
    batch = {"epoch": 1, "batch": 0, "first_block": 0, "blocks": 1}
    rows = np.ones((1, 6, 4))
    with ScriptedCpu(keys) as cpu, ScriptedAp(cpu.endpoint) as ap:
        ap.send("hello")
        cpu.expect("hello")
        cpu.welcome()
        ap.expect("welcome")
        cpu.send("equalizer", epoch=1, ues=[0, 1, 2], scales=np.ones(3), widths=[4, 0, 2])
        ap.expect("equalizer")
        ap.send("soft_estimates", **batch, symbols=rows[:, :2])
        assert cpu.expect("soft_estimates").widths == (4, 2)
        ap.send("raw_samples", **batch, samples=rows, pilots=rows)
        raw = cpu.expect("raw_samples")
        assert (raw.widths, raw.formats["pilots"]) == ((4, 4, 4, 2, 2, 2), "complex64")
        cpu.send("dl_symbols", **batch, symbols=rows)
        assert ap.expect("dl_symbols").formats == {"symbols": "bfp9"}
        with pytest.raises(InputError, match="a width for each row"):
            ap.send("soft_estimates", **batch, symbols=rows)


def test_scripted_nodes_join_a_topology_and_a_hub_speaks_for_its_aps():
    with (
        CpuUnderTest({"topology.parents": [2, 2, -1], "run.min_aps": 2}) as cpu,
        ScriptedAp(cpu.endpoint, 0) as first,
        ScriptedAp(cpu.endpoint, 1) as second,
        ScriptedAp(cpu.endpoint, 2) as hub,
    ):
        with pytest.raises(AssertionError, match='lacks the option "relay"'):
            first.join()
        hub.join(options=["relay", "shared_pilots"], hub=True)
        cpu.wait_for("ap_joined", ap=2)
        for ap in first, second:
            ap.join(options=["relay", "shared_pilots"])
        assert [node.accept_epoch().parent_id for node in (first, second, hub)] == [2, 2, None]
        batch = cpu.order("uplink", range(2))
        grant = hub.expect("ul_grant")
        hub.answer(grant, "soft_estimates", symbols=np.ones((2, 5, 36)), nodes=[2, 1])
        assert cpu.outcome(batch).answered == [1]


def test_a_scripted_ap_answers_its_parent_on_their_link():
    with ScriptedCpu() as cpu, ScriptedAp(cpu.endpoint) as ap:
        ap.send("hello")
        cpu.expect("hello")
        cpu.welcome()
        cpu.send("listen")
        ap.join(hub=True)
        parent = cpu.play_parent(7, cpu.expect("listening").endpoint)
        probe = parent.probe()
        parent.send("ul_grant", epoch=1, batch=0, first_block=0, blocks=1)
        ap.answer(ap.expect("ul_grant", parent=7), "soft_estimates", symbols=np.ones((1, 5, 36)))
        parent.expect("heartbeat", probe=probe, parent=7)
        parent.expect("soft_estimates", parent=7)
