"""Mean SE per UE against an independent computation on other random layouts."""

from dataclasses import replace

import numpy as np
import pytest

from cellfree import analyze
from cellfree.paper.figures import STUDIES, mean_rows
from cellfree.paper.layout import compare
from tests.support import SIGMAS

EXPECTED_ERROR = 0.03
"""The least of the expected values' standard errors, which reach 0.13."""

EXPECTED = [
    ("fig1", 10, "mmse", "per_ap", {"affine": 5.56, "obe": 5.44, "lmmse": 5.48, "lrzf": 4.79}),
    ("fig1", 10, "gls", "per_ap", {"affine": 5.56, "obe": 4.30, "lmmse": 4.64, "lrzf": 4.04}),
    ("fig1", 30, "mmse", "per_ap", {"affine": 3.49, "obe": 3.44, "lmmse": 3.09, "lrzf": 2.88}),
    ("fig3", 2, "mmse", "per_ap", {"affine": 1.84, "obe": 1.78, "lmmse": 1.28}),
    ("fig3", 2, "mmse", "per_ue", {"obe": 1.22, "lmmse": 1.23}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value", "estimator", "rule", "expected"), EXPECTED)
def test_mean_se_is_as_expected(name, value, estimator, rule, expected):
    study = STUDIES[name]
    keys = {study.swept: value, "processing.estimator": estimator, "downlink.power": rule}
    scenario = study.scenario("authors").updated(keys)

    def layout_means(scheme):
        settings = ({"seed": seed, "processing.scheme": scheme} for seed in range(1, 41))
        results = (getattr(analyze(scenario.updated(one)), study.direction) for one in settings)
        return np.mean([result.se_predicted for result in results], axis=1)

    def assert_near(value, error, scheme):
        assert abs(value - expected[scheme]) <= SIGMAS * np.hypot(error, EXPECTED_ERROR), scheme

    closed_forms = {scheme: layout_means(scheme) for scheme in {"affine", "obe"} & set(expected)}
    errors = {scheme: means.std(ddof=1) / np.sqrt(40) for scheme, means in closed_forms.items()}
    for scheme, means in closed_forms.items():
        assert_near(means.mean(), errors[scheme], scheme)

    # A baseline's distance from OBE varies little between layouts, so a few of them pin it.
    cases = tuple(case for case in study.cases if case.estimator == estimator)
    few = replace(study, values=(value,), layouts=5, cases=cases, power_rules=(rule,))
    outcomes = {point: compare(few, one) for point, one in few.scenarios("authors").items()}
    for row in mean_rows(few, outcomes):
        if row["se_closed_form"] is None:
            error = np.hypot(errors["obe"], row["obe_lead_error"])
            assert_near(closed_forms["obe"].mean() - row["obe_lead"], error, row["scheme"])
