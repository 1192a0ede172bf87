"""Fingerprints of the files that a scenario reads, so that a sweep never mixes two versions."""

import hashlib
import importlib.util
from contextlib import suppress
from pathlib import Path

from deploy.errors import InputError
from deploy.files.formats.per_ap import files_of_aps
from deploy.scenario.model import Scenario, plugins_of
from radio.runtime.own_modules import with_imports
from radio.runtime.plugins import plugin_specs


def input_files(scenario: Scenario) -> dict[str, str]:
    """Return each file, or plugin module, with the key that names it."""
    network = scenario.network
    processing = scenario.processing
    named = {
        "channel.file": scenario.channel.file,
        "network.ap_positions": network.ap_positions,
        "network.ue_positions": network.ue_positions,
        "processing.estimator_file": processing.estimator_file,
    }
    named |= {key: path.rpartition(":")[0] for key, path in plugins_of(scenario).items()}
    return {name: key for key, name in named.items() if isinstance(name, str)}


def fingerprints(scenarios: list[Scenario]) -> dict[str, str]:
    """Return the SHA-256 of each input, and of the user's modules that the plugins import."""
    files = {name: key for each in scenarios for name, key in input_files(each).items()}
    digests = {name: fingerprint(name, key) for name, key in files.items()}
    plugins = {path: key for each in scenarios for key, path in plugins_of(each).items()}
    for path, key in plugins.items():
        for spec, _ in with_imports(plugin_specs(path)):
            if (file := str(spec.origin)) not in files:
                digests[spec.name] = fingerprint(file, key)
    return digests


def fingerprint(name: str, key: str) -> str:
    """Return the SHA-256 of a file, of all that a name with `{ap}` stands for, or of a module."""
    path = Path(name)
    if files := files_of_aps(path):
        digests = [f"{number} {fingerprint(str(file), key)}" for number, file in files.items()]
        return hashlib.sha256("\n".join(digests).encode()).hexdigest()
    if not path.is_absolute():
        with suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(name)
            path = Path(spec.origin) if spec and spec.origin else path
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{key}: {name} is not a plain file, and each point reads it anew.")
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(
            f"{key}: cannot read {name}: {error.strerror}. Check the path; with --scheduler, it "
            "must be the same on every host."
        ) from None
