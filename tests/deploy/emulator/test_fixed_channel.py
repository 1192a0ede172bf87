"""Without fading, SE and BER are those of the textbook."""

import numpy as np
import pytest
from scipy.stats import norm

from cellfree import Scenario
from tests.support import SIGMAS, simulated

pytestmark = simulated
# With this, the symbols arrive turned, and with a gain that is far from 1.
PLUGIN = """
import numpy as np
from cellfree import Equalizer, Scheme

class Turned(Scheme):
    def design(self, knowledge, serving):
        return Equalizer((2 + 1j) * np.eye(2) * serving[..., None, None])
"""


def textbook_ber(bits, snr):
    """Gray-mapped square QAM: the chance of each level for each, times the bits that differ."""
    levels = np.arange(2 ** (bits // 2))
    gray = levels ^ levels >> 1
    spacing = np.sqrt(12 * snr / (2**bits - 1))
    edges = np.r_[-np.inf, levels[1:] - 0.5, np.inf]
    chances = np.diff(norm.cdf(spacing * (edges - levels[:, None])))
    return (chances * np.bitwise_count(gray[:, None] ^ gray)).sum(axis=1).mean() / (bits // 2)


@pytest.mark.parametrize(
    ("name", "bits", "snr"), [("qpsk", 2, 2), ("16qam", 4, 9), ("64qam", 6, 30)]
)
def test_ber_se_and_constellation_of_two_ues(make_testbed, tmp_path, name, bits, snr):
    """uplink.{ber constellation} epochs.uplink.{ber se_predicted se_measured se_error}"""
    snrs = np.array([snr, 2 * snr])
    channel = tmp_path / "fixed.npz"
    np.savez(channel, R=np.zeros((1, 2, 2, 2)), g_los=[np.diag(2 * np.sqrt(snrs))], p=0.25)
    (tmp_path / "turned.py").write_text(PLUGIN)
    keys = {"channel.file": channel, "processing.scheme": f"{tmp_path / 'turned.py'}:Turned"}
    keys |= {"processing.fusion": "sum", "downlink.power": "per_ue", "run.modulation": name}
    keys |= {"links.loss": 0.2, "run.blocks": 700, "run.batch_blocks": 70, "run.lost_after_s": 120}
    testbed = make_testbed(Scenario.load(None, keys), keep_symbols=True)
    result = testbed.run()
    gains = {"uplink": (2 - 1j) * 2 * snrs, "downlink": (2 + 1j) / 5**0.5 * np.sqrt(snrs)}
    ber = np.array([textbook_ber(bits, one) for one in snrs])
    se = 0.995 * np.log2(1 + snrs)
    assert 0.01 < ber[1] < ber[0] < 0.2
    for direction, whole in result.directions().items():
        for part in (whole, getattr(result.epochs[0], direction)):
            share = part.blocks_complete / 700
            symbols = 199 * part.blocks_complete
            # I and Q err independently, each by a share of its bits between 0 and 1.
            assert (np.abs(part.ber - ber) < SIGMAS * np.sqrt(ber / (2 * symbols))).all()
            assert part.se_predicted == pytest.approx(se)
            # ln(1 + SNR) from n symbols has a variance under 2 / n.
            error = np.sqrt(2 / symbols) / np.log(2)
            assert part.se_measured == pytest.approx(share * se, abs=SIGMAS * share * error)
            binomial = se * np.sqrt(share * (1 - share) / 699)
            assert part.se_error == pytest.approx(binomial, abs=error)
        points = testbed.symbols(direction).received[:100, :, :3].swapaxes(0, 1).reshape(2, -1)
        shown = np.array(whole.constellation) @ [1, 1j]
        np.testing.assert_allclose(shown, points / gains[direction][:, None], atol=1e-3)
