"""The network in which a node is tested alone."""

import os
from collections.abc import Mapping
from typing import Any

from deploy.analysis.network import Network, build_network
from deploy.errors import InputError, as_bad_input
from deploy.scenario.model import Scenario, as_scenario, codecs_of
from protocol.transport import endpoints

ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str] | None
LOOPBACK = "tcp://127.0.0.1:0"

# No two axes have the same length, so that a transposed array has the wrong shape.
_DEFAULTS = {
    "network.aps": 2,
    "network.antennas": 3,
    "network.ues": 5,
    "network.area_m": 200,
    "frame.tau_c": 40,
    "frame.tau_p": 4,
    "run.heartbeat_s": 0.1,
    "run.lost_after_s": 600,
}


def network_of(scenario: ScenarioLike) -> Network:
    """Build a Scenario, the one at a path, or a small one with these dotted keys set."""
    if scenario is None or isinstance(scenario, Mapping):
        scenario = Scenario.load(None, _DEFAULTS | dict(scenario or {}))
    scenario = as_scenario(scenario)
    for key in codecs_of(scenario):
        raise InputError(
            f"{key}: the stand-ins, check-ap and check-cpu cannot use a codec of your own. Choose "
            "a built-in format, or try the codec in a run."
        )
    return build_network(scenario)


def require_local(endpoint: str) -> str:
    """Return an endpoint that a stand-in may dial, or raise InputError."""
    with as_bad_input():
        if not endpoints.is_local(endpoint):
            raise InputError(f"{endpoint}: a stand-in has no keys. Use loopback or ipc.")
    return endpoint
