"""The Gymnasium environment, against Gymnasium's contract, `analyze`, and a real testbed."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from cellfree import InputError, analyze
from cellfree.gym import CellFreeEnv
from tests.support import SIMULATED, assert_agrees, small

CONTROLS = ["uplink_power", "downlink_power", "clusters", "sleep"]
MOVING = {"mobility.every_blocks": 10, "mobility.speed_mps": 2e3, "run.blocks": 30}
SERVING = [[1, 0, 1], [1, 1, 0], [0, 1, 1], [0, 0, 0]]
ACTIONS = {
    "uplink_power": [1, 0.25, 0.5],
    "downlink_power": [0.5, 0.1, 0.2],
    "clusters": SERVING,
    "sleep": [0, 1, 0, 1],
}


def stepped(control, action, keys=None, seed=5, **options):
    with CellFreeEnv(small(keys), control, **options) as env:
        env.reset(seed=seed)
        return env.step(np.array(action)), env.result


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keys", [{}, MOVING], ids=["still", "moving"])
@pytest.mark.parametrize("control", CONTROLS)
def test_gymnasiums_own_check(control, keys):
    env = gymnasium.make("CellFree-v0", scenario=small(keys), control=control, render_mode=None)
    check_env(env.unwrapped)


def test_gymnasiums_own_check_on_a_testbed():
    with CellFreeEnv(small(SIMULATED), "sleep", step_blocks=4, testbed=True) as env:
        check_env(env, skip_render_check=True)


@pytest.mark.parametrize(
    ("control", "keys"),
    [
        ("uplink_power", {"uplink.power": [0.2, 0.05, 0.1]}),
        ("clusters", {"clusters.serving": [[0, 2], [0, 1], [1, 2], []]}),
        ("sleep", {"network.asleep": [1, 3]}),
    ],
)
def test_a_step_is_the_analysis_of_its_keys(control, keys):
    (observation, reward, *_, info), _ = stepped(control, ACTIONS[control])
    expected = analyze(small(keys | {"seed": 5}))
    assert observation["se"] == pytest.approx(expected.uplink.se_predicted)
    assert observation["pilots"].tolist() == expected.network.pilots
    assert reward == pytest.approx(sum(expected.uplink.se_predicted))
    assert info["consumed_w"] == pytest.approx(expected.uplink.consumed_w)


def test_the_gains_are_observed_in_db_over_the_noise():
    loss_db = 80 + np.arange(12).reshape(4, 3)

    def generator(links):
        return np.zeros((4, 3, 2)), 10 ** (-loss_db / 10)[..., None, None] * np.eye(2)

    keys = {"channel.generator": generator, "channel.noise_power_w": 1e-12}
    observation, _ = CellFreeEnv(small(keys)).reset(seed=5)
    assert observation["gains_db"] == pytest.approx(120 - loss_db)


@pytest.mark.parametrize("scheme", ["obe", "p_rzf"])
def test_downlink_shares_keep_every_aps_limit(scheme):
    keys = {"processing.scheme": scheme, "processing.evaluation_draws": 40}
    keys["clusters.serving"] = [[0], [1], [2], []]
    _, result = stepped("downlink_power", [0.5, 0.1, 0.2], keys)
    assert result.downlink.ap_power_w == pytest.approx([0.1, 0.02, 0.04, 0])
    assert result.uplink is None


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        ("worst_se", lambda part: min(part.se_predicted)),
        ("energy_efficiency", lambda part: 20 * sum(part.se_predicted) / part.consumed_w),
        (lambda result: -result.downlink.consumed_w, lambda part: -part.consumed_w),
    ],
)
def test_rewards(reward, expected):
    keys = {"run.direction": "downlink", "seed": 5}
    (_, got, *_), _ = stepped("sleep", ACTIONS["sleep"], keys, reward=reward)
    assert got == pytest.approx(
        expected(analyze(small(keys | {"network.asleep": [1, 3]})).downlink)
    )


def test_moving_ues_are_followed_until_the_run_ends():
    env = CellFreeEnv(small(MOVING), "sleep")
    observations = [env.reset(seed=5)[0]]
    ends = []
    for _ in range(3):
        observation, _, terminated, truncated, _ = env.step(np.zeros(4))
        observations.append(observation)
        ends.append((terminated, truncated))
    assert ends == [(False, False), (False, False), (False, True)]
    assert len({each["gains_db"].tobytes() for each in observations}) == 4
    mean_se = np.mean([each["se"] for each in observations[1:]], axis=0)
    assert mean_se == pytest.approx(analyze(small(MOVING | {"seed": 5})).uplink.se_predicted)


def test_a_reset_without_a_seed_draws_a_layout_that_can_be_had_again():
    env = CellFreeEnv(small())
    first, _ = env.reset(seed=1)
    second, info = env.reset()
    assert not np.allclose(first["gains_db"], second["gains_db"])
    assert np.array_equal(env.reset(seed=info["seed"])[0]["gains_db"], second["gains_db"])


@pytest.mark.parametrize("control", CONTROLS)
def test_a_testbed_measures_what_is_predicted(control):
    keys = SIMULATED | {"mobility.every_blocks": 200, "mobility.speed_mps": 200}
    predicted, measured = (CellFreeEnv(small(keys), control, testbed=on) for on in (False, True))
    with measured:
        for env in (predicted, measured):
            env.reset(seed=5)
            env.step(np.ones(env.action_space.shape) * (control != "sleep"))
        expected, got = (env.step(np.array(ACTIONS[control]))[0] for env in (predicted, measured))
    (part,) = measured.result.directions().values()
    assert np.array_equal(got["gains_db"], expected["gains_db"])
    assert part.se_predicted == pytest.approx(expected["se"], rel=1e-5)
    assert got["se"] == pytest.approx(part.se_measured)
    assert_agrees(part)


def test_a_testbed_on_processes_is_ended_by_a_reset_and_by_close():
    with CellFreeEnv(small(), "downlink_power", step_blocks=4, testbed=True) as env:
        folders = []
        for seed in (1, 2):
            env.reset(seed=seed)
            env.step(np.array(ACTIONS["downlink_power"]))
            assert env.result.downlink.blocks_complete == 4
            folders.append(Path(env._episode.endpoint.removeprefix("ipc://")).parent)
        assert [folder.exists() for folder in folders] == [False, True]
    assert not folders[1].exists()


@pytest.mark.parametrize(
    "vector",
    [gymnasium.vector.SyncVectorEnv, partial(gymnasium.vector.AsyncVectorEnv, context="spawn")],
    ids=["sync", "async"],
)
def test_vector_environments(vector):
    envs = vector([partial(CellFreeEnv, small({"run.blocks": 200}), "clusters")] * 2)
    envs.reset(seed=5)
    steps = [envs.step(np.array([SERVING] * 2)) for _ in range(4)]
    envs.close()
    alone = [stepped("clusters", SERVING, seed=seed)[0][1] for seed in (5, 6)]
    assert steps[0][1] == pytest.approx(alone)
    assert [step[3].all() for step in steps] == [False, True, False, False]
    assert steps[3][1] != pytest.approx(alone)


def test_an_action_that_leaves_nothing_keeps_the_strongest():
    (observation, *_), result = stepped("sleep", [1] * 4, {"run.min_aps": 2})
    weakest = np.argsort((10 ** (observation["gains_db"] / 10)).sum(axis=1))[:2]
    assert result.epochs[0].asleep == sorted(weakest)

    (observation, *_), _ = stepped("clusters", np.zeros((4, 3)))
    ue = observation["gains_db"].max(axis=0).argmax()
    assert np.flatnonzero(observation["se"]).tolist() == [ue]


@pytest.mark.parametrize("testbed", [False, True])
def test_an_action_for_which_the_budget_buys_nothing_changes_nothing(testbed):
    keys = SIMULATED | {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 1e8}
    keys["topology.parents"] = [-1, 0, 1, 2]
    (*_, info), result = stepped("sleep", [1, 1, 1, 0], keys, testbed=testbed)
    assert info["warnings"][0].startswith("the action was refused")
    assert result.epochs[0].aps == [0, 1, 2, 3]


@pytest.mark.parametrize("control", ["uplink_power", "downlink_power"])
def test_shares_are_clipped(control):
    assert stepped(control, [7, -1, 0.5])[0][1] == stepped(control, [1, 0, 0.5])[0][1] > 0
    assert stepped(control, [0, 0, 0])[0][1] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({}, {"control": "power"}, "`control` cannot be.*uplink_power"),
        ({}, {"reward": "energy"}, "`reward`.*energy_efficiency"),
        ({}, {"testbed": "simulated"}, "run.backend"),
        ({"downlink.power": [0.01] * 3}, {"control": "sleep"}, "Give a rule"),
        ({"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 1}, {}, "too small"),
        ({}, {"step_blocks": 0}, "`step_blocks` is 0"),
        (MOVING, {"step_blocks": 5}, "mobility.redesign_blocks"),
        ({"run.direction": "uplink"}, {"control": "downlink_power"}, "run.direction"),
        ({"processing.scheme": "sequential_mmse"}, {"control": "clusters"}, "sequential_mmse"),
    ],
)
def test_what_is_refused_at_once(keys, options, message):
    with pytest.raises(InputError, match=message):
        CellFreeEnv(small(keys), **options)


def test_a_bad_step_is_refused_and_the_episode_goes_on():
    env = CellFreeEnv(small())
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.ones(3))
    env.reset(seed=5)
    for action, message in ((np.ones(4), r"shape \(4,\)"), ([1, np.nan, 1], r"NaN at \[1\]")):
        with pytest.raises(InputError, match=message):
            env.step(action)
    assert env.step(np.ones(3))[1] == stepped("uplink_power", [1, 1, 1])[0][1]
    with pytest.raises(InputError, match="`reward` returned None"):
        stepped("sleep", [0] * 4, reward=lambda result: None)


def test_without_gymnasium_the_error_names_the_extra():
    program = "import sys; sys.modules['gymnasium'] = None; import cellfree; import cellfree.gym"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stderr.strip().endswith("pip install 'cellfree-testbed[gym]'")
