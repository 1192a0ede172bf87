"""The figures' shortcuts give what `analyze` gives."""

import numpy as np
import pytest

from cellfree import analyze
from cellfree.paper.layout import Case, Comparison, compare
from cellfree.paper.sampling import Receiver, over_channels, over_pilots
from radio.prediction.moments import Draws
from radio.runtime.generators import Purpose
from radio.schemes.lmmse import LocalMmse
from radio.schemes.lrzf import LocalRzf
from radio.schemes.mr import MaximumRatio
from tests.radio.networks import assert_mean, random_csi
from tests.support import small

CASES = tuple(
    Case(scheme, estimator)
    for scheme in ("affine", "obe", "lmmse", "lrzf")
    for estimator in ("mmse", "gls")
)


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_shared_draws_give_exactly_the_values_of_analyze(direction):
    scenario = small({"frame.tau_p": 2})
    rules = ("per_ap", "per_ue")
    outcomes = compare(Comparison(cases=CASES, direction=direction, power_rules=rules), scenario)
    assert len(outcomes) == len(CASES) * len(rules)
    for outcome in outcomes:
        keys = {
            "processing.scheme": outcome.case.scheme,
            "processing.estimator": outcome.case.estimator,
            "downlink.power": outcome.power_rule,
        }
        expected = getattr(analyze(scenario.updated(keys)), direction).se_predicted
        result = outcome.monte_carlo if outcome.closed_form is None else outcome.closed_form
        np.testing.assert_allclose(result, expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("tau_p", [1, 3])
def test_drawing_the_pilots_alone_estimates_the_same_uplink_moments(tau_p):
    csi = random_csi(tau_p=tau_p)[0]
    receivers = [Receiver(one, csi, None) for one in (MaximumRatio(), LocalMmse(), LocalRzf())]
    powers_w = csi.data_powers_w

    def needed(moments):
        received = (moments.variance + np.abs(moments.mean) ** 2) @ powers_w + moments.norm
        return [*moments.mean.ravel(), *received]

    def trials(sampler, purpose):
        draws = (Draws(300, seed, purpose) for seed in range(150))
        results = (sampler(receivers, csi.statistics, one, 0) for one in draws)
        return np.array([list(map(needed, each_receiver)) for each_receiver in results])

    assert_mean(
        trials(over_pilots, Purpose.TRAINING) - trials(over_channels, Purpose.EVALUATION), 0
    )
