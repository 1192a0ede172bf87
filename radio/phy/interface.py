"""The air interface: what all nodes agree on."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np

from radio.arrays import RealArray
from radio.phy.frame import Direction, Frame
from radio.phy.pilots import PilotPlan
from radio.phy.symbols import Modulation, SymbolSource


@dataclass(frozen=True)
class AirInterface:
    """What all nodes agree on about the air: the frame, the pilots and the UEs' data.

    The data has the powers `data_powers_w`, q (K,), and the alphabet `modulation`.
    `unknown_phase` says that the phase of each LoS is new in every block.
    """

    frame: Frame
    pilots: PilotPlan
    data_powers_w: RealArray
    modulation: Modulation
    unknown_phase: bool = False

    @property
    def ues(self) -> int:
        """The number of UEs, K."""
        return len(self.pilots.assignment)

    def symbol_source(self, seed: int, direction: Direction) -> SymbolSource:
        """Return the source of the UEs' data in one direction."""
        return SymbolSource(seed, direction, self.modulation, self.ues, self.frame)

    def announced(self) -> dict[str, Any]:
        """Return the interface as plain values, under the names that a `welcome` message has.

        The data's powers are left out, because data starts at the pilots' power.
        """
        phase = {"unknown_phase": True} if self.unknown_phase else {}
        return {
            **asdict(self.frame),
            **phase,
            "pilots": tuple(self.pilots.assignment.tolist()),
            "powers_w": tuple(self.pilots.powers_w.tolist()),
            "modulation": self.modulation,
        }

    @classmethod
    def from_announced(cls, values: Mapping[str, Any]) -> Self:
        """Return the interface that these plain values describe. It undoes `announced`."""
        frame = Frame(*(values[field.name] for field in fields(Frame)))
        pilots = PilotPlan(frame.tau_p, np.array(values["pilots"]), np.array(values["powers_w"]))
        unknown_phase = bool(values.get("unknown_phase"))
        return cls(frame, pilots, pilots.powers_w, values["modulation"], unknown_phase)
