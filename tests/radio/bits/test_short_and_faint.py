"""Allocation where padding gives several widths one size, and far below the noise."""

import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cellfree import analyze
from deploy.errors import NoBitsError
from tests.support import small

BPS_OF_A_BYTE = 8 / 10e-6
SCHEMES = ["obe", "team_mmse", "sequential_mmse", "centralized_mmse"]
ADAPTIVE = {"fronthaul.format": "adaptive", "run.direction": "uplink"}
ADAPTIVE |= {"processing.training_draws": 20, "processing.evaluation_draws": 20}


def least_bytes(scheme, symbols):
    """One row of one bit. An AP has 2 antennas and a pilot, and covariances are 3 × 3."""
    row = 4 + math.ceil(2 * symbols / 8)
    return {"centralized_mmse": 2 * (row + 8), "sequential_mmse": row + 8 * 9}.get(scheme, row)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(max_examples=60)
@example("obe", "tree", "total", 3, 250, None)
@example("centralized_mmse", "star", "total", 100, 2000, 1.0)
@given(
    st.sampled_from(SCHEMES),
    st.sampled_from(["star", "tree"]),
    st.sampled_from(["link", "total"]),
    st.integers(1, 5),
    st.integers(1, 30) | st.integers(1, 400),
    st.sampled_from([None, 1e-3, 1.0]),
)
def test_a_budget_is_kept_and_is_refused_only_if_no_row_fits(
    scheme, shape, limit, symbols, budget_bytes, noise_w
):
    budget_bps = budget_bytes * BPS_OF_A_BYTE + 1
    keys = {"processing.scheme": scheme, "topology.shape": shape, "frame.tau_u": symbols}
    keys |= {f"fronthaul.{limit}_budget_bps": budget_bps, "channel.noise_power_w": noise_w}
    scenario = small(ADAPTIVE | keys)
    if budget_bytes < least_bytes(scheme, symbols):
        with pytest.raises(NoBitsError, match="is too small"):
            analyze(scenario)
        return
    result = analyze(scenario)
    load = result.fronthaul.uplink
    assert 0 < (load.busiest_link_bps if limit == "link" else load.payload_bps) <= budget_bps
    # No row is padded where one more bit a value would fit in the same bytes.
    for width in set(np.ravel(result.network.widths)) - {0, 10}:
        assert math.ceil(2 * symbols * (width + 1) / 8) > math.ceil(2 * symbols * width / 8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_loud_noise_is_not_blamed_on_an_ample_budget(scheme):
    keys = {"processing.scheme": scheme, "channel.noise_power_w": 1}
    keys |= {"fronthaul.total_budget_bps": 1e11}
    keys |= {} if scheme == "sequential_mmse" else {"clusters.aps_per_ue": 1}
    result = analyze(small(ADAPTIVE | keys))
    assert all(result.uplink.se_predicted)
    assert "channel.noise_power_w" in result.warnings[0]
    assert not any("budget" in warning for warning in result.warnings)
