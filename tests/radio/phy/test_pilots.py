import numpy as np
import pytest

from radio.channel.statistics import LinkStatistics
from radio.network.pilot_rules import assign_pilots
from radio.phy.air import Air, replay_indices
from radio.runtime.hooks import PluginContext
from tests.radio.networks import assert_mean, interface_of, random_csi

BLOCKS = range(10_000)


def air_of(csi, split=False):
    interface = interface_of(csi, split)
    return interface, Air(interface, csi.statistics[0], None, seed=1, ap=0, dtype=np.complex128)


def outer(vectors):
    return vectors[..., :, None] * vectors[..., None, :].conj()


@pytest.mark.parametrize("length", [1, 3, 8])
def test_pilots_are_orthogonal_with_energy_tau_p(length):
    sequences = random_csi(tau_p=length).pilots.sequences
    np.testing.assert_allclose(sequences @ sequences.conj().T, length * np.eye(length), atol=1e-12)


def test_despread_samples_have_the_stated_mean_and_covariance():
    csi = random_csi(ues=5, tau_p=3)
    pilots = csi.pilots
    links = csi.statistics[0]
    despread = pilots.despread(air_of(csi)[1].pilot_samples("uplink", BLOCKS))
    assert_mean(despread, pilots.mean(links))
    assert_mean(outer(despread - pilots.mean(links)), 3 * pilots.covariance(links))


def test_fading_has_the_links_statistics():
    csi = random_csi()
    links = csi.statistics[0]
    channels = air_of(csi)[1].channels("uplink", BLOCKS)
    assert_mean(channels, links.mean)
    assert_mean(outer(channels - links.mean), links.covariance)


def test_data_samples_are_the_ues_symbols_through_the_channel_plus_unit_noise():
    interface, air = air_of(random_csi())
    sent = np.sqrt(interface.data_powers_w)[:, None] * interface.symbol_source(1, "uplink").symbols(
        BLOCKS
    )
    noise = air.data_samples(BLOCKS) - air.channels("uplink", BLOCKS).swapaxes(1, 2) @ sent
    assert_mean(outer(noise.reshape(len(BLOCKS), -1)), np.eye(4))


@pytest.mark.parametrize("split", [False, True])
def test_the_directions_share_a_channel_only_in_a_split_block(split):
    _, air = air_of(random_csi(), split)
    up, down = (air.pilot_samples(way, range(3)) for way in ("uplink", "downlink"))
    assert np.array_equal(up, down) == split


def test_noise_is_independent_between_aps_directions_pilots_and_data():
    interface = interface_of(random_csi())
    silence = LinkStatistics(np.zeros((4, 1), complex), np.zeros((4, 1, 1), complex))
    airs = [Air(interface, silence, None, seed=1, ap=ap) for ap in (0, 1)]
    noise = [air.pilot_samples(way, BLOCKS) for air in airs for way in ("uplink", "downlink")]
    noise += [air.data_samples(BLOCKS) for air in airs]
    assert_mean(outer(np.dstack(noise)[:, 0]), np.eye(12))


def test_replay_visits_every_sample_once_a_pass_in_any_batch():
    indices = replay_indices(1, 0, 7, range(21))
    assert (np.sort(np.reshape(indices, (3, 7))) == np.arange(7)).all()
    assert replay_indices(1, 0, 7, range(5, 16)) == indices[5:16]
    assert indices[:7] != indices[7:14]


def test_round_robin_needs_no_multiple_of_tau_p():
    assert assign_pilots(
        "round_robin", PluginContext(), np.ones((2, 5)), np.ones(5), 3
    ).tolist() == [0, 1, 2, 0, 1]


@pytest.mark.parametrize(("ues", "length"), [(11, 3), (2, 4), (5, 1)])
def test_greedy_gives_each_ue_the_least_contaminated_pilot(ues, length):
    csi = random_csi(aps=6, ues=ues, spread_db=30)
    gains = csi.statistics.gains
    powers_w = csi.pilots.powers_w
    assignment = assign_pilots("greedy", PluginContext(), gains, powers_w, length)
    assert assignment[:length].tolist() == list(range(min(ues, length)))
    for ue in range(length, ues):
        heard = (powers_w * gains[gains[:, ue].argmax()])[:ue]
        assert assignment[ue] == np.bincount(assignment[:ue], heard).argmin()
