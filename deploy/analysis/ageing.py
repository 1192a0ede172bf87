"""Warnings for scenarios in which a real channel would age more than the emulated one."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from deploy.analysis.motion import use_s, wavelength_m
from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from deploy.analysis.waits import can_wait, fixed_waits_s, link_settings
from protocol.links.outcomes import LinkReport

LinkReports = Mapping[str, Sequence[LinkReport]]
"""What a run found on its modelled links, by flow. A prediction has none."""

_NOTABLE_WAVELENGTHS = 0.05
"""After such a move, Jakes' model leaves 95% of the channel's power coherent."""


def ageing_warnings(first: Plan, links: LinkReports) -> Iterator[str]:
    """Say where the result is optimistic about what the channel does after the pilots."""
    network = first.network
    if network.doppler_hz is None:
        return _of_a_still_channel(network, links)
    return _of_an_ageing_channel(first, float(network.doppler_hz.max()), links)


def _of_an_ageing_channel(first: Plan, doppler_hz: float, links: LinkReports) -> Iterator[str]:
    network = first.network
    scenario = network.scenario
    waits_s = fixed_waits_s(first)
    active = first.design.aps[first.design.link_payload["downlink"].active]
    waits_s = np.zeros(1) if waits_s is None or not active.size else waits_s[active]
    block_s = scenario.frame.tau_c * use_s(scenario)
    wavelengths = doppler_hz * (waits_s.max() + block_s)
    has_fixed_los = scenario.channel.los_phase == "fixed" and network.truth(0).mean.any()
    if has_fixed_los and wavelengths > _NOTABLE_WAVELENGTHS:
        choices = '"unknown"' if scenario.channel.file else '"geometric" or "unknown"'
        yield (
            "the result is optimistic: only the scattering ages. The LoS keeps its phase, while a "
            f"UE moves up to {wavelengths:.2g} wavelengths after the pilots. Set "
            f"channel.los_phase to {choices}."
        )
    if doppler_hz * np.ptp(waits_s) > _NOTABLE_WAVELENGTHS:
        yield (
            f"the downlink is optimistic: the APs get their samples {waits_s.min():.3g} to "
            f"{waits_s.max():.3g} s after the pilots, and each one's channel ages for its own "
            "wait. APs that send together would all wait for the last."
        )
    deadline_s = scenario.links.deadline_s
    misses_pilots = any(link.late or link.lost for link in _pilots_links(links))
    if deadline_s and misses_pilots and first.scheme.precoders_wait_for_cpu and can_wait(network):
        yield (
            f"the CPU waits for late or lost pilots until links.deadline_s = {deadline_s:g}, and "
            "the whole downlink ages meanwhile. So a longer deadline can lower the SE."
        )
    of_the_speed_hz = (scenario.mobility.speed_mps or 0) / wavelength_m(scenario)
    if (of_the_speed_hz - doppler_hz) * block_s > _NOTABLE_WAVELENGTHS:
        yield (
            f"the result is optimistic: mobility.speed_mps means {of_the_speed_hz:.3g} Hz, and "
            f'channel.doppler_hz gives at most {doppler_hz:.3g}. Set it to "auto".'
        )


def _of_a_still_channel(network: Network, links: LinkReports) -> Iterator[str]:
    scenario = network.scenario
    scheme = network.designer.scheme
    real_block_s = scenario.frame.tau_c * use_s(scenario)
    speed_mps = scenario.mobility.speed_mps or 0
    wavelengths = speed_mps * real_block_s / wavelength_m(scenario)
    if wavelengths > _NOTABLE_WAVELENGTHS:
        yield (
            "the result is optimistic: the channel does not age within a block. At "
            f"mobility.speed_mps = {speed_mps:g} a UE moves {wavelengths:.2g} wavelengths in a "
            f'real block of {real_block_s * 1e3:.3g} ms. Set channel.doppler_hz = "auto".'
        )
    waits = scheme.precoders_wait_for_cpu and "downlink" in network.directions
    if waits and scenario.channel.doppler_hz != "auto":  # Otherwise the UEs are said to stand.
        remedy = " Set channel.doppler_hz." if network.channels.samples is None else ""
        round_trip_s = max(2 * _longest_delay_s(network), _median_round_trip_s(links))
        if round_trip_s > network.block_s:
            yield (
                "the downlink is optimistic: the channel does not age while the precoders wait for "
                f"the CPU. The delays of [links] make that round trip up to {round_trip_s:.3g} s, "
                f"and a block lasts {network.block_s:.3g} s.{remedy}"
            )


def _median_round_trip_s(links: LinkReports) -> float:
    """Up and down the slowest path, with the queues."""
    ways = _pilots_links(links), links.get("downlink", ())
    return sum(max((link.latency_p50_s or 0 for link in way), default=0) for way in ways)


def _pilots_links(links: LinkReports) -> Sequence[LinkReport]:
    """The flow that brings the CPU a downlink's pilots. They may come with the uplink's block."""
    return links.get("downlink_pilots") or links.get("uplink", ())


def _longest_delay_s(network: Network) -> float:
    """The fixed delay and the jitter on the slowest path to the CPU."""
    delays_s = np.array([link.delay_s + link.jitter_s for link in link_settings(network)])
    return float(network.topology.along(delays_s).max())
