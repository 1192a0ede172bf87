"""Users' codecs in a scenario: what a `welcome` says of them, and a trial before any run."""

import json
from typing import Any

import numpy as np

from deploy.errors import InputError
from deploy.scenario.keys import wire_format
from deploy.scenario.model import Scenario, codecs_of
from protocol import messages as wire
from protocol.payloads import Payloads
from protocol.samples.custom import Encoding
from protocol.samples.tensor import Tensor
from radio.runtime.plugins import is_plugin, load_plugin
from radio.runtime.users_codec import takes_parameters


def format_fields(scenario: Scenario) -> dict[str, Any]:
    """Return the fields of a `welcome` that name the formats, and any codecs of the user's."""
    uplink = scenario.fronthaul.format
    downlink = scenario.fronthaul.downlink_format
    fields = {"format": wire_format(uplink)}
    if is_plugin(uplink):
        fields["codec"] = uplink
    if downlink is not None and downlink != wire.default_downlink_format(uplink):
        fields["downlink_format"] = wire_format(downlink)
        if is_plugin(downlink):
            fields["downlink_codec"] = downlink
    for name in "transform", "pilot_format", "covariance_format":
        value = getattr(scenario.fronthaul, name)
        if value != type(scenario.fronthaul).model_fields[name].default:
            fields[name] = value
    kinds = [load_plugin(path, key, ()) for key, path in codecs_of(scenario).items()]
    if any(map(takes_parameters, kinds)):
        fields["codec_parameters"] = _as_text(scenario.parameters)
    return fields


def _as_text(parameters: dict[str, Any]) -> str:
    text = json.dumps(parameters, separators=(",", ":"))
    if len(text) > wire.MOST_PARAMETER_BYTES:
        raise InputError(
            f"[parameters] takes {len(text)} bytes, and a codec can be sent at most "
            f"{wire.MOST_PARAMETER_BYTES}. Keep large tables in a file, and give its path."
        )
    return text


def try_codecs(payloads: Payloads, *, carries: str) -> None:
    """Put a block of noise through each of the user's codecs, so that mistakes show at once."""
    rows = payloads.antennas if carries == "samples" else payloads.ues
    _try(payloads.uplink, (1, rows, payloads.tau_u))
    _try(payloads.downlink, (1, rows, payloads.tau_d))


def _try(format: Encoding, shape: tuple[int, ...]) -> None:
    if not isinstance(format, str):
        noise = np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]
        Tensor.pack(noise, format).unpack(format, shape)
