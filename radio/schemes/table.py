"""The built-in schemes by name, and users' own by import path."""

from radio.errors import InputError
from radio.plugins import blamed, load_plugin
from radio.schemes import (
    centralized,
    maximum_ratio,
    optimal,
    partial,
    regularized,
    sequential,
    team,
)
from radio.schemes.base import Scheme
from radio.schemes.families import NetworkScheme, in_its_family

SCHEMES: dict[str, type[NetworkScheme]] = {
    "obe": optimal.Obe,
    "affine": optimal.Affine,
    "obe_local": optimal.LocalObe,
    "mr": maximum_ratio.MaximumRatio,
    "lmmse": regularized.LocalMmse,
    "lrzf": regularized.LocalRzf,
    "centralized_mmse": centralized.CentralizedMmse,
    "team_mmse": team.TeamMmse,
    "sequential_mmse": sequential.SequentialMmse,
    "lp_mmse": regularized.LocalPartialMmse,
    "p_mmse": partial.PartialMmse,
    "p_rzf": partial.PartialRzf,
}
SCHEME_OPTIONS = tuple(scheme.option for scheme in SCHEMES.values() if scheme.option)


def load_scheme(name: str) -> NetworkScheme:
    """Return the built-in scheme of this name, or the user's at this import path."""
    if name in SCHEMES:
        return SCHEMES[name]()
    plugin = load_plugin(name, "processing.scheme", SCHEMES)
    if not (isinstance(plugin, type) and issubclass(plugin, Scheme)):
        raise InputError(f"processing.scheme: {name} must be a subclass of cellfree.Scheme.")
    with blamed("processing.scheme", name):
        return in_its_family(plugin())
