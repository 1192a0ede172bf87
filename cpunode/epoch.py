"""An epoch as the CPU runs it: who hangs where, and what each node is told."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cpunode.membership import Member
from cpunode.settings import CpuSettings
from protocol.payloads import StreamAllocation, allocations
from protocol.samples.tensor import Tensor
from protocol.topology.graph import CPU
from radio.design.result import Design
from radio.phy.frame import DIRECTIONS, Direction


@dataclass(frozen=True)
class Epoch:
    """One design, as the CPU installs and uses it.

    It has its number, the parent of each of its nodes, and those nodes as they joined.
    `asleep` are the APs that take part as hubs do.
    """

    number: int
    design: Design
    parents: Mapping[int, int]
    members: Mapping[int, Member]
    asleep: tuple[int, ...]

    @property
    def rows(self) -> dict[int, int]:
        """The design's row for each node."""
        return self.design.tree.rows

    @cached_property
    def relays(self) -> set[int]:
        """The nodes that have children."""
        return set(self.parents.values()) - {CPU}

    @cached_property
    def branch_of(self) -> dict[int, int]:
        """For each node, the child of the CPU through which it is reached."""
        branches: dict[int, int] = {}
        for node in self.design.tree.nodes[self.design.tree.upward[::-1]].tolist():
            branches[node] = branches.get(self.parents[node], node)
        return branches

    @cached_property
    def branches(self) -> dict[Direction, dict[int, StreamAllocation]]:
        """What the link to each of the CPU's children carries. One with no rows is left out."""
        each = {
            n: allocations(**self._link(n)) for n, parent in self.parents.items() if parent == CPU
        }
        return {d: {n: both[d] for n, both in each.items() if both[d].rows} for d in DIRECTIONS}

    @cached_property
    def active(self) -> dict[Direction, set[int]]:
        """The APs whose antennas take part."""
        aps = self.design.aps
        link_payload = self.design.link_payload
        return {
            direction: set(aps[link_payload[direction].active].tolist()) for direction in DIRECTIONS
        }

    def announcement(
        self, settings: CpuSettings, report_block: int, design_s: float
    ) -> dict[str, Any]:
        """Return the event that tells the emulator of this epoch."""
        design = self.design
        event = {
            "event": "epoch_started",
            "epoch": self.number,
            "aps": design.aps.tolist(),
            "parents": [self.parents.get(node) for node in range(settings.topology.nodes)],
            "report_block": report_block,
            "design_s": design_s,
        }
        where_they_apply = {
            "revision": settings.revision,
            "asleep": list(self.asleep),
            "data_powers_w": "uplink" in design.control and design.data_powers_w.tolist(),
            "answers": design.inputs.context.answers,
        }
        return event | {name: value for name, value in where_they_apply.items() if value}

    def is_alone(self, node: int) -> bool:
        """Return whether a node is a childless child of the CPU, which then applies its weights."""
        return self.parents[node] == CPU and node not in self.relays

    def _link(self, node: int) -> dict[str, Any]:
        row = self.rows[node]
        link_payload = self.design.link_payload
        return {
            "rows": link_payload["uplink"].ids_on(row),
            "widths": link_payload["uplink"].widths_on(row),
            "downlink_widths": link_payload["downlink"].widths_on(row),
        }

    def equalizer_fields(self, node: int) -> dict[str, Any]:
        """Return a node's `equalizer` message: its links, and its share of the design."""
        fields = self._link(node) | self._share(node)
        if node not in self.relays:
            del fields["rows"]
        if (parent := self.parents[node]) != CPU:
            fields |= {"parent_id": parent, "parent_key": self.members[parent].key}
        children = self.design.tree.nodes[self.design.tree.children[self.rows[node]]]
        return fields | {"children": tuple(map(self._child, sorted(children.tolist()))) or None}

    def _child(self, node: int) -> dict[str, Any]:
        member = self.members[node]
        fields = {"ap": node, "session": member.session, "endpoint": member.endpoint}
        fields |= {"key": member.key} | self._link(node)
        return {name: value for name, value in fields.items() if value is not None}

    def _share(self, node: int) -> dict[str, Any]:
        design = self.design
        row = self.rows[node]
        arrays: dict[str, Any] = {}
        reals: dict[str, Any] = {"scales": np.zeros(0)}
        plain: dict[str, Any] = {}
        ues = np.zeros(0, int)
        if row < len(design.aps):
            ues = np.flatnonzero(design.serving[row])
            reals["scales"] = np.abs(scales := design.precoder_scales[row, ues])
            if np.iscomplexobj(scales):
                reals["phases"] = np.angle(scales)
            if "uplink" in design.control:
                reals["data_powers_w"] = design.data_powers_w
            if (virtual := design.virtual_csi) is not None:
                reals["virtual_powers_w"] = virtual.data_powers_w
                plain["virtual_noise"] = float(virtual.noise[row, 0, 0].real)
            arrays = {name: all[row, ues] for name, all in design.matrices_for_aps.items()}
            if design.transforms is not None and design.link_payload["uplink"].active[row]:
                arrays["transform"] = design.transforms[row]
            if design.fusion_weights is not None and not self.is_alone(node):
                arrays["weights"] = design.fusion_weights[row, ues]
        elif node in self.asleep:
            # As any AP that serves nobody, it gets the scheme's arrays with no rows.
            arrays = {name: all[0, ues] for name, all in design.matrices_for_aps.items()}
        if design.inputs.omits_covariance and self.parents[node] == CPU:
            plain["omits_covariance"] = True
        if filters := design.combining.filters:
            arrays["filter"] = filters["uplink"][row]
            if not np.array_equal(filters["downlink"][row], arrays["filter"]):
                arrays["downlink_filter"] = filters["downlink"][row]
        packed = {name: Tensor.pack(values, "complex128") for name, values in arrays.items()}
        packed |= {name: Tensor.pack(values, "float64") for name, values in reals.items()}
        return packed | plain | {"ues": tuple(ues.tolist())}
