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
    """The frame, the pilots, and the power q (K,) and the alphabet of the UEs' data."""

    frame: Frame
    pilots: PilotPlan
    data_powers_w: RealArray
    modulation: Modulation
    unknown_phase: bool = False

    @property
    def ues(self) -> int:
        return len(self.pilots.assignment)

    def symbol_source(self, seed: int, direction: Direction) -> SymbolSource:
        """Return the source of the UEs' data in one direction."""
        return SymbolSource(seed, direction, self.modulation, self.ues, self.frame)

    def announced(self) -> dict[str, Any]:
        """Return plain values, as a `welcome` names them. Data starts at the pilots' power."""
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
        """Undo `announced`."""
        frame = Frame(*(values[field.name] for field in fields(Frame)))
        pilots = PilotPlan(frame.tau_p, np.array(values["pilots"]), np.array(values["powers_w"]))
        unknown_phase = bool(values.get("unknown_phase"))
        return cls(frame, pilots, pilots.powers_w, values["modulation"], unknown_phase)
