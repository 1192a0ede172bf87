"""What the AP under check is told in an epoch, and the nodes that are played around it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from radio.combining.equalizer import Equalizer
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction

_WIDTHS = (6, 9, 0, 4, 10)
_OTHER_WIDTHS = (5, 2, 0, 7, 3)
"""For each UE, or for raw samples each AP."""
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

    @classmethod
    def adaptive(cls, rows: list[int], packed_anew: bool) -> Self:
        """Return a link with widths, which differ from the next link's if its rows may."""
        return cls(rows, [(_OTHER_WIDTHS if packed_anew else _WIDTHS)[row] for row in rows])

    def carried(self, direction: Direction) -> dict[int, int | None]:
        """Return the rows that travel, each with any width of its own."""
        if direction == "downlink" or self.widths is None:
            return dict.fromkeys(self.rows)
        return {row: width for row, width in zip(self.rows, self.widths, strict=True) if width}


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
