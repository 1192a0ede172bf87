"""When a gap between a measured and a predicted figure is worth a warning."""

import numpy as np
import pytest
from scipy import stats

from deploy.scoring.comparison import Comparison


def gap(measured, predicted, error=None, **more):
    arrays = (None if v is None else np.array(v, float) for v in (measured, predicted, error))
    return Comparison("SE", "UE {}".format, "bit/s/Hz", *arrays, **more).worst_gap()


def test_the_largest_gap_is_named_and_the_others_are_counted():
    found = gap([1.1, 2.0, 2.5, 9.0], [1.0, 2.0, 3.0, 5.0], [1e-3] * 3 + [2], degrees_of_freedom=99)
    assert found == (
        "the SE of UE 2 is 2.5 ± 0.001 bit/s/Hz against a predicted 3, with such a gap for 1 more"
    )


@pytest.mark.parametrize("sign", [-1, 1])
def test_an_exact_figure_may_be_3_per_cent_off(sign):
    assert gap([100 + sign * 2.9], [100]) is None
    assert gap([100 + sign * 3.1], [100])


def test_a_bias_excuses_only_a_figure_that_is_too_high():
    assert gap([1.4], [1], bias=0.5) is None
    assert gap([1.6], [1], bias=0.5) and gap([0.6], [1], bias=0.5)


def test_a_figure_that_should_be_zero_may_be_negligible():
    assert gap([0, 1e-4], [0, 0], negligible=1e-3) is None
    assert gap([0, 1e-2], [0, 0], negligible=1e-3)
    assert gap([0], [1], [0])


@pytest.mark.parametrize(
    ("degrees", "ues"), [(4, 1), (19, 10), (999, 40), (1, 1000), (10**6, 1000)]
)
def test_the_threshold_is_students_for_all_figures_together(degrees, ues):
    threshold = stats.t.isf(1e-5 / 2 / ues, degrees)
    # A prediction with three quarters of the run's error makes a total of five quarters.
    more = {"degrees_of_freedom": degrees, "prediction_error_ratio": 0.75}
    for share, differs in (0.99, False), (1.01, True):
        measured = [1 + share * threshold * 0.125] + [1] * (ues - 1)
        assert bool(gap(measured, [1] * ues, [0.1] * ues, **more)) == differs


def test_a_gap_that_all_share_is_found_in_their_mean():
    threshold = stats.t.isf(1e-5 / 2, 999)
    below, above = ([1 + share * threshold * 0.1] * 10 for share in (0.99, 1.01))
    assert gap(below, [1] * 10, [0.1] * 10, degrees_of_freedom=999) is None
    assert "SE of all on average" in gap(above, [1] * 10, [0.1] * 10, degrees_of_freedom=999)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [3, 20, 200])
def test_fading_powers_raise_alarms_no_more_often_than_stated(blocks):
    """By Student's t alone, several of these runs of 20 blocks would."""
    runs = 2000
    alarms = 0
    for powers in np.random.default_rng(0).exponential(size=(runs, 40, blocks)):
        errors = powers.std(axis=1, ddof=1) / np.sqrt(blocks)
        alarms += bool(gap(powers.mean(axis=1), [1] * 40, errors, degrees_of_freedom=blocks - 1))
    # The 40 figures have a chance of 1e-5, and so has their mean.
    assert alarms <= stats.poisson.isf(1e-3, runs * 2e-5)
