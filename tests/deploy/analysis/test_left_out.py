"""What a prediction admits about the downlink's widths, and about rounded covariances."""

import pytest

from cellfree import analyze
from deploy.analysis.left_out import left_out_of_the_prediction
from deploy.analysis.network import build_network
from tests.support import small

FEW_DRAWS = {"processing.training_draws": 50, "processing.evaluation_draws": 50}
RAW = {"processing.scheme": "centralized_mmse"}
SEQUENTIAL = {"processing.scheme": "sequential_mmse"}
FACTOR = SEQUENTIAL | {"fronthaul.covariance_format": "factor16"}
STRIPE = {"topology.shape": "stripes"}


def budget(link_bps, format="adaptive"):
    return {"fronthaul.downlink_format": format, "fronthaul.downlink_link_budget_bps": link_bps}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (RAW | budget(2e8), "downlink SE can be far off"),
        (RAW | budget(2e8, "companded"), "downlink SE can be far off"),
        (SEQUENTIAL | budget(1.3e8), "downlink SE can be far off"),
        (SEQUENTIAL | budget(1.3e8) | STRIPE, None),
        (RAW | budget(2e9), None),
        (budget(1.3e8), None),
    ],
)
def test_analyze_warns_where_it_matters(keys, words):
    warnings = analyze(small(FEW_DRAWS | keys)).warnings
    assert [words in warning for warning in warnings] == ([True] if words else [])


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (FACTOR | STRIPE, "covariances in factor16"),
        (FACTOR | STRIPE | {"fronthaul.format": "scaled4"}, None),
    ],
)
def test_a_run_that_differs_knows_these_causes(keys, words, direction):
    causes = left_out_of_the_prediction(build_network(small(keys)), direction)
    assert [words in cause for cause in causes] == ([True] if words else [])
