"""`clusters.serving` in each command."""

import json

import numpy as np
import pytest

from cellfree import InputError, Scenario, analyze
from radio.network.clusters import ClusterRule
from radio.schemes.table import SCHEMES
from tests.support import assert_agrees, cellfree, simulated, small

SERVING = [[0, 1], [1], [], [0, 2]]


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if SCHEMES[name].takes_clusters])
def test_listing_the_clusters_of_a_rule_gives_that_rules_result(scheme):
    keys = {"processing": {"scheme": scheme, "training_draws": 20, "evaluation_draws": 20}}
    by_rule = analyze(small(keys | {"clusters.aps_per_ue": 1}))
    listed = analyze(small(keys | {"clusters.serving": by_rule.network.serving}))
    assert (listed.uplink, listed.fronthaul) == (by_rule.uplink, by_rule.fronthaul)


def test_a_boolean_matrix_from_numpy_or_toml(tmp_path):
    matrix = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0], [1, 0, 1]], bool)
    result = analyze(small({"clusters.serving": matrix}))
    assert result.network.serving == SERVING
    assert result.uplink == analyze(small({"clusters.serving": SERVING})).uplink
    assert analyze(Scenario(**result.scenario)).network.serving == SERVING
    toml = f"[network]\naps = 4\nues = 3\n[clusters]\nserving = {json.dumps(matrix.tolist())}"
    (tmp_path / "s.toml").write_text(toml)
    assert analyze(tmp_path / "s.toml").network.serving == SERVING


def test_zeros_and_ones_stay_ids():
    keys = {"network.aps": 2, "network.ues": 2}
    ids = analyze(small(keys | {"clusters.serving": np.eye(2, dtype=int)}))
    assert ids.uplink == analyze(small(keys)).uplink
    assert any("write true and false" in warning for warning in ids.warnings)
    matrix = analyze(small(keys | {"clusters.serving": np.eye(2, dtype=bool)}))
    assert matrix.network.serving == [[0], [1]]
    assert not any("true and false" in warning for warning in matrix.warnings)


@pytest.mark.parametrize(
    ("serving", "message"),
    [
        (np.ones((3, 4), bool), "3 rows of 4 truth values.* 4 APs.* 3 UEs"),
        ([[True, True, True]] * 3 + [[]], "4 rows of 0 or 3"),
        (np.zeros((4, 3), bool), "no AP serve any UE"),
        (np.ones((4, 3), int), "write true and false"),
        ([[True, 2]] * 4, r"clusters\.serving: True should be a whole number"),
    ],
)
def test_a_matrix_that_does_not_fit(serving, message):
    with pytest.raises(InputError, match=message):
        analyze(small({"clusters.serving": serving}))


def test_other_limits_choose_among_the_listed_links():
    gains = np.array([[9, 1], [5, 2], [4, 9]])
    aps = np.array([0, 2, 3])
    for limit in ({"aps_per_ue": 1}, {"within_db": 0.5}):
        serving = ClusterRule([[1], [], [0, 1], [0]], **limit).serving(gains, aps, np.arange(2))
        assert serving.tolist() == [[0, 0], [1, 1], [0, 0]]


@simulated
def test_a_run_keeps_each_aps_list_when_another_is_lost(make_testbed):
    faults = [{"action": "kill", "ap": 0, "block": 100}]
    result = make_testbed({"clusters.serving": SERVING, "faults": faults}).run()
    assert result.network.serving == SERVING and result.epochs[-1].aps == [1, 2, 3]
    without = analyze(small({"clusters.serving": [[], *SERVING[1:]]}))
    assert_agrees(result.epochs[-1].uplink, without.uplink.se_predicted)


def test_a_sweep_over_lists():
    over = ["--over", "clusters.serving=[[0,1],[1]],[[0],[]]", "--jobs", 1, "--json"]
    done = cellfree("sweep", "--set", "network={aps=2,ues=2}", *over)
    both, one = (point["uplink"]["se_predicted"] for point in json.loads(done.stdout)["points"])
    assert min(both) > 0 and one[0] > 0 == one[1]
