"""What a plugin gets wrong is an error that names the function, and the AP or the UE."""

from functools import partial

import numpy as np
import pytest

from cellfree import Equalizer, InputError, Result, RunError, Scheme, Testbed, analyze, sweep
from radio.network.clusters import dcc
from tests.support import EXAMPLES, cellfree, small

SOURCE = """import numpy as np
def with_one(values, index, value):
    values = np.array(values, np.result_type(values, value))
    values[index] = value
    return values
def rule(x):
    shape = (len(x.aps), 3)
    mean, covariance = np.zeros((*shape, 2)), 1e-10 * np.tile(np.eye(2), (*shape, 1, 1))
    return {}
"""
MISTAKES = {
    "channel.generator": {
        "covariance": "a value of type ndarray, not a pair",
        "covariance, mean": "a mean with the shape (4, 3, 2, 2), not (4, 3, 2)",
        "with_one(mean, (2, 1, 0), np.nan), covariance": "a mean with NaN for AP 2 and UE 1",
        "mean, with_one(covariance, (3, 0, 1, 1), np.inf)": "covariance with inf for AP 3 and UE 0",
        "mean, with_one(covariance, (1, 2, 0, 1), 1e-10)": "AP 1 and UE 2 that is not Hermitian",
        "mean, with_one(covariance, (1, 2, 0, 0), -1e-10)": "AP 1 and UE 2 that is not positive",
        "x.gains": "failed at line 9 with AttributeError",
    },
    "frame.pilots": {
        "[0, 0]": "the shape (2,), not (3,)",
        "[0, 0, 1]": "returned 1 for UE 2. Give each UE a whole number from 0 to 0",
        "[0, -1, 0]": "returned -1 for UE 1",
        "[0.5, 0, 0]": "returned 0.5 for UE 0",
        "[0, np.nan, 0]": "returned NaN for UE 1",
        "x.parameters['order']": "failed at line 9 with KeyError: '[parameters] has no order'",
    },
    "clusters.rule": {
        "x.gains.T > 0": "the shape (3, 4), not (4, 3)",
        "with_one(x.gains > 0, (2, 1), 0.5)": "returned 0.5 for AP 2 and UE 1",
        "with_one(x.gains > 0, (3, 0), np.nan)": "returned NaN for AP 3 and UE 0",
        "[[0, 1], [2], [], []]": "rows of unequal length",
        "None": "a value of type NoneType",
    },
    "downlink.power": {
        "x.gains[:, 0]": "the shape (4,), not (3,) or (4, 3)",
        "[0.01, np.nan, 0.01]": "returned NaN for UE 1",
        "with_one(0 * x.gains, (2, 1), -1)": "returned -1 W for AP 2 and UE 1",
        "with_one(0 * x.gains, 3, 0.07)": "AP 3 would radiate 0.21 W, and its limit is 0.2 W",
        "[9, 9, 9]": "would radiate",
        "x.sinr([1, 1])": "called sinr() with the shape (2,)",
        "x.ap_power_w([1, np.inf, 1])": "called ap_power_w() with inf W for UE 1",
    },
}


def with_rule(folder, key, expression):
    (folder / "mine.py").write_text(SOURCE.format(expression))
    return {key: f"{folder}/mine.py:rule"}


@pytest.mark.parametrize(
    ("key", "expression", "words"),
    [(key, *mistake) for key, mistakes in MISTAKES.items() for mistake in mistakes.items()],
)
def test_a_mistake_is_named(tmp_path, key, expression, words):
    with pytest.raises(InputError, match=rf"^{key}: .*mine\.py:rule ") as error:
        analyze(small(with_rule(tmp_path, key, expression)))
    assert words in str(error.value)


@pytest.mark.parametrize("key", [*MISTAKES, "uplink.power", "processing.estimator"])
def test_a_name_that_is_no_function_is_refused(key):
    with pytest.raises(InputError, match=rf"^{key}: math:pi is no function"):
        analyze(small({key: "math:pi"}))


def test_the_command_shows_no_traceback(tmp_path):
    [(key, path)] = with_rule(tmp_path, "clusters.rule", "1 / 0").items()
    done = cellfree("run", "--set", f"{key}={path}")
    assert done.returncode == 2
    assert "failed at line 9 with ZeroDivisionError" in " ".join(done.stderr.split())
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("backend", ["simulated", "processes"])
def test_a_model_that_fails_at_a_move_loses_no_measurement(tmp_path, backend):
    places = []

    def generator(links):
        places.append(links.ue_positions)
        assert len(places) < 3
        return np.zeros((4, 3, 2)), np.tile(1e-10 * np.eye(2), (4, 3, 1, 1))

    keys = {"channel.generator": generator, "mobility.every_blocks": 40, "run.backend": backend}
    with (
        pytest.raises(InputError, match=r"move at block 80, channel\.generator.*AssertionError"),
        Testbed(small(keys), out=tmp_path) as testbed,
    ):
        testbed.run()
    saved = Result.load(tmp_path)
    assert (saved.partial, saved.uplink.blocks, saved.downlink.blocks) == (True, 80, 80)


