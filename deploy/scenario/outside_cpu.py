"""The scenarios that an outside CPU can serve. docs/how-to/own-cpu.md lists them."""

from typing import get_args

from deploy.errors import InputError
from deploy.scenario.keys import needs_budget
from deploy.scenario.model import Scenario, codecs_of
from deploy.scenario.sections import ClustersSection, LinksSection
from protocol.samples.tensor import SampleFormat

# The protocol to an outside CPU cannot express any other setting yet.
_ALLOWED: dict[str, list[object]] = {
    "network.asleep": [[]],
    "processing.scheme": ["obe"],
    "processing.fusion": ["auto", "sum"],
    "uplink.power": ["full"],
    "downlink.power": ["per_ap"],
    "fronthaul.format": [*get_args(SampleFormat)],
    "fronthaul.downlink_format": [None, *get_args(SampleFormat)],
    "channel.los_phase": ["fixed", "geometric"],
    "run.modulation": ["gaussian"],
    **{f"clusters.{key}": [field.default] for key, field in ClustersSection.model_fields.items()},
    **{f"links.{key}": [field.default] for key, field in LinksSection.model_fields.items()},
}


def check_outside_cpu(scenario: Scenario) -> None:
    """Raise InputError for the first key that needs our own CPU."""
    for name in "format", "downlink_format":
        if needs_budget(format := getattr(scenario.fronthaul, name)):
            raise InputError(
                f"fronthaul.{name}: an outside CPU (run.external_cpu) cannot serve with "
                f'"{format}". It would choose its own widths, and the result\'s widths, load and '
                "predicted SE would be those of the testbed's allocation. Use a fixed format, such "
                'as "scaled4".'
            )
    for key in codecs_of(scenario):
        raise InputError(
            f"{key}: an outside CPU (run.external_cpu) cannot serve with a codec of your own yet. "
            'Use a built-in format, such as "scaled4".'
        )
    for key, allowed in _ALLOWED.items():
        table, name = key.split(".")
        if getattr(getattr(scenario, table), name) not in allowed:
            others = f', or make it "{allowed[1]}"' if allowed[1:] else ""
            raise InputError(
                f"{key}: an outside CPU (run.external_cpu) cannot serve with this setting yet. "
                f"Remove the key{others}."
            )
