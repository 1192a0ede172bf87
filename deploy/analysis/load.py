"""The analytic count of fronthaul payload, link by link."""

import numpy as np

from deploy.analysis.plan import Plan
from protocol import messages as wire
from protocol.reports import report_arrays
from protocol.samples.codecs import payload_bytes
from radio.arrays import IntArray
from radio.network.tree import ROOT
from radio.phy.frame import Direction


def block_payloads(plan: Plan, direction: Direction) -> dict[str, IntArray]:
    """Return the payload bytes of one block on each link, shape (all nodes,), by message type."""
    sizes = plan.network.link_bytes.in_a_block(plan.design, direction)
    return {kind.type: plan.on_all_links(size) for kind, size in sizes.items()}


def needed_payloads(plan: Plan, direction: Direction) -> dict[str, IntArray]:
    """Return `block_payloads` without the pilots that the CPU already has from the uplink."""
    spared = wire.PilotSamples.type if plan.network.keeps_pilots else None
    return {name: size for name, size in block_payloads(plan, direction).items() if name != spared}


def known_payloads(plan: Plan, direction: Direction) -> dict[str, IntArray]:
    """Return `needed_payloads` without the types whose size is up to a user's codec."""
    sizes = needed_payloads(plan, direction)
    if not plan.network.has_varying_load(direction):
        return sizes
    return {name: size for name, size in sizes.items() if wire.flow_of(name) != direction}


def setup_payloads(plan: Plan) -> dict[str, IntArray]:
    """Return the payload bytes that one epoch's reports and equalizers put on each link."""
    kind = plan.scheme.report_kind
    aps, ues, antennas = plan.csi.statistics.mean.shape
    design = plan.design
    tree = plan.design.tree
    report = sum(payload_bytes(*array[1:]) for array in report_arrays(kind, ues, antennas))
    each_stream = np.full(aps, design.precoder_scales.itemsize)
    each_stream += sum(16 * values[0, 0].size for values in design.matrices_for_aps.values())
    if design.fusion_weights is not None:
        is_alone = [tree.parents[row] == ROOT and not tree.children[row] for row in range(aps)]
        each_stream += 16 * ~np.array(is_alone)
    powers = 8 * ues * (("uplink" in design.control) + (design.virtual_csi is not None))
    updates = tree.gathered(design.serving.sum(1) * each_stream + powers)
    if design.transforms is not None:
        updates += tree.gathered(design.transforms[0].nbytes * design.link_payload["uplink"].active)
    if filters := design.combining.filters:
        pairs = zip(filters["uplink"], filters["downlink"], strict=True)
        sizes = [up.size if np.array_equal(up, down) else up.size + down.size for up, down in pairs]
        updates += tree.gathered(16 * np.array(sizes))
    # A sleeping AP reports only when it joins.
    reports = tree.nodes < plan.network.aps if plan.report_block == 0 else np.ones(aps, bool)
    return {
        kind: plan.on_all_links(tree.gathered(report * reports)),
        wire.EqualizerUpdate.type: plan.on_all_links(updates),
    }
