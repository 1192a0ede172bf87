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
