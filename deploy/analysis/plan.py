"""An epoch worked out in one process, with the code that the nodes run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from deploy.analysis.network import Network
from deploy.errors import InputError
from radio.arrays import BoolArray, IntArray, RealArray
from radio.equalizer import Equalizer
from radio.estimators import Knowledge
from radio.frame import Direction, Frame
from radio.moments import Draws
from radio.pipeline import Design, moments_of
from radio.plugins import blamed, is_plugin
from radio.prediction import Prediction, predict
from radio.streams import Purpose


@dataclass(frozen=True)
class Plan:
    """The design for a set of APs, what they know, and the equalizers that they apply."""

    network: Network
    design: Design
    knowledge: Knowledge
    equalizer: Equalizer | None
    report_block: int
    design_s: float

    def predictions(self, block: int) -> dict[Direction, Prediction]:
        """Evaluate the design on the true channel as it is at this block."""
        network, scenario = self.network, self.network.scenario
        draws = Draws(scenario.processing.evaluation_draws, scenario.seed, Purpose.EVALUATION)
        truth = network.truth(block)[self.design.aps]
        with _explained(network):
            sums = predict(
                network.designer.scheme, self.design, self.knowledge, self.equalizer, truth, draws
            )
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
    designer, scheme = network.designer, network.designer.scheme
    with _explained(network):
        knowledge = network.knowledge(aps, report_block)
        began = time.perf_counter()
        if scheme.designed_at == "cpu":
            design = designer.from_statistics(aps, knowledge)
            equalizer = design.equalizer
        else:
            equalizer = _stack([scheme.design_alone(knowledge[row]) for row in range(len(aps))])
            believed = knowledge.statistics
            moments = moments_of(scheme, knowledge, equalizer, believed, designer.training, aps)
            design = designer.from_moments(aps, believed.gains, moments)
    return Plan(network, design, knowledge, equalizer, report_block, time.perf_counter() - began)


def spectral_efficiency(sinr: RealArray, frame: Frame, direction: Direction) -> RealArray:
    """Return (τ_data / τ_c) log2(1 + SINR) in bit/s/Hz."""
    efficiency: RealArray = frame.data_share(direction) * np.log1p(sinr) / np.log(2)
    return efficiency


def _stack(each_ap: list[Equalizer | None]) -> Equalizer | None:
    equalizers = [equalizer for equalizer in each_ap if equalizer is not None]
    if not equalizers:
        return None
    offsets = [equalizer.offsets for equalizer in equalizers if equalizer.offsets is not None]
    matrices = np.stack([equalizer.matrices for equalizer in equalizers])
    return Equalizer(matrices, np.stack(offsets) if offsets else None)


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
