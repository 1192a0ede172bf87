"""SE measured along a block, on symbols whose SINR at each use is known."""

import numpy as np
import pytest

from deploy.analysis.network import build_network
from deploy.scoring.aged_score import AgedScore
from deploy.scoring.intervals import EpochRecord
from deploy.scoring.scorer import Scorer
from radio.phy.symbols import constellation
from tests import dense
from tests.radio.networks import assert_mean, gaussian
from tests.support import SIGMAS, small

UES = 400
"""They are independent, and so stand for as many runs."""


def blocks_of(count, uses, ues=UES, points=None):
    """A gain that turns twice and fades out, with a random part that a whole block shares."""
    random = np.random.default_rng(count)
    along = np.linspace(0, 1, uses)
    gain = 6 * (1 - along) * np.exp(4j * np.pi * along)
    shape = count, ues, uses
    sent = gaussian(random, *shape) if points is None else random.choice(points, shape)
    received = (gain + gaussian(random, count, ues, 1)) * sent + gaussian(random, *shape)
    return sent, received, abs(gain) ** 2 / 2


def scored(sent, received, arrived=None, bits=0):
    score = AgedScore(*sent.shape[1:], data_share=0.5, bits_per_symbol=bits)
    score.add(sent, received, np.ones(len(sent), bool) if arrived is None else arrived, None)
    return score


@pytest.mark.parametrize(("blocks", "uses", "ues"), [(10, 40, UES), (100, 40, UES), (20, 1500, 60)])
def test_short_runs_have_no_bias_and_the_error_is_the_spread_between_runs(blocks, uses, ues):
    sent, received, sinr = blocks_of(blocks, uses, ues)
    se, error = scored(sent, received).spectral_efficiency()
    assert_mean(se, 0.5 * np.log2(1 + sinr).mean())
    assert_mean(error**2 - (se - se.mean()) ** 2, 0)


def test_lost_blocks_carry_nothing_and_a_regular_pattern_adds_little_error():
    sent, received, sinr = blocks_of(1220, 8, ues=100)
    se, error = scored(sent, received, np.arange(1220) % 4 > 0).spectral_efficiency()
    assert_mean(se, 0.75 * 0.5 * np.log2(1 + sinr).mean())
    assert_mean(error**2 - (se - se.mean()) ** 2, 0)


def test_qam_carries_the_information_of_each_uses_sinr():
    sent, received, sinr = blocks_of(40, 12, points=constellation(4))
    carried = scored(sent, received, bits=4).with_constellation(None, 4)
    assert_mean(
        carried, 0.5 * np.mean([dense.mutual_information(constellation(4), s) for s in sinr])
    )


@pytest.mark.parametrize(("blocks", "uses"), [(1, 1), (2, 1), (1, 30), (3, 2)])
def test_the_fewest_symbols_give_finite_figures_and_silence_gives_zero(blocks, uses):
    sent, received, _ = blocks_of(blocks, uses, ues=2)
    se, error = scored(sent, received * [[1], [0]]).spectral_efficiency()
    assert np.isfinite([se, error]).all()
    assert se[1] == error[1] == 0


def test_blocks_after_a_close_still_count():
    sent, received, sinr = blocks_of(60, 10)
    score = scored(sent[:20], received[:20])
    score.close()
    score.add(sent[20:], received[20:], np.ones(40, bool), None, 20)
    se, error = score.spectral_efficiency()
    assert_mean(se, 0.5 * np.log2(1 + sinr).mean())
    assert abs(se.std() / error.mean() - 1) < SIGMAS / np.sqrt(2 * UES)


def test_batches_that_overtake_each_other_change_nothing_and_old_intervals_are_freed():
    keys = {"channel.doppler_hz": 100, "frame.tau_c": 6, "mobility.every_blocks": 12}
    network = build_network(small(keys))
    source = network.interface.symbol_source(network.scenario.seed, "uplink")
    noise = gaussian(np.random.default_rng(1), *source.symbols(range(36)).shape)
    results = []
    for order in [0, 1, 2, 3, 4, 5], [0, 2, 1, 5, 4, 3]:
        scorer = Scorer(network, keep_symbols=False)
        record = scorer.start_epoch(EpochRecord(1, [0, 1, 2, 3], [-1] * 4, 0, 0))
        for batch in order:
            blocks = range(6 * batch, 6 * batch + 6)
            signal = 3 * source.symbols(blocks) + noise[blocks]
            scorer.score(1, "uplink", blocks, signal, np.full(6, 4), np.ones((6, 1, 4)))
        results.append(record.result().uplink)
        assert [bool(one.score._sums) for one in record.intervals("uplink")] == [False, False, True]
    assert results[0].se_measured == pytest.approx(results[1].se_measured, rel=1e-12)
    assert results[0].se_error == pytest.approx(results[1].se_error, rel=1e-9)
