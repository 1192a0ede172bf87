"""Learn which APs should sleep. Run it with: python examples/learn_to_sleep.py

It needs the extra `gym`. docs/how-to/learning.md discusses what it prints.
"""

import numpy as np

from cellfree import Scenario
from cellfree.gym import CellFreeEnv

SCENARIO = Scenario(network={"aps": 20, "ues": 5})
TRIES = 8
LEARNING_RATE = 0.1


def features(observation):
    """Describe each AP by what it contributes to the UEs' gains. Returns (M, 4)."""
    gains = 10 ** (observation["gains_db"] / 10)
    shares = gains / gains.sum(axis=0)
    is_strongest = (gains == gains.max(axis=0)).any(axis=1)
    columns = np.column_stack([shares.max(axis=1), np.sqrt(shares).sum(axis=1), is_strongest])
    standardised = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-9)
    return np.column_stack([np.ones(len(gains)), standardised])


def learn(env, layouts):
    """Return the weights of a logistic policy, found by REINFORCE with the mean as baseline."""
    rng = np.random.default_rng(0)
    weights = np.zeros(4)
    for seed in layouts:
        described = features(env.reset(seed=seed)[0])
        chance_of_sleep = 1 / (1 + np.exp(-described @ weights))
        actions = rng.random((TRIES, len(described))) < chance_of_sleep
        rewards = np.array([env.step(action)[1] for action in actions])
        advantages = rewards / rewards.mean() - 1
        weights += LEARNING_RATE * advantages @ (actions - chance_of_sleep) @ described
    return weights


def greedy(env):
    """Put one AP after another to sleep, always the best one, while the reward rises."""
    asleep = np.zeros(env.action_space.n, bool)
    best = env.step(asleep)[1]
    while (~asleep).sum() > 1:
        candidates = (asleep | np.eye(len(asleep), dtype=bool))[~asleep]
        rewards = [env.step(candidate)[1] for candidate in candidates]
        if max(rewards) <= best:
            break
        best = max(rewards)
        asleep = candidates[np.argmax(rewards)]
    return asleep


def outcome(env, asleep):
    """Return Mbit/J, the number of APs awake, the sum of the SEs, and the worst SE."""
    observation, reward, *_ = env.step(asleep)
    awake = len(env.result.epochs[-1].aps)
    return reward, awake, observation["se"].sum(), observation["se"].min()


def with_error(values):
    return f"{np.mean(values):.2f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2f}"


def main(scenario=SCENARIO, training_layouts=range(1000, 1400), unseen_layouts=range(50)):
    env = CellFreeEnv(scenario, "sleep", "energy_efficiency", step_blocks=1)
    weights = learn(env, training_layouts)

    def learned(observation):
        return features(observation) @ weights > 0

    policies = {
        "all awake": lambda observation: np.zeros(env.action_space.n),
        "greedy": lambda observation: greedy(env),
        "learned": learned,
    }
    print(f"{'':10}{'Mbit/J':>15}{'APs awake':>15}{'sum SE':>15}{'worst SE':>15}")
    rewards = {}
    for name, policy in policies.items():
        rows = [outcome(env, policy(env.reset(seed=seed)[0])) for seed in unseen_layouts]
        columns = np.transpose(rows)
        rewards[name] = columns[0]
        print(f"{name:10}" + "".join(f"{with_error(column):>15}" for column in columns))
    print(f"learned less greedy: {with_error(rewards['learned'] - rewards['greedy'])} Mbit/J")

    seed = unseen_layouts[0]
    with CellFreeEnv(scenario, "sleep", "energy_efficiency", step_blocks=500, testbed=True) as real:
        measured = outcome(real, learned(real.reset(seed=seed)[0]))[0]
    predicted = rewards["learned"][0]
    print(f"learned, layout {seed}: {predicted:.2f} Mbit/J predicted, {measured:.2f} on a testbed")


if __name__ == "__main__":
    main()
