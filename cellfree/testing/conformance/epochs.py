"""What the AP under check is told in an epoch, and the nodes that are played around it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from radio.combining.equalizer import Equalizer
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction

_WIDTHS = (6, 9, 0, 4, 10)
_OTHER_WIDTHS = (5, 2, 0, 7, 3)
_DOWNLINK_WIDTHS = (7, 4, 8, 0, 5), (5, 8, 3, 0, 9)
"""For each UE, or for raw samples each AP. Epochs take turns with those of the downlink."""
_JOINT_FIELDS = "downlink_matrices", "downlink_offsets", "virtual_powers_w", "virtual_noise"


class Subtree(NamedTuple):
    nodes: tuple[int, ...]
    aps: tuple[int, ...]


# The AP is node 1. The ids are out of order and 6 is a hub, so that only `nodes` tells the rows.
PARENT = 5
LEAF = 0
BRANCH = 3
IDLE = 4
NODES = 7
SUBTREES = {
    LEAF: Subtree((LEAF,), (LEAF,)),
    BRANCH: Subtree((BRANCH, 6, 2), (BRANCH, 2)),
    IDLE: Subtree((IDLE,), (IDLE,)),
}


@dataclass(frozen=True)
class Link:
    """The UEs, or for raw samples the APs, that have rows on a link."""

    rows: list[int]
    widths: list[int] | None = None
    downlink_widths: list[int] | None = None

    def carried(self, direction: Direction) -> dict[int, list[int]]:
        """Return the ids that travel, each with any widths of its own."""
        widths = self.widths if direction == "uplink" else self.downlink_widths
        if not widths:
            return {row: [] for row in self.rows}
        each_id = np.reshape(widths, (len(self.rows), -1)).tolist()
        return {row: own for row, own in zip(self.rows, each_id, strict=True) if any(own)}


def uplink_widths(rows: list[int], each: int, *, packed_anew: bool) -> list[int]:
    """Make up `each` widths for each id, which differ from the next link's if its rows may."""
    firsts = [(_OTHER_WIDTHS if packed_anew else _WIDTHS)[row] for row in rows]
    # A transformed row with no bits lies between two that have some.
    return [(first, 0, first // 2)[row % 3] for first in firsts for row in range(each)]


def downlink_widths(rows: list[int], epoch: int, *, packed_anew: bool) -> list[int]:
    """Make up widths that differ from the last epoch's, and from the next link's if they may."""
    return [_DOWNLINK_WIDTHS[(epoch + packed_anew) % 2][row] for row in rows]


@dataclass(frozen=True)
class Epoch:
    """An epoch that the check has made up for the AP.

    `equalizer` has a row for every UE, and `arrays` are those of the message.
    """

    number: int
    ues: list[int]
    csi: StatisticalCsi
    equalizer: Equalizer | None
    arrays: Mapping[str, Any]
    link: Link
    parent: int | None = None
    children: Mapping[int, Link] = field(default_factory=dict)
    downlink_equalizer: Equalizer | None = None

    def without_joint_downlink(self) -> "Epoch":
        """Return the epoch as the CPU would open it after a change to another power rule."""
        arrays = {name: self.arrays[name] for name in self.arrays if name not in _JOINT_FIELDS}
        return replace(self, arrays=arrays, downlink_equalizer=None)

    def omitting_covariance(self) -> "Epoch":
        """Return the epoch as the CPU would open it for its only child."""
        return replace(self, arrays={**self.arrays, "omits_covariance": True})

    def csi_for(self, direction: Direction) -> StatisticalCsi:
        """Return the CSI from which a direction is formed. A joint downlink changes the powers."""
        if direction == "uplink" or "virtual_powers_w" not in self.arrays:
            return self.csi
        return replace(
            self.csi,
            data_powers_w=self.arrays["virtual_powers_w"],
            data_noise=np.array(self.arrays["virtual_noise"]),
        )

    def equalizer_for(self, direction: Direction) -> Equalizer | None:
        """Return the equalizer that a direction applies."""
        own = self.downlink_equalizer if direction == "downlink" else None
        return own or self.equalizer
