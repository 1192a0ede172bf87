"""The stand-ins against each other."""

import numpy as np
import pytest

from cellfree import InputError, RunError
from cellfree.testing import CpuUnderTest, ScriptedAp, ScriptedCpu
from cellfree.testing.network import network_of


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


def test_the_stand_ins_follow_the_codings_of_the_welcome():
    fronthaul = {"format": "companded", "total_budget_bps": 1e9, "transform": "klt"}
    fronthaul |= {"downlink_format": "companded", "downlink_total_budget_bps": 1e9}
    keys = {"processing.scheme": "p_mmse", "fronthaul": fronthaul | {"pilot_format": "scaled2"}}
    batch = {"epoch": 1, "batch": 0, "first_block": 0, "blocks": 1}
    pilots = np.full((1, 1, 12), 1 - 1j)
    with ScriptedCpu(keys) as cpu, ScriptedAp(cpu.endpoint) as ap:
        ap.send("hello")
        cpu.expect("hello")
        cpu.welcome()
        ap.expect("welcome", transform="klt")
        widths = {"widths": [4, 0, 2], "downlink_widths": [5]}
        cpu.send("equalizer", epoch=1, ues=[0], scales=np.ones(1), transform=np.eye(3), **widths)
        ap.expect("equalizer", transform=np.eye(3))
        ap.send("raw_samples", **batch, samples=np.ones((1, 2, 36)), pilots=pilots)
        raw = cpu.expect("raw_samples")
        assert (raw.widths, raw.formats) == ((4, 2), {"samples": "companded", "pilots": "scaled2"})
        np.testing.assert_allclose(raw.pilots, pilots, rtol=1e-6)
        cpu.send("dl_samples", **batch, samples=np.ones((1, 3, 36)))
        sent = ap.expect("dl_samples")
        assert (sent.widths, sent.formats) == ((5, 5, 5), {"samples": "companded"})


def test_the_cpu_takes_a_scripted_aps_estimates_without_the_covariance_that_it_omits():
    keys = {"processing.scheme": "sequential_mmse", "fronthaul.covariance_format": "factor16"}
    with CpuUnderTest(keys) as cpu, ScriptedAp(cpu.endpoint) as ap:
        ap.join(options=["sequential_mmse", "covariance_format"])
        assert ap.accept_epoch().omits_covariance
        batch = cpu.order("uplink", range(2))
        ap.answer(ap.expect("ul_grant"), "soft_estimates", symbols=np.ones((2, 5, 36)))
        assert (cpu.outcome(batch).fused == 1).all()
        cpu.order("downlink", range(2))
        halves = np.tile(np.eye(5) / 2, (2, 1, 1))
        ap.answer(ap.expect("covariance_grant"), "covariances", covariance=halves)
        ap.expect("dl_symbols")


def test_a_budget_for_the_uplink_brings_no_downlink_matrices_to_an_ap_without_the_option():
    fronthaul = {"format": "adaptive", "total_budget_bps": 5e8, "objective": "fair"}
    keys = {"seed": 2, "fronthaul": fronthaul, "run.min_aps": 2}
    network = network_of(keys)
    csi = network.csi(np.arange(2), 0)
    among_our_aps = network.designer.design_offline(np.arange(2), csi).design
    assert "downlink_matrices" in among_our_aps.matrices_for_aps, "choose a seed that narrows"
    with (
        CpuUnderTest(keys) as cpu,
        ScriptedAp(cpu.endpoint, 0) as first,
        ScriptedAp(cpu.endpoint, 1) as second,
    ):
        for ap in first, second:
            own = csi[ap.ap]
            links = {"mean": own.statistics.mean, "covariance": own.statistics.covariance}
            ap.join(options=["adaptive"], estimator=own.estimator, **links)
        assert [ap.accept_epoch().downlink_matrices for ap in (first, second)] == [None, None]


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
