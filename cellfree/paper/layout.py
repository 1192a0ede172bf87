"""Several schemes on one random layout, all evaluated on the same Monte Carlo draws."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cellfree.paper.sampling import Receiver, Sampler, over_channels
from deploy.analysis.network import build_network
from deploy.analysis.plan import spectral_efficiency
from deploy.scenario.model import Scenario
from radio.arrays import RealArray, stacked
from radio.combining.equalizer import Equalizer
from radio.designer import Designer
from radio.phy.frame import Direction
from radio.power.downlink import DownlinkRule, RuleName
from radio.prediction.moments import Draws, Moments
from radio.prediction.sinr import SinrSums
from radio.schemes.table import load_scheme


@dataclass(frozen=True)
class Case:
    """A scheme with its estimator, by their names in a scenario."""

    scheme: str
    estimator: str


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The cases to compare on each layout. The downlink has a result for each rule."""

    cases: tuple[Case, ...]
    direction: Direction = "uplink"
    power_rules: tuple[RuleName, ...] = ("per_ap",)
    sampler: Sampler = over_channels


@dataclass(frozen=True)
class Outcome:
    """Each UE's SE in bit/s/Hz, shape (K,)."""

    case: Case
    power_rule: RuleName
    monte_carlo: RealArray
    closed_form: RealArray | None


@dataclass(frozen=True)
class _Drawn(Draws):
    """Training draws whose moments were found beforehand, for several cases in one pass."""

    found: Moments

    def moments(
        self, combine: object, csi: object, truth: object, ap: int, ages: object
    ) -> list[Moments]:
        return [self.found[ap]]


def compare(comparison: Comparison, scenario: Scenario) -> list[Outcome]:
    """Design each case as `analyze` does. Evaluate it by Monte Carlo, and in closed form."""
    network = build_network(scenario)
    cases = comparison.cases
    direction = comparison.direction
    aps = np.arange(network.aps)
    truth = network.truth(0)
    interface = network.interface
    csi = {
        name: replace(network.learning, estimator=name).of_many(truth, None, interface, aps, step=0)
        for name in {case.estimator for case in cases}
    }
    at_each_ap = [{name: known[ap] for name, known in csi.items()} for ap in aps.tolist()]
    schemes = {case: load_scheme(case.scheme) for case in cases}

    def sample(equalizers: dict[Case, Equalizer | None], draws: Draws) -> dict[Case, Moments]:
        each_ap = []
        for ap, known in enumerate(at_each_ap if equalizers else ()):
            receivers = [
                Receiver(schemes[case], known[case.estimator], equalizer and equalizer[ap])
                for case, equalizer in equalizers.items()
            ]
            each_ap.append(comparison.sampler(receivers, truth[ap], draws, ap))
        return dict(zip(equalizers, map(stacked, zip(*each_ap, strict=True)), strict=True))

    def efficiency(sums: SinrSums) -> RealArray:
        return spectral_efficiency(sums.prediction(direction).sinr, interface.frame, direction)

    settings = network.designer.settings
    designs = {}
    training = settings.training
    evaluation = network.evaluation_draws
    trained = sample({case: None for case in cases if not schemes[case].has_closed_form}, training)
    for case, rule in product(cases, comparison.power_rules):
        draws = _Drawn(**vars(training), found=trained[case]) if case in trained else training
        own = replace(settings, scheme=case.scheme, downlink=DownlinkRule(rule), training=draws)
        designs[case, rule] = Designer(own, interface).design_offline(aps, csi[case.estimator])
    sampled = sample({case: one.equalizer for (case, _), one in designs.items()}, evaluation)
    outcomes = []
    for (case, rule), offline in designs.items():
        sums = SinrSums(interface.data_powers_w)
        sums.add(sampled[case], offline.design.weights, offline.design.precoder_scales)
        exact = None if case in trained else efficiency(offline.sinr_sums(truth, evaluation))
        outcomes.append(Outcome(case, rule, efficiency(sums), exact))
    return outcomes
