"""The virtual uplink, whose best combiners are a joint downlink's precoders.

Each AP's power has a price λ_m. The scheme is designed as for an uplink whose UEs send their data
at the virtual powers q, and whose AP m has the noise λ_m on that data. The pilots and their noise
stay the real ones. See docs/explanation/joint-downlink.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from radio.arrays import BoolArray, RealArray
from radio.design.inputs import SILENCE, DesignInput
from radio.power.downlink_input import Precoders
from radio.prediction.sinr import Couplings
from radio.schemes.families.network import NetworkScheme

_LEAST_PRICE = 1e-9
"""As a share of the mean price."""
_LEAST_NOISE = 1e-11
"""As a share of all that an AP receives. With less, its matrices could not be inverted."""
_FIRST_EXPONENT = 0.5
_GROWTH = 1.5
_LARGEST_EXPONENT = 4.0
_LARGEST_LOG_STEP = 3.0


def positive(powers_w: RealArray) -> RealArray:
    """Return the powers with a trace in the place of 0, from which a UE can come back."""
    return powers_w.clip(SILENCE * powers_w.max())


@dataclass(frozen=True)
class Round:
    """One design's precoders, and what a watt of each does, among the U UEs that are served.

    `couplings` are the downlink's b, B and noise, and `loads` (M, U) each AP's power as a share of
    its limit.
    """

    precoders: Precoders
    couplings: Couplings
    loads: RealArray

    def within_limit(self, powers_w: RealArray) -> RealArray:
        """Return the powers (U,), scaled alike until the busiest AP is at its limit."""
        scaled: RealArray = powers_w / (self.loads @ powers_w).max()
        return scaled


class VirtualUplink:
    """Designs a scheme for the UEs in the mask `ues`, at prices that it moves round by round."""

    def __init__(
        self, scheme: NetworkScheme, inputs: DesignInput, ues: BoolArray, limit_w: float
    ) -> None:
        self._scheme = scheme
        self._inputs = inputs.with_exact_uplink()
        self._ues = ues
        self._limit_w = limit_w
        aps = len(inputs.aps)
        self._prices = np.ones(aps)
        self._exponents = np.full(aps, _FIRST_EXPONENT)
        self._last_excess = np.zeros(aps)

    @property
    def total_w(self) -> float:
        """T = limit × Σ_m λ_m: what the downlink may spend, and the sum of the virtual powers."""
        return self._limit_w * float(self._prices.sum())

    def for_all_ues(self, values: RealArray) -> RealArray:
        """Spread values (U,) over all K UEs, with 0 for those that are not served."""
        spread = np.zeros(len(self._ues))
        spread[self._ues] = values
        return spread

    def design(self, virtual_powers_w: RealArray, powers_w: RealArray) -> Round:
        """Design for the virtual powers q (U,), and evaluate at the downlink's powers ρ (U,).

        Only quantisation noise makes the terms for a watt depend on ρ.
        """
        virtual_w = positive(self.for_all_ues(virtual_powers_w))
        received = self._inputs.report.gains @ virtual_w
        self._prices = self._prices.clip(np.minimum(_LEAST_NOISE * received, 1))
        interface = replace(self._inputs.interface, data_powers_w=virtual_w)
        inputs = replace(self._inputs, interface=interface, prices=self._prices)
        precoders = Precoders(self._scheme, inputs, self._scheme.design_combiners(inputs))
        return self.evaluated(precoders, powers_w)

    def evaluated(self, precoders: Precoders, powers_w: RealArray) -> Round:
        """Return the terms for a watt of any precoders, near the positive powers ρ (U,)."""
        couplings, radiated_w, _ = precoders.evaluate(self.for_all_ues(powers_w))
        among = couplings.among(self._ues, 0)
        # Duality needs a noise of 1, and relays that round again add some that is no one UE's.
        per_watt = Couplings(
            among.wanted / powers_w / among.noise,
            among.interference / powers_w / among.noise[:, None],
            np.ones(len(powers_w)),
        )
        return Round(precoders, per_watt, radiated_w[:, self._ues] / powers_w / self._limit_w)

    def couplings(self, latest: Round) -> Couplings:
        """Return the virtual uplink's b, Bᵀ and noise, at the present prices.

        The noise n_k = Σ_m λ_m norm_mk is also what a watt of UE k's downlink costs.
        """
        downlink = latest.couplings
        costs = self._limit_w * self._prices @ latest.loads
        return Couplings(downlink.wanted, downlink.interference.T, costs)

    def reprice(self, loads: RealArray) -> None:
        """Raise the price at each AP whose load (M,) is over 1, and lower it at the others:

            λ_m ← λ_m load_m ^ e_m

        Each e_m starts at 1/2. It grows while the AP stays on one side of its limit, and halves
        when the AP crosses it.
        """
        excess = np.log(loads.clip(np.exp(-_LARGEST_LOG_STEP / _FIRST_EXPONENT)))
        trend = excess * self._last_excess
        self._exponents *= np.select([trend > 0, trend < 0], [_GROWTH, 0.5], 1)
        self._exponents = self._exponents.clip(_FIRST_EXPONENT, _LARGEST_EXPONENT)
        self._last_excess = excess
        steps = (self._exponents * excess).clip(-_LARGEST_LOG_STEP, _LARGEST_LOG_STEP)
        prices = self._prices * np.exp(steps)
        self._prices = (prices / prices.mean()).clip(_LEAST_PRICE)
