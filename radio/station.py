"""An AP's or a hub's signal processing in one epoch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from radio.arrays import ComplexArray, IntArray, RealArray
from radio.equalizer import Equalizer
from radio.estimators import Knowledge
from radio.frame import Direction
from radio.interface import AirInterface
from radio.junction import Junction, Local, Post
from radio.schemes.families import NetworkScheme
from radio.symbols import BITS_PER_SYMBOL, constellation


@dataclass(frozen=True)
class Station:
    """A hub has no `knowledge`."""

    scheme: NetworkScheme
    interface: AirInterface
    posts: Mapping[Direction, Post]
    knowledge: Knowledge | None = None
    equalizer: Equalizer | None = None

    @classmethod
    def of(
        cls,
        scheme: NetworkScheme,
        interface: AirInterface,
        *,
        ues: IntArray,
        scales: RealArray | ComplexArray,
        weights: ComplexArray | None,
        filters: Mapping[Direction, ComplexArray],
        children: Mapping[Direction, Mapping[int, RealArray]],
    ) -> Self:
        """Return the station that serves these UEs, with their η and any fusion weights."""

        def post(direction: Direction, values: Any) -> Post:
            gains = np.zeros(interface.ues, np.result_type(values))
            gains[ues] = values
            filter = filters.get(direction, filters.get("uplink"))
            return Post(gains, children.get(direction, {}), filter)

        uplink = post("uplink", 1.0 if weights is None else weights)
        if weights is None and not uplink.children:
            uplink = replace(uplink, gains=None)
        return cls(scheme, interface, {"uplink": uplink, "downlink": post("downlink", scales)})

    @property
    def sends_covariance(self) -> bool:
        return self.scheme.sends_covariance

    @property
    def needs_filter(self) -> bool:
        return self.scheme.needs_filter

    def mixes(self, at_cpu: bool) -> bool:
        return self.scheme.mixes(at_cpu)

    def modulated(self, labels: IntArray) -> ComplexArray:
        """Return the symbols of QAM labels."""
        return constellation(BITS_PER_SYMBOL[self.interface.modulation]).take(labels)

    def junction(
        self,
        direction: Direction,
        pilots: ComplexArray | None,
        covariances: Mapping[int, ComplexArray],
    ) -> Junction:
        """Return the step for blocks with these received pilots, (B, N, τ_p).

        It is formed in double precision, because W can be badly scaled.
        """
        local = None
        if self.knowledge is not None and pilots is not None:
            estimates = self.knowledge.estimate(self.interface.pilots.despread(pilots))
            local = Local(self.knowledge, self.equalizer, estimates)
        return self.scheme.junction(self.posts[direction], local, covariances)
