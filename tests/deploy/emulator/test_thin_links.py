"""What lets sequential MMSE do with little on one link into the CPU."""

import numpy as np
import pytest

from cellfree import InputError, Scenario, Testbed, analyze
from tests.deploy.emulator.test_budgets import row_bytes
from tests.support import SIMULATED, simulated, small

pytestmark = simulated
HUB = {"topology.hub_at_cpu": True}
SEQUENTIAL = {"processing.scheme": "sequential_mmse"}
FACTOR = SEQUENTIAL | {"fronthaul.covariance_format": "factor16"}


def test_a_hub_at_the_cpu_joins_its_links_with_no_more_cable():
    stripes = {"topology.shape": "stripes", "topology.branches": 2}
    plain = analyze(small(stripes))
    joined = analyze(small(stripes | HUB))
    parents = [4 if parent < 0 else parent for parent in plain.network.parents]
    assert joined.network.parents == [*parents, -1]
    assert joined.network.hub_positions == [joined.network.cpu_position]
    assert joined.network.cable_m == pytest.approx(plain.network.cable_m)
    assert joined.fronthaul.uplink.cpu_bps == plain.fronthaul.uplink.cpu_bps / 2
    with pytest.raises(InputError, match="hub_at_cpu has no effect beside topology"):
        analyze(small(HUB | {"topology.parents": [-1] * 4}))


def test_half_precision_covariances_cost_no_se_and_the_last_link_has_none(make_testbed):
    exact = make_testbed(SEQUENTIAL | HUB | {"run.blocks": 40}).run()
    result = make_testbed(FACTOR | HUB | {"run.blocks": 40}).run()
    for name, part in result.directions().items():
        assert part.se_measured == pytest.approx(exact.directions()[name].se_measured, abs=0.01)
    load = result.fronthaul.uplink
    sizes = [link.payload_bps / 8e5 - 3 * 199 * 8 for link in load.per_ap]
    assert sizes == pytest.approx([18, 18, 18, 18, 0])
    assert load.payload_bytes_per_block == load.predicted_payload_bytes_per_block


def test_the_last_links_whole_budget_goes_to_its_streams():
    # Twelve bits a use, and a byte for each row's padding, but no room for a covariance.
    size = 3 * (row_bytes(4) + 1)
    budget = {"fronthaul.format": "companded", "fronthaul.link_budget_bps": size * 8e5}
    widths = analyze(small(FACTOR | HUB | budget)).network.widths
    assert [sum(link) for link in widths] == [11, 11, 11, 11, 12]


@pytest.mark.slow
def test_a_default_layout_keeps_99_percent_on_2_5_gigabits():
    common = SIMULATED | {"run.direction": "uplink", "run.blocks": 100}
    common |= {"processing.training_draws": 100, "processing.evaluation_draws": 20}
    thin = FACTOR | HUB | {"fronthaul.format": "companded", "fronthaul.link_budget_bps": 2.5e9}
    results = []
    for keys in {"processing.scheme": "centralized_mmse"}, thin:
        with Testbed(Scenario.load(None, common | keys)) as testbed:
            results.append(testbed.run())
    centralized, ours = results
    assert np.mean(ours.uplink.se_measured) >= 0.99 * np.mean(centralized.uplink.se_measured)
    assert max(ours.fronthaul.uplink.busiest_link_bps, ours.fronthaul.uplink.cpu_bps) <= 2.5e9
