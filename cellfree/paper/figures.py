"""What each figure compares, and the numbers behind it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cellfree.paper.layout import Case, Comparison, Outcome
from cellfree.paper.sampling import over_pilots
from deploy.scenario.model import Scenario
from radio.arrays import RealArray
from radio.power.downlink import RuleName

Row = dict[str, Any]
Point = tuple[int | str, int]
"""A value of the swept key, and a layout's seed."""

QUICK_LAYOUTS = 3


@dataclass(frozen=True)
class Study(Comparison):
    """Cases compared at each value of one scenario key, on the layouts of seeds 1, 2, and so on."""

    settings: dict[str, int]
    swept: str
    values: tuple[int | str, ...]
    quick_values: tuple[int | str, ...]
    layouts: int

    def quick(self) -> "Study":
        """Return the study on fewer points and layouts. The draws stay, so nothing is biased."""
        return replace(self, values=self.quick_values, layouts=QUICK_LAYOUTS)

    def scenario(self, generator: str) -> Scenario:
        """Return what all points have in common."""
        keys = {"channel.generator": generator, "run.direction": self.direction}
        return Scenario.load(None, {**self.settings, **keys})

    def scenarios(self, generator: str) -> dict[Point, Scenario]:
        """Return the work to do, layout by layout so that it costs the same throughout."""
        common = self.scenario(generator)
        points = ((value, seed) for seed in self.seeds for value in self.values)
        return {point: common.updated({self.swept: point[0], "seed": point[1]}) for point in points}

    @property
    def seeds(self) -> range:
        return range(1, self.layouts + 1)

    @property
    def column(self) -> str:
        """The swept key's name in a table."""
        return self.swept.partition(".")[2]


def _cases(*schemes: str) -> tuple[Case, ...]:
    paper = (Case(scheme, estimator) for scheme in schemes for estimator in ("mmse", "gls"))
    return (Case("affine", "mmse"), *paper)


STUDIES = {
    "fig1": Study(
        {"network.aps": 40, "network.antennas": 4},
        swept="network.ues",
        values=(10, 15, 20, 25, 30),
        quick_values=(10, 30),
        layouts=50,
        cases=_cases("obe", "lmmse", "lrzf"),
        sampler=over_pilots,
    ),
    "fig2": Study(
        {"network.aps": 40, "network.antennas": 4, "network.ues": 10},
        swept="channel.fading",
        values=("rician", "rayleigh"),
        quick_values=("rician", "rayleigh"),
        layouts=50,
        cases=_cases("obe"),
    ),
    "fig3": Study(
        {"network.aps": 20, "network.ues": 10},
        swept="network.antennas",
        values=(1, 2, 3, 4, 5, 6),
        quick_values=(1, 2, 4),
        layouts=80,
        cases=_cases("obe", "lmmse"),
        direction="downlink",
        power_rules=("per_ap", "per_ue"),
    ),
}


def mean_rows(study: Study, outcomes: dict[Point, list[Outcome]]) -> list[Row]:
    """Return each curve's mean SE per UE, and OBE's lead over it on the same layouts."""
    rows = []
    for value in study.values:
        curves: dict[tuple[RuleName, Case], list[Outcome]] = {}
        for seed in study.seeds:
            for outcome in outcomes[value, seed]:
                curves.setdefault((outcome.power_rule, outcome.case), []).append(outcome)
        means = {
            curve: np.array([one.monte_carlo.mean() for one in layouts])
            for curve, layouts in curves.items()
        }
        for (rule, case), layouts in curves.items():
            exact = [one.closed_form for one in layouts if one.closed_form is not None]
            lead = means[rule, Case("obe", case.estimator)] - means[rule, case]
            rows.append(
                {
                    **_labels(study, value, layouts[0]),
                    "se_monte_carlo": float(means[rule, case].mean()),
                    "se_closed_form": float(np.mean(exact)) if exact else None,
                    "se_error": _standard_error(means[rule, case]),
                    "obe_lead": float(lead.mean()),
                    "obe_lead_error": _standard_error(lead),
                }
            )
    return rows


def ue_rows(study: Study, outcomes: dict[Point, list[Outcome]]) -> list[Row]:
    """Return every UE's SE, from which to draw distributions."""
    return [
        {
            **_labels(study, value, outcome),
            "seed": seed,
            "ue": ue,
            "se_monte_carlo": float(sampled),
            "se_closed_form": None
            if outcome.closed_form is None
            else float(outcome.closed_form[ue]),
        }
        for value in study.values
        for seed in study.seeds
        for outcome in outcomes[value, seed]
        for ue, sampled in enumerate(outcome.monte_carlo)
    ]


def _labels(study: Study, value: int | str, outcome: Outcome) -> Row:
    rule = {"power": outcome.power_rule} if study.direction == "downlink" else {}
    case = outcome.case
    return {study.column: value, **rule, "scheme": case.scheme, "estimator": case.estimator}


def _standard_error(values: RealArray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
