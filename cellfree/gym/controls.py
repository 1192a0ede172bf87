"""What an agent can control: each kind's actions, and the keys that an action sets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cellfree.gym.episodes import Episode, PredictedEpisode
from deploy.analysis.plan import make_plan
from deploy.analysis.updates import updated_network
from deploy.scenario.sections import ClustersSection
from radio.arrays import RealArray
from radio.phy.frame import Direction
from radio.power.downlink import DOWNLINK_POWER
from radio.power.downlink_input import DownlinkInput

ControlName = Literal["uplink_power", "downlink_power", "clusters", "sleep"]
Keys = dict[str, Any]


@dataclass(frozen=True)
class Control:
    """One kind of action."""

    space: Callable[[int, int], spaces.Space[NDArray[Any]]]
    """Gives the actions for M APs and K UEs."""
    keys: Callable[[RealArray, Episode, RealArray], Keys]
    """Gives the update for an action, whose values are from 0 to 1, and for the gains (M, K)."""
    direction: Direction | None = None
    """The direction that it is about, unless it is about both."""


def _share_for_each_ue(aps: int, ues: int) -> spaces.Box:
    return spaces.Box(0, 1, (ues,), np.float32)


def _uplink_power(shares: RealArray, episode: Episode, gains: RealArray) -> Keys:
    most_w = episode.network.interface.pilots.powers_w
    return {"uplink.power": shares * most_w, "uplink.exponent": None}


def _downlink_power(shares: RealArray, episode: Episode, gains: RealArray) -> Keys:
    rule = partial(_in_proportion, shares)
    keys: Keys = {
        "downlink.power": rule,
        "downlink.exponent": None,
        "downlink.share_exponent": None,
    }
    if isinstance(episode, PredictedEpisode):
        return keys
    # The CPU's process cannot be handed a function, so it gets the watts that this one returns.
    network = updated_network(episode.network, keys)
    plan = make_plan(network, episode.present, network.report_block_at(episode.block))
    return keys | {"downlink.power": plan.design.inputs.context.answers[DOWNLINK_POWER.key]}


def _in_proportion(shares: RealArray, downlink: DownlinkInput) -> RealArray:
    """Return watts in proportion to the shares. The largest share sets the busiest AP's load."""
    busiest_w = downlink.ap_power_w(shares).max()
    if not busiest_w:
        return np.zeros(len(shares))
    powers_w: RealArray = shares * shares.max() * downlink.limit_w / busiest_w
    return powers_w


def _clusters(chosen: RealArray, episode: Episode, gains: RealArray) -> Keys:
    serving = chosen > 0.5
    if not serving.any():
        serving.flat[gains.argmax()] = True
    unset: Keys = {f"clusters.{name}": None for name in ClustersSection.model_fields}
    return unset | {"clusters.serving": [np.flatnonzero(row) for row in serving]}


def _sleep(chosen: RealArray, episode: Episode, gains: RealArray) -> Keys:
    is_asleep = chosen > 0.5
    is_present = np.isin(range(len(chosen)), list(episode.present))
    lacking = episode.network.scenario.run.min_aps - (is_present & ~is_asleep).sum()
    if lacking > 0:
        strongest_first = np.argsort(-gains.sum(axis=1))
        can_wake = strongest_first[(is_present & is_asleep)[strongest_first]]
        is_asleep[can_wake[:lacking]] = False
    return {"network.asleep": np.flatnonzero(is_asleep)}


CONTROLS: dict[ControlName, Control] = {
    "uplink_power": Control(_share_for_each_ue, _uplink_power, "uplink"),
    "downlink_power": Control(_share_for_each_ue, _downlink_power, "downlink"),
    "clusters": Control(lambda aps, ues: spaces.MultiBinary((aps, ues)), _clusters),
    "sleep": Control(lambda aps, ues: spaces.MultiBinary(aps), _sleep),
}