def test_a_misspelt_name_stops_a_sweep_before_it_starts():
    with pytest.raises(InputError, match=r'has no "least_like"\. Did you mean least_alike\?'):
        sweep(small(), {"frame.pilots": ["greedy", f"{EXAMPLES}/own_pilots.py:least_like"]})


def test_a_model_in_the_wrong_units_is_named(tmp_path):
    keys = with_rule(tmp_path, "channel.generator", "mean, 1e12 * covariance")
    assert "mine.py:rule must return path gains" in analyze(small(keys)).warnings[0]


@pytest.mark.parametrize(
    ("rule", "remedy"),
    [(dcc, '"radio.network.clusters:dcc"'), (partial(dcc), "Write it as a function `rule`")],
)
def test_the_remedy_for_an_object_fits_its_kind(rule, remedy):
    with pytest.raises(InputError, match=remedy):
        Testbed(small({"clusters.rule": rule}))


@pytest.mark.parametrize("backend", ["simulated", "processes"])
def test_a_mistake_after_a_fault_names_the_ap_by_its_id(tmp_path, make_testbed, backend):
    expression = "with_one(x.gains > 0, (-1, 1), 1 if len(x.aps) == 4 else np.nan)"
    testbed = make_testbed(with_rule(tmp_path, "clusters.rule", expression), backend=backend)
    with pytest.raises(RunError, match=r"mine\.py:rule returned NaN for AP 3 and UE 1"):
        testbed.inject("kill", ap=0)
        testbed.step(1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"processing.scheme": "sequential_mmse", "clusters.rule": print}, "has no meaning with"),
        (
            {"processing.scheme": "team_mmse", "downlink.power": lambda x: 0 * x.gains},
            "scales each UE's whole precoder by one factor",
        ),
        ({"channel.generator": print, "channel.shadowing_db": 3}, "shadowing_db has no effect"),
        ({"run.external_cpu": True, "downlink.power": print}, "an outside CPU"),
        ({"uplink.power": "given"}, 'there is no "given"'),
        ({"uplink.power": [0.1, 0.3, 0.1]}, "uplink.power has 0.3 W for UE 1, whose limit is 0.2"),
        ({"downlink.power": [0.1, 0.1]}, r"downlink.power has the shape \(2,\)"),
        ({"downlink.power": np.full((4, 3), 0.1)}, "AP 0 would radiate 0.3 W"),
        (
            {"processing.scheme": "p_mmse", "downlink.power": np.zeros((4, 3))},
            "whole precoder by one factor",
        ),
        ({"parameters.scale": np.nan}, "parameters.scale holds nan"),
        ({"parameters.table": {"a": 1}}, "parameters.table holds {'a': 1}"),
        ({"parameters": {"two words": 1}}, "'two words' cannot be a name"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(keys, words):
    with pytest.raises(InputError, match=words):
        analyze(small(keys))


@pytest.mark.parametrize("site", ["ap", "cpu"])
@pytest.mark.parametrize("step", ["design", "combine"])
def test_a_schemes_nan_names_the_ap_and_the_ue(site, step):
    def spoilt(knowledge):
        """1 for each link, and NaN for that of AP 2 and UE 1."""
        return np.where((knowledge.aps[..., None] == 2) & (np.arange(3) == 1), np.nan, 1)

    def design(self, knowledge, serving):
        return Equalizer(knowledge.estimator * spoilt(knowledge)[..., None, None])

    def combine(self, knowledge, equalizer, estimates):
        return estimates.channels * spoilt(knowledge)[:, None]

    members = {"designed_at": site, step: {"design": design, "combine": combine}[step]}
    with pytest.raises(
        InputError, match=rf"Mine has a {step}\(\) that returned NaN for AP 2 and UE 1"
    ):
        analyze(small({"processing.scheme": type("Mine", (Scheme,), members)}))


def test_an_estimators_nan_names_the_ap_and_the_ue():
    def estimator(statistics, pilots):
        return statistics.covariance * np.array([1, 1, np.nan])[:, None, None]

    with pytest.raises(InputError, match="estimator returned NaN for AP 0 and UE 2"):
        analyze(small({"processing.estimator": estimator}))
