"""`CellFreeEnv`: an agent steers a scenario's network, one epoch at a step."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, Literal

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cellfree.gym.controls import CONTROLS, ControlName
from cellfree.gym.episodes import Episode, MeasuredEpisode, PredictedEpisode
from cellfree.result import Result
from deploy.analysis.network import Network
from deploy.errors import InputError, NoBitsError, require_among
from deploy.result import DirectionResult
from deploy.scenario.model import Scenario, as_scenario
from radio.arrays import RealArray
from radio.phy.frame import Direction
from radio.runtime.checks import Check

Observation = dict[str, NDArray[Any]]
RewardName = Literal["sum_se", "worst_se", "energy_efficiency"]

_REWARDS: dict[RewardName, Callable[[DirectionResult], float]] = {
    "sum_se": lambda part: sum(part.se_delivered),
    "worst_se": lambda part: min(part.se_delivered),
    "energy_efficiency": lambda part: (part.bits_per_joule or 0) / 1e6,
}
_STEP_BLOCKS = 100
_SEEDS = 2**53
_FARTHEST_DB = 300
"""Gains are observed within this of the noise, so that a link of zero has a value too."""
_MOST_SE = 100


class CellFreeEnv(gymnasium.Env[Observation, NDArray[Any]]):
    """A cell-free network in which an agent sets the powers, the clusters, or which APs sleep.

    `control` is "uplink_power", "downlink_power", "clusters" or "sleep". `reward` is "sum_se",
    "worst_se", "energy_efficiency" (in Mbit/J), or a function of the step's `Result`. A step covers
    `step_blocks`, or the blocks between two redesigns if the UEs move, and an episode ends at
    `run.blocks`. Steps are predicted, unless `testbed` is set: then they are run and measured.

    docs/how-to/learning.md describes the actions and the observations.
    """

    def __init__(
        self,
        scenario: Scenario | str | os.PathLike[str] | None = None,
        control: ControlName = "uplink_power",
        reward: RewardName | Callable[[Result], float] = "sum_se",
        *,
        step_blocks: int | None = None,
        testbed: bool = False,
        render_mode: str | None = None,
    ) -> None:
        del render_mode  # Training libraries pass one. There is nothing to draw.
        if not isinstance(testbed, bool):
            raise InputError(
                f"`testbed` is {testbed!r}. Give True, and any backend as run.backend."
            )
        require_among(control, CONTROLS, "`control` cannot be")
        if not callable(reward):
            require_among(reward, _REWARDS, "`reward` is a function or a name, and cannot be")
        self._control = CONTROLS[control]
        self._reward = reward
        self._scenario, self._direction = _with_direction(as_scenario(scenario), control)
        self._start: Callable[[Scenario], Episode] = (
            MeasuredEpisode if testbed else PredictedEpisode
        )
        self._episode: Episode | None = None
        self.result: Result | None = None
        """That of the latest step."""

        trial = PredictedEpisode(self._scenario)
        network = trial.network
        if self._direction not in network.directions:
            raise InputError(
                f"frame.tau_u and frame.tau_d leave no {self._direction}. Give it some."
            )
        has_fixed_watts = isinstance(network.scenario.downlink.power, list)
        if has_fixed_watts and control != "downlink_power":
            raise InputError(
                "downlink.power is a list of watts, which some actions would put over an AP's "
                'limit. Give a rule, such as "fractional".'
            )
        self._step_blocks = _step_blocks(network, step_blocks)
        self.action_space = self._control.space(network.aps, network.interface.ues)
        self.observation_space = _observation_space(network)
        # A scenario that cannot work is refused now, and not at the first step.
        trial.update({})
        anything = np.ones(self.action_space.shape or ())
        with suppress(NoBitsError):  # That is this action's fault, and not the scenario's.
            trial.update(self._control.keys(anything, trial, _known_gains(trial)))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start on a new layout: that of the scenario with this `seed`, or else a drawn one."""
        super().reset(seed=seed)
        if options:
            raise InputError("`options` has no meaning here. Set keys in the scenario instead.")
        if seed is None or seed >= _SEEDS:
            seed = int(self.np_random.integers(_SEEDS))
        self.close()
        self._episode = episode = self._start(self._scenario.updated({"seed": seed}))
        self.result = None
        return self._observe(episode, np.zeros(episode.network.interface.ues)), {"seed": seed}

    def step(self, action: NDArray[Any]) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Start an epoch with the action, and let a step's blocks pass."""
        if (episode := self._episode) is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        refusals = []
        try:
            episode.update(self._control.keys(self._checked(action), episode, self._gains))
        except NoBitsError as error:  # An agent that explores will meet this, and must go on.
            refusals.append(f"the action was refused, so the earlier settings hold: {error}")
        self.result = result = episode.step(self._step_blocks)
        part = result.directions()[self._direction]
        info = {
            "consumed_w": part.consumed_w,
            "bits_per_joule": part.bits_per_joule,
            "warnings": [*refusals, *result.warnings],
        }
        reward = self._reward_for(result, part)
        is_over = episode.block >= self._scenario.run.blocks
        return self._observe(episode, np.array(part.se_delivered)), reward, False, is_over, info

    def close(self) -> None:
        """End any testbed. `reset` starts another."""
        if self._episode is not None:
            episode = self._episode
            self._episode = None
            episode.close()

    def _observe(self, episode: Episode, se: RealArray) -> Observation:
        self._gains = _known_gains(episode)
        with np.errstate(divide="ignore"):
            gains_db = 10 * np.log10(self._gains)
        return {
            "gains_db": gains_db.clip(-_FARTHEST_DB, _FARTHEST_DB).astype(np.float32),
            "pilots": episode.network.interface.pilots.assignment.astype(np.int64),
            "se": se.clip(0, _MOST_SE).astype(np.float32),
        }

    def _checked(self, action: Any) -> RealArray:
        """A policy's output may lie beyond the space, so it is clipped."""
        check = Check("the action has", f"Give one from {self.action_space}.")
        values = check.array(action, "numbers or booleans", self.action_space.shape or ())
        if np.isnan(values).any():
            check.refuse(f"NaN at {np.argwhere(np.isnan(values))[0].tolist()}")
        return values.astype(float).clip(0, 1)

    def _reward_for(self, result: Result, part: DirectionResult) -> float:
        if self._reward == "energy_efficiency" and part.consumed_w is None:
            raise InputError(
                "the energy depends on the load of your codec, which only a run can tell. Pass "
                "testbed=True, or choose another reward."
            )
        if not callable(self._reward):
            return float(_REWARDS[self._reward](part))
        reward: object = self._reward(result)
        if not isinstance(reward, Real) or not math.isfinite(reward):
            raise InputError(f"`reward` returned {repr(reward)[:60]}. Return one finite number.")
        return float(reward)


