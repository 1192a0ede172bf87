"""Small random networks, with every kind of scheme, topology, format and power rule."""

import random
from typing import Any

from deploy.scenario.model import Scenario
from radio.schemes.table import load_scheme

APS = 5
_SCHEMES = [
    *("obe", "obe", "affine", "lmmse", "lp_mmse"),
    *("centralized_mmse", "p_mmse", "team_mmse", "sequential_mmse"),
]
_TOPOLOGIES: list[dict[str, Any]] = [
    {},
    {"shape": "tree"},
    {"shape": "stripes"},
    {"shape": "stripes", "branches": 2},
    {"hubs": 2},
    {"hubs": 2, "shape": "stripes"},
    {"hub_at_cpu": True},
    {"hub_at_cpu": True, "shape": "stripes", "branches": 2},
]
_FORMATS: list[dict[str, Any]] = [
    {},
    {},
    {"format": "bfp9"},
    {"format": "scaled6"},
    {"format": "adaptive", "link_budget_bps": 1e9},
    {"format": "companded", "link_budget_bps": 1e9},
]
_DOWNLINK_FORMATS: list[dict[str, Any]] = [
    *({}, {}, {}, {}),
    {"downlink_format": "adaptive", "downlink_link_budget_bps": 1e9},
    {"downlink_format": "companded", "downlink_total_budget_bps": 2e9},
]
_CODINGS = {
    "transform": ["none", "klt"],
    "pilot_format": ["complex64", "complex64", "scaled8", "bfp6"],
    "covariance_format": ["hermitian", "factor16"],
}
"""Each has a meaning with some schemes only."""
_FRAMES = [{"tau_c": 40}, {"tau_c": 40, "tau_u": 16}]
"""Half are split, since only those with raw samples make the CPU keep pilots."""
_UPLINK_RULES = {"full": 6, "fractional": 2, "max_min": 1, "sum_se": 1}
_DOWNLINK_RULES = {"per_ap": 5, "fractional": 2, "duality": 2, "max_min": 1}
"""Each with its weight. Those that iterate are rare, since they take longer than a whole run."""
_SHARE_OF_JOINT_DOWNLINKS = 0.1
_BATCHES = 6


def _weighted(rng: random.Random, weights: dict[str, int]) -> str:
    return rng.choices(list(weights), list(weights.values()))[0]


def _fronthaul(rng: random.Random, scheme: str) -> dict[str, Any]:
    idle = load_scheme(scheme).idle_keys
    codings = {
        name: rng.choice(values)
        for name, values in _CODINGS.items()
        if f"fronthaul.{name}" not in idle
    }
    return rng.choice(_FORMATS) | rng.choice(_DOWNLINK_FORMATS) | codings


def random_network(rng: random.Random, seed: int) -> Scenario:
    """Return a scenario with no faults, whose run has a few batches in each direction."""
    scheme = rng.choice(_SCHEMES)
    batch_blocks = rng.choice([1, 2, 4])
    keys = {
        "seed": seed,
        "network": {"aps": APS, "antennas": 2, "ues": 3, "area_m": 300},
        "frame": rng.choice(_FRAMES),
        "processing.scheme": scheme,
        "processing.training_draws": 40,
        "processing.evaluation_draws": 20,
        "topology": rng.choice(_TOPOLOGIES) | {"on_loss": rng.choice(["bypass", "bypass", "cut"])},
        "fronthaul": _fronthaul(rng, scheme),
        "links.loss": rng.choice([0, 0, 0, 0.05]),
        "clusters.aps_per_ue": rng.choice([None, 2]) if scheme != "sequential_mmse" else None,
        "uplink.power": _weighted(rng, _UPLINK_RULES),
        "downlink.power": _weighted(rng, _DOWNLINK_RULES),
        "channel.los_phase": rng.choice(["fixed", "geometric", "unknown"]),
        "mobility.every_blocks": rng.choice([None, None, None, batch_blocks, 2 * batch_blocks]),
        "run.blocks": _BATCHES * batch_blocks,
        "run.batch_blocks": batch_blocks,
        "run.min_aps": rng.choice([1, 1, 1, 4]),
        "run.heartbeat_s": rng.choice([0.1, 0.3, 0.5, 0.5]),
        "run.lost_after_s": 1.5,
        "run.join_timeout_s": 20,
    }
    # These change no message's type or timing, so they leave the schedule's own draws alone.
    radio = random.Random(seed)
    keys["channel.doppler_hz"] = radio.choice([0, 0, 0, 300])
    if load_scheme(scheme).has_joint_downlink and radio.random() < _SHARE_OF_JOINT_DOWNLINKS:
        keys["downlink.power"] = "joint_max_min"
    return Scenario.load(None, keys)
