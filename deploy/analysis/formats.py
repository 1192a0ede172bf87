"""What a scenario's formats and budgets mean to the design, in bytes a block and distortions."""

import math
from fractions import Fraction

from deploy.analysis.link_bytes import LinkBytes
from deploy.scenario.model import Scenario
from protocol.payloads import Payloads
from protocol.samples.scaled import DISTORTIONS
from radio.bits.budget import Budget
from radio.design.inputs import Quantisation
from radio.power.downlink import DownlinkRule
from radio.schemes.families.network import NetworkScheme


def quantisation_of(scenario: Scenario, payloads: Payloads, scheme: NetworkScheme) -> Quantisation:
    """Return the noise that the design allows for, and any budget."""
    uplink = payloads.codec("uplink").distortion
    downlink = payloads.codec("downlink").distortion
    if DownlinkRule(scenario.downlink.power).has_limit:
        # The APs radiate the rounding noise too, so a limit must count that of any format.
        downlink = downlink or payloads.codec("downlink").measured_distortion
    if not payloads.codec("uplink").has_widths:
        return Quantisation(uplink, downlink)
    count = LinkBytes.of(payloads, scheme)
    budget = Budget(
        row_bytes=count.uplink_row_bytes(),
        distortions=DISTORTIONS,
        link_bytes=_bytes_of(scenario.fronthaul.link_budget_bps, scenario),
        total_bytes=_bytes_of(scenario.fronthaul.total_budget_bps, scenario),
        overhead_bytes=count.overhead_bytes,
    )
    return Quantisation(uplink, downlink, budget)


def _bytes_of(rate_bps: float | None, scenario: Scenario) -> int | None:
    """Exact fractions, so that a load equal to the budget fits and no larger one does."""
    if rate_bps is None:
        return None
    block_s = scenario.frame.tau_c / Fraction(scenario.channel.bandwidth_hz)
    return math.floor(Fraction(rate_bps) * block_s / 8)
