"""The air that ages, against SciPy's J₀, Monte Carlo, and UEs that really move."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0

from deploy.analysis.network import build_network
from radio.channel.ageing import bessel_j0
from tests.radio.networks import assert_mean
from tests.support import small

DOPPLER_HZ = [0, 4000, 15000]
USE_S = 5e-6
KEYS = {"channel.doppler_hz": DOPPLER_HZ, "frame.tau_c": 9, "frame.tau_p": 1}


@given(st.lists(st.floats(0, 20) | st.floats(0, 500) | st.floats(0, 1e9), min_size=1, max_size=4))
def test_j0_is_scipys(values):
    x = np.array(values)
    np.testing.assert_allclose(bessel_j0(x), j0(x), rtol=0, atol=1e-7 if x.max() > 200 else 1e-13)


def test_single_precision_keeps_what_a_slow_channel_loses():
    x = np.geomspace(1e-4, 3, 30)
    np.testing.assert_allclose(1 - bessel_j0(x, np.float32), 1 - j0(x), rtol=1e-6)


def downlink_channels(air, blocks, uses, waits_s=None):
    """g[n] as (B, K, N, τ), from what the UEs hear of each antenna alone."""
    heard = [
        air.at_the_ues(blocks, np.tile(unit[:, None], (len(blocks), 1, uses)), waits_s)
        for unit in np.eye(2, dtype=complex)
    ]
    return np.stack(heard, axis=2).conj()


@pytest.mark.parametrize("phase", ["fixed", "unknown"])
@pytest.mark.parametrize(("doppler_hz", "wait_s"), [(DOPPLER_HZ, 0), (9000, 2e-5)])
def test_each_use_has_jakes_correlation_with_the_pilots_and_the_same_law(phase, doppler_hz, wait_s):
    keys = {"channel.los_phase": phase, "channel.doppler_hz": doppler_hz}
    network = build_network(small(KEYS | keys))
    air = network.air(1, 0, dtype=np.complex128)
    truth = network.truth(0)[1]
    blocks = range(6000)
    later = downlink_channels(air, blocks, 8, np.full(len(blocks), wait_s)) - truth.mean[..., None]
    at_pilots = air.channels("downlink", blocks) - truth.mean
    times_s = wait_s + USE_S * np.arange(1, 9)
    rho = j0(2 * np.pi * np.outer(np.broadcast_to(doppler_hz, 3), times_s))
    covariance = truth.covariance[..., None]
    assert_mean(later, 0)
    assert_mean(later[:, :, :, None] * later[:, :, None].conj(), covariance)
    assert_mean(
        later[:, :, :, None] * at_pilots[:, :, None, :, None].conj(),
        covariance * rho[:, None, None],
    )


@pytest.mark.parametrize("doppler_hz", [DOPPLER_HZ, 9000])
def test_a_split_frame_has_one_channel_and_the_downlink_follows_the_uplink(doppler_hz):
    keys = KEYS | {"channel.los_phase": "geometric", "channel.doppler_hz": doppler_hz}
    network = build_network(small(keys | {"frame.tau_u": 4}))
    blocks = range(3, 9)
    air = network.air(1, 0, dtype=np.complex128)
    # A wait of minus four uses takes the downlink back to the uplink's uses.
    channels = downlink_channels(air, blocks, 4, np.full(6, -4 * USE_S))
    symbols = network.interface.symbol_source(network.scenario.seed, "uplink").symbols(blocks)
    powers_w = np.array([0.1, 0.2, 0.05])
    signal = air.data_samples(blocks, powers_w) - air.data_samples(blocks, 0 * powers_w)
    expected = np.einsum("k,bknt,bkt->bnt", np.sqrt(powers_w), channels, symbols)
    np.testing.assert_allclose(signal, expected, rtol=1e-5)


def test_each_block_ages_for_its_own_wait_in_any_batch():
    air = build_network(small(KEYS | {"channel.los_phase": "geometric"})).air(1, 0)
    waits_s = np.array([0, 3e-5, 1e-5])
    alone = [downlink_channels(air, range(b, b + 1), 8, waits_s[[b]])[0] for b in (2, 0, 1)]
    together = downlink_channels(air, range(3), 8, waits_s)
    np.testing.assert_allclose(together[[2, 0, 1]], alone, rtol=1e-4)


def test_a_geometric_los_turns_as_it_does_when_the_ues_really_move():
    # A step of one emulated block is 9 uses of 50 ns, so 100 steps last 9 uses of the subband.
    moving = {"mobility.speed_mps": 600, "mobility.every_blocks": 100}
    keys = moving | {"channel.doppler_hz": "auto", "channel.los_phase": "geometric"}
    network = build_network(small(KEYS | keys | {"channel.shadowing_db": 0}))
    before, after = (network.truth(block).mean[1] for block in (0, 100))
    assert np.abs(np.angle(after / before)).max() > 0.5
    blocks = range(4000)
    channels = downlink_channels(network.air(1, 0), blocks, 8, np.full(len(blocks), USE_S))
    assert_mean(channels[..., -1], after)
