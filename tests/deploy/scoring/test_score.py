"""The standard error is that of the estimate: checked on many independent runs."""

import tracemalloc

import numpy as np
import pytest

from deploy.scoring.score import Score
from deploy.scoring.strata import Strata
from protocol.links.model import LinkModel, LinkSettings
from tests.support import SIGMAS


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def score_of(sent, received, arrived=None, chances=None, gains=(1,), debias=False, **options):
    """Score each run as one UE, in two batches."""
    blocks, runs, _ = sent.shape
    arrived = np.ones(blocks, bool) if arrived is None else arrived
    chances = np.ones((blocks, 1)) if chances is None else chances
    score = Score(np.outer(gains, np.ones(runs)), **{"data_share": 1} | options)
    for part in np.split(np.arange(blocks), [blocks // 3]):
        score.add(sent[part], received[part], arrived[part], chances[part, None])
    return score.spectral_efficiency(debias=debias)


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "fading"), [(0.3, 0), (3, 1), (100, 5), (1e4, 1), (1e6, 1)])
def test_errors_are_as_large_as_stated(gain, fading):
    rng = np.random.default_rng(1)
    runs = 600
    blocks = 400
    sent = gaussian(rng, blocks, runs, 8)
    received = (gain + fading * gaussian(rng, blocks, runs, 1)) * sent + gaussian(rng, *sent.shape)
    measured, error = score_of(sent, received, data_share=0.5)
    deviations = (measured - 0.5 * np.log2(1 + gain**2 / (fading**2 + 1))) / error
    assert abs(deviations.mean()) < SIGMAS / np.sqrt(runs)
    assert abs(deviations.std() - 1) < SIGMAS / np.sqrt(2 * runs)


def test_with_no_signal_the_error_is_at_least_the_spread():
    sent, received = gaussian(np.random.default_rng(5), 2, 400, 600, 4)
    measured, error = score_of(sent, received)
    # The estimate is exponential, so the deviation of its sample has the relative variance 2 / n.
    assert error.min() > measured.std() * (1 - SIGMAS * np.sqrt(2 / 600))


def test_silence_scores_zero():
    assert np.concatenate(score_of(np.ones((3, 1, 4)), np.zeros((3, 1, 4)))).tolist() == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("fading", [0.0, 1.0])
def test_debiased_short_intervals_average_to_the_true_se(fading):
    rng = np.random.default_rng(2)
    intervals = 20_000
    blocks = 20
    sent = gaussian(rng, blocks, intervals, 4)
    received = (3 + fading * gaussian(rng, blocks, intervals, 1)) * sent + gaussian(
        rng, *sent.shape
    )
    deviations = []
    for debias in (False, True):
        errors = score_of(sent, received, debias=debias)[0] - np.log2(1 + 9 / (fading**2 + 1))
        deviations.append(abs(errors.mean()) / (errors.std() / np.sqrt(intervals)))
    assert deviations[1] < SIGMAS < deviations[0]


def overloaded(utilisation, **keys):
    return LinkSettings(rate_bps=8 / utilisation, **{"queue_blocks": 1} | keys)


LINKS = {
    "one queue": [overloaded(1.25), *[LinkSettings()] * 3],
    "whole blocks overflow": [overloaded(1.25)] * 4,
    "four queues": [overloaded(u) for u in (1.11, 1.23, 1.37, 1.52)],
    "loss": [LinkSettings(loss=0.5)] * 4,
    "jitter": [LinkSettings(jitter_s=5)] * 4,
    "queues and loss": [overloaded(1.25, loss=0.3)] * 4,
    "no two blocks alike": [overloaded(1.1 + 0.1003 * ap, jitter_s=1.7) for ap in range(4)],
    "two rare overflows": [overloaded(1.009), *[LinkSettings()] * 3],
}


def error_over_spread(links, runs):
    """Over runs of 300 blocks from four APs, each run with its own fading, losses and jitter."""
    rng = np.random.default_rng(3)
    gains = np.array([12, 6, 3, 1.5])
    results = []
    for seed in range(runs):
        model = LinkModel(links, deadline_s=4, block_period_s=1, seed=seed, flow="uplink")
        on_time = model.carry(0, 300, np.ones(4, int))
        sent = gaussian(rng, 300, 1, 24)
        gain = (on_time * (1 + 0.1 * gaussian(rng, 300, 4))) @ gains
        received = gain[:, None, None] * sent + gaussian(rng, *sent.shape)
        results.append(score_of(sent, received, on_time.any(axis=1), model.chances, gains))
    measured, error = np.hstack([np.array(result) for result in results])
    return np.sqrt(np.mean(error**2)) / measured.std(ddof=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_a_links_chance_counts_as_error_and_its_schedule_does_not(name):
    runs = 200
    assert abs(1 / error_over_spread(LINKS[name], runs) - 1) < SIGMAS / np.sqrt(2 * runs)


def test_a_pattern_that_comes_once_errs_high():
    assert error_over_spread([overloaded(1.005), *[LinkSettings()] * 3], runs=50) > 1


def test_a_lone_block_is_compared_with_the_group_that_is_nearest_for_its_ue():
    strata = Strata(gains=np.array([[9, 1], [1, 9]]), size=1)
    chances = np.array([[1, 0.5], [1, 0.5], [0.5, 1], [0.5, 1], [1, 1]])
    strata.add(np.outer([1, 3, 11, 13, 5], [1, 1])[..., None], chances[:, None])
    pairs = 2 * 2 + 2 * 2
    assert strata.covariance().ravel() == pytest.approx([pairs + 9 * 2 / 3, pairs + 49 * 2 / 3])


def test_ever_new_chances_keep_their_variance_in_flat_memory():
    rng = np.random.default_rng(4)
    strata = Strata(np.ones((1, 1)), size=1)
    held = []
    tracemalloc.start()
    try:
        for chances in rng.uniform(size=(6, 1024, 1, 1)):
            strata.add(10 * chances + rng.normal(size=chances.shape), chances)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] < 2 * held[0]
    # Squared differences between neighbours have under twice the variance of squares.
    assert strata.covariance().item() / 6144 == pytest.approx(1, abs=SIGMAS * np.sqrt(4 / 6144))


def test_a_schedule_is_not_taken_for_the_bias_of_short_intervals():
    rng = np.random.default_rng(6)
    intervals = 20_000
    gains = np.tile([3, 1], 10)
    sent = np.exp(2j * np.pi * rng.uniform(size=(20, intervals, 4)))
    received = gains[:, None, None] * sent + gaussian(rng, *sent.shape)
    chances = np.column_stack([np.ones(20), gains == 3])
    measured = score_of(sent, received, chances=chances, gains=(1, 2), debias=True)[0]
    errors = measured - np.log2(1 + gains.mean() ** 2 / (gains.var() + 1))
    assert abs(errors.mean()) < SIGMAS * errors.std() / np.sqrt(intervals)
