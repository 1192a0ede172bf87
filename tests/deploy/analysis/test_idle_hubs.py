"""A hub that has lost all its APs stays in the epoch, and changes nothing."""

import pytest

from deploy.analysis.forecast import forecasts
from deploy.analysis.network import build_network
from deploy.analysis.plan import make_plan
from deploy.analysis.relayed_rounding import trial_blocks
from radio.schemes.table import SCHEMES
from tests.support import small

# Hub 4 is between the CPU and AP 2, and hub 5 between AP 0 and AP 3.
NETWORK = {
    "topology.parents": [-1, -1, 4, 5, -1, 0],
    "processing.training_draws": 30,
    "processing.evaluation_draws": 20,
}
FRONTHAULS = {
    "exact": {},
    "scaled": {"format": "scaled4"},
    "adaptive": {"format": "adaptive", "link_budget_bps": 6e8},
}
SURVIVORS_AND_IDLE_HUBS = [([0, 1], [4]), ([0, 1], [5]), ([1], [4, 5]), ([0, 2, 4], [5])]


def as_forecast(plan):
    return {direction: forecast.sinr for direction, forecast in forecasts(plan, 0).items()}


def by_the_formulas(plan):
    network = plan.network
    sums = plan.sinr_sums(network.truth(0)[plan.design.aps], network.evaluation_draws)
    return {direction: sums.prediction(direction).sinr for direction in network.directions}


@pytest.mark.parametrize("fronthaul", FRONTHAULS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_sinr_is_that_of_the_network_without_the_hub(scheme, fronthaul):
    keys = {"processing.scheme": scheme, "fronthaul": FRONTHAULS[fronthaul]}
    network = build_network(small(NETWORK | keys))
    for survivors, hubs in SURVIVORS_AND_IDLE_HUBS:
        plans = [make_plan(network, nodes, 0) for nodes in (survivors, survivors + hubs)]
        # Hub 5 makes AP 0 a relay, which applies its weights before it rounds, and not after.
        rounds_otherwise = {0, 5} <= {*survivors, *hubs} and trial_blocks(network, "uplink")
        expected, found = map(by_the_formulas if rounds_otherwise else as_forecast, plans)
        for direction, sinr in found.items():
            assert sinr == pytest.approx(expected[direction], rel=1e-6)
