"""What a scenario's formats and budgets mean to the design, in bytes a block and distortions."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cache
from statistics import NormalDist

import numpy as np

from deploy.analysis.link_bytes import LinkBytes
from deploy.scenario.model import Scenario
from protocol.payloads import Payloads
from protocol.round_trips import round_trip
from protocol.samples.codecs import CODECS
from protocol.samples.custom import format_name
from protocol.samples.scaled import MAX_BITS
from radio.arrays import power
from radio.bits.budget import Budget
from radio.design.inputs import Quantisation
from radio.phy.frame import Direction
from radio.power.downlink import DownlinkRule
from radio.schemes.families.network import NetworkScheme

_TRIAL_VALUES = 2**16


def quantisation_of(scenario: Scenario, payloads: Payloads, scheme: NetworkScheme) -> Quantisation:
    """Return the noise that the design allows for, and any budgets."""
    downlink = payloads.codec("downlink").distortion
    if DownlinkRule(scenario.downlink.power).has_limit:
        # The APs radiate the rounding noise too, so a limit must count that of any format.
        downlink = downlink or payloads.codec("downlink").measured_distortion
    count = LinkBytes.of(payloads, scheme)
    return Quantisation(
        uplink=payloads.codec("uplink").distortion,
        downlink=downlink,
        budget=_budget(scenario, count, "uplink"),
        downlink_budget=_budget(scenario, count, "downlink"),
        objective=scenario.fronthaul.objective,
        allocator=scenario.fronthaul.allocator,
        has_transform=payloads.has_transform,
        pilots=_pilot_distortion(payloads.pilot_format, payloads.antennas * payloads.tau_p),
        saves_last_covariance=payloads.covariance_format != "hermitian",
    )


def budget_key(direction: Direction, limit: str) -> str:
    """Return the name in [fronthaul] of a direction's "link" or "total" budget."""
    return f"{'' if direction == 'uplink' else 'downlink_'}{limit}_budget_bps"


def _budget(scenario: Scenario, count: LinkBytes, direction: Direction) -> Budget | None:
    codec = count.payloads.codec(direction)
    if not codec.has_widths:
        return None
    link_bytes, total_bytes = (
        _bytes_of(getattr(scenario.fronthaul, budget_key(direction, limit)), scenario)
        for limit in ("link", "total")
    )
    budget = replace(
        count.costs(direction),
        distortions=tuple(np.asarray(codec.row_distortions(range(MAX_BITS + 1))).tolist()),
        link_bytes=link_bytes,
        total_bytes=total_bytes,
        bps_of_a_byte=8 * scenario.channel.bandwidth_hz / scenario.frame.tau_c,
    )
    if direction == "uplink":
        return budget
    return replace(budget, correlations=_error_correlations(format_name(count.payloads.downlink)))


@cache
def _pilot_distortion(format: str | None, samples: int) -> float:
    """Round Gaussian rows of this length. A short row has no tails, and so errs less."""
    if format is None or CODECS[format].is_exact:
        return 0.0
    count = max(1, _TRIAL_VALUES // samples)
    rows = np.random.default_rng(0).normal(size=(count, 1, 2 * samples)).view(np.complex128)
    errors = round_trip(rows, format, unit_gain=True) - rows
    share = float(power(errors).sum() / power(rows).sum())
    return share / (1 + share)


@cache
def _error_correlations(format: str) -> tuple[tuple[float, ...], ...]:
    """Round one row of Gaussian quantiles at every width, and correlate the errors."""
    quantiles = [NormalDist().inv_cdf((at + 0.5) / _TRIAL_VALUES) for at in range(_TRIAL_VALUES)]
    rows = np.tile(np.array(quantiles).view(complex), (1, MAX_BITS, 1))
    widths = range(1, MAX_BITS + 1)
    errors = round_trip(rows, format, widths) - rows
    correlations = np.eye(MAX_BITS + 1)
    correlations[1:, 1:] = np.corrcoef(errors[0].view(float))
    return tuple(map(tuple, correlations.tolist()))


def _bytes_of(rate_bps: float | None, scenario: Scenario) -> int | None:
    """Exact fractions, so that a load equal to the budget fits and no larger one does."""
    if rate_bps is None:
        return None
    block_s = scenario.frame.tau_c / Fraction(scenario.channel.bandwidth_hz)
    return math.floor(Fraction(rate_bps) * block_s / 8)
