"""A channel model of one's own. Run it with: cellfree run examples/own_channel.toml"""

import numpy as np

from cellfree.plugins import ChannelInput


def blocked_by_buildings(links: ChannelInput):
    """The longer a link, the likelier that a building takes its LoS and raises its loss."""
    chance_of_los = np.exp(-links.distances_m / links.parameters["clear_m"])
    has_los = links.rng.random(chance_of_los.shape) < chance_of_los
    loss_db = 32 + np.where(has_los, 22, 32) * np.log10(links.distances_m)
    gains = 10 ** (-loss_db / 10)
    los_share = 0.9 * has_los

    antennas = np.arange(links.antennas)
    steering = np.exp(1j * np.pi * np.sin(links.angles)[..., None] * antennas)
    decay = 0.5 ** np.abs(antennas[:, None] - antennas)
    correlation = decay * steering[..., :, None] * steering[..., None, :].conj()

    mean = np.sqrt(gains * los_share)[..., None] * steering
    covariance = (gains * (1 - los_share))[..., None, None] * correlation
    return mean, covariance
