"""The downlink's precoders under any power rule, and their place in an epoch's design."""

from dataclasses import replace

from radio.design.inputs import DesignInput
from radio.design.result import Combining, Design
from radio.power.downlink import DownlinkRule, choose_downlink_powers
from radio.power.joint import design_joint_downlink
from radio.schemes.families.network import NetworkScheme


def design_precoders(
    rule: DownlinkRule, scheme: NetworkScheme, inputs: DesignInput, combining: Combining
) -> Design:
    """Return a design whose downlink has these combiners, scaled, or a joint rule's new ones."""
    precode = design_joint_downlink if rule.is_joint else choose_downlink_powers
    return precode(rule, scheme, inputs, combining)


def with_own_downlink(
    scheme: NetworkScheme, inputs: DesignInput, combining: Combining, downlink: Design
) -> Design:
    """Return the design that has the uplink's `combining`, and another design's downlink."""
    inputs = replace(inputs, downlink_widths=downlink.inputs.downlink_widths)
    design = scheme.complete_design(inputs, combining, downlink.precoder_scales)
    up = design.combining
    down = downlink.combining
    combining = replace(
        up,
        from_pilots=up.from_pilots and {**up.from_pilots, "downlink": down.from_pilots["downlink"]},
        filters=up.filters and {**up.filters, "downlink": down.filters["downlink"]},
    )
    return replace(
        design,
        combining=combining,
        radiated_w=downlink.radiated_w,
        control=downlink.control,
        own_downlink=downlink,
    )
