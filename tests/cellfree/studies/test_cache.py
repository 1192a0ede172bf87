import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree import analyze
from radio.runtime.cache import Cache, cached
from tests.support import small

CHANGES = [
    {"seed": 2},
    {"network.power_w": 0.1},
    {"frame.tau_p": 2},
    {"processing.estimator": "gls"},
    {"processing.training_draws": 21},
    {"clusters.aps_per_ue": 2},
    {"topology.shape": "tree"},
    {"fronthaul.format": "scaled3"},
]
MEMO = Cache(2**20)


@settings(max_examples=12)
@given(st.sampled_from(["team_mmse", "centralized_mmse"]), st.permutations(CHANGES))
def test_what_was_remembered_changes_no_result(scheme, changes):
    keys = {"processing": {"scheme": scheme, "training_draws": 20, "evaluation_draws": 20}}
    for change in changes[:2]:
        scenario = small(keys := keys | change)
        with MEMO.in_use():
            with_memo = analyze(scenario).directions()
        assert with_memo == analyze(scenario).directions()


def test_the_memo_keeps_the_latest_within_its_bytes_and_only_while_in_use():
    calls = []

    @cached
    def filled(value):
        calls.append(value)
        return np.full(1000, value, np.uint8)

    with Cache(2500).in_use():
        for value in (1, 2, 1, 3, 1, 2):
            array = filled(value)
            assert array.tolist() == [value] * 1000
            array[:] = 0
    filled(2)
    assert calls == [1, 2, 3, 2, 2]
