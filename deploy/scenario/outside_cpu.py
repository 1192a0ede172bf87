"""What a scenario may not ask of an outside CPU, since the lab has no words for it yet."""

from deploy.errors import InputError
from deploy.scenario.model import Scenario
from deploy.scenario.sections import ClustersSection, LinksSection

_ALLOWED: dict[str, list[object]] = {
    "processing.scheme": ["obe"],
    "processing.fusion": ["auto", "sum"],
    "uplink.power": ["full"],
    "downlink.power": ["per_ap"],
    "topology.shape": ["star"],
    "topology.hubs": [0],
    "topology.parents": [None],
    "fronthaul.format": ["complex64", "complex128"],
    "fronthaul.downlink_format": [None],
    "channel.los_phase": ["fixed", "geometric"],
    "run.modulation": ["gaussian"],
    **{f"clusters.{key}": [field.default] for key, field in ClustersSection.model_fields.items()},
    **{f"links.{key}": [field.default] for key, field in LinksSection.model_fields.items()},
}


def check_outside_cpu(scenario: Scenario) -> None:
    """Raise InputError for the first key that needs our own CPU."""
    for key, allowed in _ALLOWED.items():
        table, name = key.split(".")
        if getattr(getattr(scenario, table), name) not in allowed:
            others = f', or make it "{allowed[1]}"' if allowed[1:] else ""
            raise InputError(
                f"{key}: an outside CPU (run.external_cpu) cannot serve with this setting yet. "
                f"Remove the key{others}."
            )