def _observation_space(network: Network) -> spaces.Space[Any]:
    ues = network.interface.ues
    return spaces.Dict(
        gains_db=spaces.Box(-_FARTHEST_DB, _FARTHEST_DB, (network.aps, ues), np.float32),
        pilots=spaces.MultiDiscrete([network.interface.frame.tau_p] * ues),
        se=spaces.Box(0, _MOST_SE, (ues,), np.float32),
    )


def _with_direction(scenario: Scenario, control: ControlName) -> tuple[Scenario, Direction]:
    """Return the direction that is observed and rewarded. No other runs, unless the user asks."""
    wanted = scenario.run.direction
    direction = CONTROLS[control].direction or ("downlink" if wanted == "downlink" else "uplink")
    if wanted not in ("both", direction):
        raise InputError(
            f'run.direction is "{wanted}", and "{control}" needs the other. Remove it.'
        )
    if "direction" not in scenario.run.model_fields_set:
        scenario = scenario.updated({"run.direction": direction})
    return scenario, direction


def _step_blocks(network: Network, given: object) -> int:
    if given is None:
        return network.redesign_blocks or _STEP_BLOCKS
    if network.redesign_blocks is not None:
        raise InputError(
            "`step_blocks` has no effect while the UEs move, since a step then lasts from one "
            "redesign to the next. Set mobility.redesign_blocks instead."
        )
    if not isinstance(given, Integral) or int(given) < 1:
        raise InputError(f"`step_blocks` is {given!r}. Give a whole number, 1 or more.")
    return int(given)


def _known_gains(episode: Episode) -> RealArray:
    """Return the gains (M, K) from which the next step's design will start."""
    network = episode.network
    block = network.report_block_at(episode.block)
    pilots = network.interface.pilots
    energies = pilots.powers_w * pilots.length
    return network.learning.known_gains(network.truth(block), energies, network.step_at(block))
