"""The examples of steering and of learning run, and show what their pages say."""

import itertools
import re
import runpy

import numpy as np
import pytest

from cellfree import analyze
from cellfree.gym import CellFreeEnv
from tests.support import EXAMPLES, ROOT, small
from tests.test_docs import fenced


@pytest.fixture(scope="module")
def learner():
    return runpy.run_path(str(EXAMPLES / "learn_to_sleep.py"))


def test_steering_prints_what_its_page_shows(capsys):
    runpy.run_path(str(EXAMPLES / "steering.py"))
    assert capsys.readouterr().out == fenced(ROOT / "docs/how-to/steering.md", "text")[0]


def test_the_first_environment_prints_what_its_page_shows(capsys):
    page = ROOT / "docs/how-to/learning.md"
    exec(fenced(page, "python")[0], {})
    assert capsys.readouterr().out == fenced(page, "text")[0]


def test_the_learner_beats_all_awake_on_unseen_layouts(learner, capsys):
    scenario = small({"network.aps": 6, "network.ues": 2})
    learner["main"](scenario, range(1000, 1040), range(6))
    lines = capsys.readouterr().out.splitlines()
    awake, greedy, learned = (float(re.findall(r"[\d.]+", line)[0]) for line in lines[1:4])
    expected = [analyze(scenario.updated({"seed": seed})).uplink for seed in range(6)]
    assert awake == pytest.approx(
        np.mean([part.bits_per_joule / 1e6 for part in expected]), abs=0.005
    )
    assert min(greedy, learned) > awake
    assert "on a testbed" in lines[-1]


def test_greedy_ends_where_no_further_sleep_helps(learner):
    env = CellFreeEnv(small(), "sleep", "energy_efficiency", step_blocks=1)
    env.reset(seed=3)
    chosen = learner["greedy"](env)
    actions = [np.array(action) for action in itertools.product([0, 1], repeat=4)][:-1]
    one_more = [a for a in actions if (a >= chosen).all() and a.sum() == chosen.sum() + 1]
    assert chosen.any()
    assert all(env.step(chosen)[1] > env.step(action)[1] for action in [np.zeros(4), *one_more])
