"""Several schemes on one random layout, all evaluated on the same Monte Carlo draws."""

from dataclasses import dataclass, replace

import numpy as np

from cellfree.paper.sampling import Receiver, Sampler
from deploy.analysis.network import Network, build_network, design_settings
from deploy.analysis.plan import spectral_efficiency
from deploy.scenario.model import Scenario
from radio.arrays import RealArray
from radio.estimators import Knowledge
from radio.frame import Direction
from radio.moments import Draws, Moments, closed_form_moments, combiner_norms, stack_moments
from radio.pipeline import Design, Designer
from radio.prediction import SinrSums
from radio.streams import Purpose
from radio.weights import PowerRule, downlink_powers, precoder_scales


@dataclass(frozen=True)
class Case:
    """A scheme with its estimator, by their names in a scenario."""

    scheme: str
    estimator: str


@dataclass(frozen=True)
class Comparison:
    """The cases to compare on a scenario's layout. The downlink has a result for each rule."""

    scenario: Scenario
    cases: tuple[Case, ...]
    direction: Direction
    power_rules: tuple[PowerRule, ...]
    sampler: Sampler


@dataclass(frozen=True)
class Outcome:
    """Each UE's SE in bit/s/Hz, shape (K,)."""

    case: Case
    power_rule: PowerRule
    monte_carlo: RealArray
    closed_form: RealArray | None


def compare(comparison: Comparison) -> list[Outcome]:
    """Design each case as `analyze` does. Evaluate it by Monte Carlo, and in closed form."""
    layout = _Layout(comparison, build_network(comparison.scenario))
    scenario, cases = comparison.scenario, comparison.cases
    evaluation = Draws(scenario.processing.evaluation_draws, scenario.seed, Purpose.EVALUATION)
    sampled = layout.sample(list(cases), evaluation)
    outcomes = []
    for case in cases:
        exact = layout.closed_form(case)
        for rule in comparison.power_rules:
            closed_form = None if exact is None else layout.efficiency(case, rule, exact)
            monte_carlo = layout.efficiency(case, rule, sampled[case])
            outcomes.append(Outcome(case, rule, monte_carlo, closed_form))
    return outcomes


class _Layout:
    """Every case's design on one network. The local schemes share their training draws."""

    def __init__(self, comparison: Comparison, network: Network) -> None:
        self._comparison, self._network, self._truth = comparison, network, network.truth(0)
        aps, pilots, cases = np.arange(network.aps), network.interface.pilots, comparison.cases
        settings = design_settings(network.scenario)
        self._designers: dict[Case, Designer] = {
            case: replace(settings, scheme=case.scheme).designer(pilots.powers_w) for case in cases
        }
        self._knowledge: dict[str, Knowledge] = {
            name: replace(network.learning, estimator=name).of_many(
                self._truth, None, pilots, aps, step=0
            )
            for name in {case.estimator for case in cases}
        }
        self._at_each_ap = [
            {name: known[ap] for name, known in self._knowledge.items()} for ap in aps.tolist()
        ]
        self._designs: dict[Case, Design] = {}
        self._norms: dict[Case, RealArray] = {}
        for case, designer in self._designers.items():
            if designer.scheme.designed_at == "cpu":
                knowledge = self._knowledge[case.estimator]
                self._designs[case] = designer.from_statistics(aps, knowledge)
                self._norms[case] = combiner_norms(knowledge, self._designs[case].equalizer)
        if local := [case for case in cases if case not in self._designs]:
            for case, moments in self.sample(local, settings.training).items():
                designer = self._designers[case]
                self._designs[case] = designer.from_moments(aps, self._truth.gains, moments)
                self._norms[case] = moments.norm

    def sample(self, cases: list[Case], draws: Draws) -> dict[Case, Moments]:
        """Return these cases' Monte Carlo moments at all APs."""
        equalizers = {case: design.equalizer for case, design in self._designs.items()}
        each_ap = []
        for ap, known in enumerate(self._at_each_ap):
            own = {case: whole[ap] for case, whole in equalizers.items() if whole is not None}
            receivers = [
                Receiver(self._designers[case].scheme, known[case.estimator], own.get(case))
                for case in cases
            ]
            each_ap.append(self._comparison.sampler(receivers, self._truth[ap], draws, ap))
        return {
            case: stack_moments([moments[row] for moments in each_ap])
            for row, case in enumerate(cases)
        }

    def closed_form(self, case: Case) -> Moments | None:
        """Return the exact moments, if the case's scheme has them."""
        if not self._designers[case].scheme.has_closed_form:
            return None
        knowledge = self._knowledge[case.estimator]
        return closed_form_moments(knowledge, self._designs[case].equalizer, self._truth)

    def efficiency(self, case: Case, rule: PowerRule, moments: Moments) -> RealArray:
        """Return each UE's SE under the case's design, given its combiners' moments."""
        design, interface, direction = (
            self._designs[case],
            self._network.interface,
            self._comparison.direction,
        )
        allocated = downlink_powers(
            rule, self._truth.gains, interface.pilots.powers_w, design.serving
        )
        weights = design.serving + 0j if design.fusion_weights is None else design.fusion_weights
        sums = SinrSums(interface.pilots.powers_w)
        sums.add(moments, weights, precoder_scales(allocated, self._norms[case]))
        return spectral_efficiency(sums.prediction(direction).sinr, interface.frame, direction)
