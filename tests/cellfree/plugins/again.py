"""Built-in rules written again as plugins, from their formulas and with the public names alone."""

import numpy as np


def standard(links):
    distances = links.distances_m
    gain = 10 ** (-(30.18 + 26 * np.log10(distances)) / 10)
    factor = 10 ** (1.3 - 0.003 * distances)
    steps = np.linspace(-9, 9, 601)
    density = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
    angles = links.angles[..., None] + np.radians(30) * steps
    rays = np.exp(1j * np.pi * np.sin(angles)[..., None] * np.arange(links.antennas))
    correlation = np.einsum("s,mksa,mksb->mkab", density, rays, rays.conj())
    mean = np.sqrt(gain * factor / (1 + factor))[..., None] * rays[:, :, len(steps) // 2]
    return mean, (gain / (1 + factor))[..., None, None] * correlation


def greedy(network):
    pilots = []
    for ue, gains in enumerate(network.gains.T):
        heard = network.powers_w * network.gains[gains.argmax()]
        on_each = [
            sum(heard[other] for other in range(ue) if pilots[other] == pilot)
            for pilot in range(network.pilot_count)
        ]
        pilots.append(ue if ue < network.pilot_count else np.argmin(on_each))
    return pilots


def dcc(network):
    serving = network.gains == network.gains.max(axis=0)
    for row, gains in enumerate(network.gains):
        for pilot in set(network.pilots):
            serving[row, np.argmax(gains * (network.pilots == pilot))] = True
    return serving


def per_ap(downlink):
    served = downlink.gains * downlink.serving
    return downlink.limit_w * served / served.sum(axis=1, keepdims=True).clip(1e-300)


def max_min(downlink):
    powers_w = np.ones(len(downlink.pilots))
    for _ in range(300):
        powers_w = powers_w / downlink.sinr(powers_w)
        powers_w = powers_w * downlink.limit_w / downlink.ap_power_w(powers_w).max()
    return powers_w


def fractional(uplink):
    claims = uplink.gains.sum(axis=0) ** uplink.parameters["exponent"]
    return uplink.max_powers_w * claims / claims.max()
