"""What a scenario's formats and budgets mean to the design, in bytes a block and distortions."""

import math
from fractions import Fraction

from deploy.scenario.model import Scenario
from protocol import messages as wire
from protocol.payloads import Lane, Payloads
from protocol.samples.bfp import NOISE_SHARES
from protocol.samples.scaled import DISTORTIONS
from protocol.samples.tensor import bfp_bits, payload_bytes, scaled_bits
from radio.bits.budget import Budget
from radio.design import Quantisation
from radio.power.downlink import DownlinkRule
from radio.schemes.families import NetworkScheme


def quantisation_of(scenario: Scenario, payloads: Payloads, scheme: NetworkScheme) -> Quantisation:
    """Return the noise that the design allows for, and for `adaptive` its budget."""
    uplink = _scaled_distortion(payloads.uplink)
    downlink = _scaled_distortion(payloads.downlink)
    if DownlinkRule(scenario.downlink.power).has_limit:
        # The APs radiate the rounding noise too, so a limit must count that of any format.
        downlink = downlink or _bfp_distortion(payloads.downlink)
    if payloads.uplink != "adaptive":
        return Quantisation(uplink, downlink)
    rates = scenario.fronthaul.link_budget_bps, scenario.fronthaul.total_budget_bps
    link_bytes, total_bytes = (None if bps is None else _bytes_of(bps, scenario) for bps in rates)
    sizes = row_bytes(payloads, scheme, wire.RawSamples)
    overhead = covariance_bytes(payloads, scheme)
    budget = Budget(sizes, DISTORTIONS, link_bytes, total_bytes, overhead)
    return Quantisation(uplink, downlink, budget)


def _scaled_distortion(format: str) -> float:
    bits = scaled_bits(format)
    return DISTORTIONS[bits] if bits else 0.0


def _bfp_distortion(format: str) -> float:
    """The ρ of a scaled format with as much noise, which is ρ / (1 - ρ) of a row's power."""
    share = NOISE_SHARES.get(bfp_bits(format) or 0, 0.0)
    return share / (1 + share)


def _bytes_of(rate_bps: float, scenario: Scenario) -> int:
    """Exact fractions, so that a load equal to the budget fits and no larger one does."""
    block_s = scenario.frame.tau_c / Fraction(scenario.channel.bandwidth_hz)
    return math.floor(Fraction(rate_bps) * block_s / 8)


def row_bytes(
    payloads: Payloads, scheme: NetworkScheme, raw: type[wire.Message]
) -> tuple[int, ...]:
    """Return the bytes a block of one uplink stream, or of one AP's `raw`, by width from 0."""

    def size(width: int) -> int:
        if scheme.carries == "streams":
            return payload_bytes(payloads.uplink, (1, 1, payloads.tau_u), [width])
        arrays = payloads.sample_shapes(raw, 1, Lane((0,), (width,)))
        return sum(payload_bytes(*array) for array in arrays.values())

    return 0, *map(size, range(1, len(DISTORTIONS)))


def covariance_bytes(payloads: Payloads, scheme: NetworkScheme) -> int:
    """Return what goes up each link in a block beside its rows."""
    return scheme.sends_covariance * payload_bytes("hermitian", (payloads.ues, payloads.ues))
