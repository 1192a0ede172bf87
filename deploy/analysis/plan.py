"""An epoch worked out in one process, with the code that the nodes run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from deploy.analysis.network import Network
from deploy.errors import InputError
from radio.arrays import BoolArray, IntArray, RealArray
from radio.frame import Direction, Frame
from radio.pipeline import Rehearsal
from radio.plugins import blamed, is_plugin
from radio.prediction import Prediction


@dataclass(frozen=True)
class Plan(Rehearsal):
    """The design of a network's epoch, from what its APs know at `report_block`."""

    network: Network
    report_block: int

    @property
    def design_s(self) -> float:
        """The APs work side by side, and then the CPU does."""
        return self.slowest_ap_s + self.cpu_s

    def predictions(self, block: int) -> dict[Direction, Prediction]:
        """Evaluate the design on the true channel as it is at this block."""
        network = self.network
        truth = network.truth(block)[self.design.aps]
        with _explained(network):
            sums = self.sinr_sums(truth, network.evaluation_draws)
            predictions = {d: sums.prediction(d) for d in network.directions}
            if not all(np.isfinite(one.sinr).all() for one in predictions.values()):
                raise FloatingPointError("the SINR is not finite")
        return predictions

    @property
    def reached(self) -> BoolArray:
        """Whether any AP has a channel to each UE and serves it, shape (K,)."""
        return np.asarray((self.design.precoder_scales > 0).any(axis=0))


def make_plan(network: Network, aps: IntArray, report_block: int) -> Plan:
    """Design for these APs from what they know at `report_block`."""
    with _explained(network):
        rehearsal = network.designer.rehearse(aps, network.knowledge(aps, report_block))
    return Plan(**vars(rehearsal), network=network, report_block=report_block)


def spectral_efficiency(sinr: RealArray, frame: Frame, direction: Direction) -> RealArray:
    """Return (τ_data / τ_c) log2(1 + SINR) in bit/s/Hz."""
    efficiency: RealArray = frame.data_share(direction) * np.log1p(sinr) / np.log(2)
    return efficiency


@contextmanager
def _explained(network: Network) -> Iterator[None]:
    scheme = network.scenario.processing.scheme
    if is_plugin(scheme):
        with blamed("processing.scheme", scheme):
            yield
        return
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except (np.linalg.LinAlgError, FloatingPointError):
        raise InputError(
            "the gains or the estimator's matrices are too far from the noise for double "
            "precision. Check their units, and channel.noise_power_w."
        ) from None
