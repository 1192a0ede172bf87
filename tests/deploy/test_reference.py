"""`analyze` against values computed elsewhere. Each folder's README says how."""

import json

import numpy as np
import pytest

from cellfree import Scenario, analyze
from tests.support import EXAMPLES, REFERENCE

VALUES = {path.stem: json.loads(path.read_text()) for path in sorted(REFERENCE.glob("*.json"))}
KEYS = [(case, key) for case, values in VALUES.items() for key in values]
CLOSED_FORMS = {"ul": ("uplink", 1e-9), "dl": ("downlink", 1e-7)}
LSFD_DRAWS = 50_000


def predicted(path, direction, **processing):
    scenario = Scenario(channel={"file": path}, processing=processing, run={"direction": direction})
    return getattr(analyze(scenario), direction).se_predicted


def test_the_reference_cases_are_present():
    assert len(VALUES) == 4


@pytest.mark.parametrize(("case", "key"), [pair for pair in KEYS if "lsfd" not in pair[1]])
def test_closed_form(case, key):
    way, _, estimator = key.split("_")
    direction, tolerance = CLOSED_FORMS[way]
    result = predicted(REFERENCE / f"{case}.mat", direction, estimator=estimator)
    np.testing.assert_allclose(result, VALUES[case][key], rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "key"), [pair for pair in KEYS if "lsfd" in pair[1]])
def test_lsfd(case, key):
    draws = {"training_draws": LSFD_DRAWS, "evaluation_draws": LSFD_DRAWS}
    result = predicted(REFERENCE / f"{case}.mat", "uplink", scheme=key.split("_")[2], **draws)
    np.testing.assert_allclose(result, VALUES[case][key], rtol=0.02)


@pytest.mark.parametrize("scene", ["etoile", "munich"])
def test_ray_traced_closed_form(scene):
    expected = json.loads((EXAMPLES / "data" / f"{scene}.json").read_text())["ul_se_closed_form"]
    result = predicted(EXAMPLES / "data" / f"{scene}.mat", "uplink")
    # The values are rounded to five decimals.
    np.testing.assert_allclose(result, expected, rtol=0, atol=5e-6)
