"""A hub that has lost all its APs stays in the epoch, and changes nothing."""

import pytest

from deploy.analysis.forecast import forecasts
from deploy.analysis.network import build_network
from deploy.analysis.plan import make_plan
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


@pytest.mark.parametrize("fronthaul", FRONTHAULS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_sinr_is_that_of_the_network_without_the_hub(scheme, fronthaul):
    keys = {"processing.scheme": scheme, "fronthaul": FRONTHAULS[fronthaul]}
    network = build_network(small(NETWORK | keys))
    for survivors, hubs in SURVIVORS_AND_IDLE_HUBS:
        expected = forecasts(make_plan(network, survivors, 0), 0)
        found = forecasts(make_plan(network, survivors + hubs, 0), 0)
        for direction, forecast in found.items():
            assert forecast.sinr == pytest.approx(expected[direction].sinr, rel=1e-6)
