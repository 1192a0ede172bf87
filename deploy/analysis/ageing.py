"""Warnings for scenarios in which a real channel would age. The emulated one never does."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from deploy.analysis.motion import wavelength_m
from deploy.analysis.network import Network
from protocol.links.outcomes import LinkReport

LinkReports = Mapping[str, Sequence[LinkReport]]
"""What a run found on its modelled links, by flow. A prediction has none."""

_COHERENCE_BANDWIDTH_HZ = 200e3
"""A real block is at most about so wide, and so lasts τ_c over this: 1 ms by default."""
_NOTABLE_WAVELENGTHS = 0.05
"""After such a move, Jakes' model leaves 95% of the channel's power coherent."""


def ageing_warnings(network: Network, links: LinkReports) -> Iterator[str]:
    """Say where the result is optimistic because the channel stands still after the pilots."""
    scenario = network.scenario
    scheme = network.designer.scheme
    real_block_s = max(scenario.frame.tau_c / _COHERENCE_BANDWIDTH_HZ, network.block_s)
    speed_mps = scenario.mobility.speed_mps or 0
    wavelengths = speed_mps * real_block_s / wavelength_m(scenario)
    if wavelengths > _NOTABLE_WAVELENGTHS:
        yield (
            "the result is optimistic: the channel does not age within a block, at any speed. At "
            f"mobility.speed_mps = {speed_mps:g} a UE moves {wavelengths:.2g} wavelengths in a "
            f"real block of {real_block_s * 1e3:.3g} ms. Lower frame.tau_c to allow for that."
        )
    if scheme.precoders_wait_for_cpu and "downlink" in network.directions:
        round_trip_s = max(2 * _longest_delay_s(network), _median_round_trip_s(links))
        if round_trip_s > network.block_s:
            yield (
                "the downlink is optimistic: the channel does not age while the precoders wait for "
                f"the CPU. The delays of [links] make that round trip up to {round_trip_s:.3g} s, "
                f"and a block lasts {network.block_s:.3g} s."
            )


def _median_round_trip_s(links: LinkReports) -> float:
    """Up and down the slowest path, with the queues. Pilots may come with the uplink's block."""
    up = links.get("downlink_pilots") or links.get("uplink", ())
    down = links.get("downlink", ())
    return sum(max((link.latency_p50_s or 0 for link in way), default=0) for way in (up, down))


def _longest_delay_s(network: Network) -> float:
    """The fixed delay and the jitter on the slowest path to the CPU."""
    links = network.scenario.links
    delays_s = np.full(network.nodes, links.delay_s + links.jitter_s)
    for link in links.ap:
        own = links.model_copy(update=link.model_dump(exclude_unset=True, exclude={"id"}))
        delays_s[link.id] = own.delay_s + own.jitter_s
    return float(network.topology.along(delays_s).max())
