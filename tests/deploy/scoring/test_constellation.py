"""What QAM can carry, beside the SE of Gaussian symbols."""

import numpy as np
import pytest
from pytest import approx

from cellfree import analyze
from cellfree.output.report.page import report_html
from radio.phy.symbols import constellation
from tests import dense
from tests.support import simulated, small

KEYS = {"run.modulation": "16qam", "frame.tau_p": 2, "run.blocks": 40, "run.lost_after_s": 120}
PRELOG = 198 / 200


@simulated
def test_it_follows_from_the_symbols_that_arrived(make_testbed):
    """uplink.{se_constellation} epochs.uplink.{se_constellation}"""
    testbed = make_testbed(KEYS | {"network.aps": 1, "links.loss": 0.3}, keep_symbols=True)
    result = testbed.run()
    part = result.uplink
    _, sent, received = testbed.symbols("uplink")
    arrived = received.any(axis=(1, 2))
    assert 0 < arrived.sum() == part.blocks_complete < 40
    expected = []
    for s, r in zip(sent[arrived].swapaxes(0, 1), received[arrived].swapaxes(0, 1), strict=True):
        wanted = s * np.vdot(s, r) / np.vdot(s, s)
        sinr = np.sum(np.abs(wanted) ** 2) / np.sum(np.abs(r - wanted) ** 2)
        expected.append(PRELOG * arrived.mean() * dense.mutual_information(constellation(4), sinr))
    assert part.se_constellation == approx(expected, abs=1e-4)
    assert result.epochs[0].uplink.se_constellation == part.se_constellation
    load = result.fronthaul.uplink
    assert load.bits_per_user_bit == approx(load.payload_bps / (20e6 * sum(expected)), rel=1e-3)


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_analyze_takes_it_at_the_predicted_sinr_and_shows_it(direction):
    result = analyze(small(KEYS | {"run.modulation": "qpsk"}))
    part = getattr(result, direction)
    load = getattr(result.fronthaul, direction)
    sinrs = 2 ** (np.array(part.se_predicted) / PRELOG) - 1
    expected = [PRELOG * dense.mutual_information(constellation(2), sinr) for sinr in sinrs]
    assert max(part.se_predicted) > 3 and part.se_constellation == approx(expected, abs=1e-4)
    assert load.bits_per_user_bit == approx(load.payload_bps / (20e6 * sum(expected)), rel=1e-3)
    mean = f"{np.mean(part.se_constellation):.3f}"
    assert mean in str(result) and f"qpsk carries {mean}" in report_html(result, [])


def test_gaussian_symbols_have_none():
    assert analyze(small()).uplink.se_constellation is None
