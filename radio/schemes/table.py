"""The table of built-in schemes, and the loading of the one that `processing.scheme` names.

A new built-in scheme needs an entry in SCHEMES. A user's own is named by its import path, and is
fitted into the family that its `designed_at` asks for.
"""

from radio.runtime.errors import InputError
from radio.runtime.plugins import blamed, load_plugin
from radio.schemes.affine import Affine
from radio.schemes.centralized_mmse import CentralizedMmse
from radio.schemes.families.base import Scheme
from radio.schemes.families.joint import JointScheme
from radio.schemes.families.local import LocalScheme
from radio.schemes.families.network import NetworkScheme
from radio.schemes.lmmse import LocalMmse
from radio.schemes.lp_mmse import LocalPartialMmse
from radio.schemes.lrzf import LocalRzf
from radio.schemes.mr import MaximumRatio
from radio.schemes.obe import Obe
from radio.schemes.obe_local import LocalObe
from radio.schemes.p_mmse import PartialMmse
from radio.schemes.p_rzf import PartialRzf
from radio.schemes.sequential_mmse import SequentialMmse
from radio.schemes.team_mmse import TeamMmse

SCHEMES: dict[str, type[NetworkScheme]] = {
    "obe": Obe,
    "affine": Affine,
    "obe_local": LocalObe,
    "mr": MaximumRatio,
    "lmmse": LocalMmse,
    "lrzf": LocalRzf,
    "centralized_mmse": CentralizedMmse,
    "team_mmse": TeamMmse,
    "sequential_mmse": SequentialMmse,
    "lp_mmse": LocalPartialMmse,
    "p_mmse": PartialMmse,
    "p_rzf": PartialRzf,
}
SCHEME_OPTIONS = tuple(scheme.option for scheme in SCHEMES.values() if scheme.option)
"""The protocol options that stand for schemes, which an AP lists in its `hello`."""


def load_scheme(name: str) -> NetworkScheme:
    """Return the built-in scheme of this name, or the user's at this import path."""
    if name in SCHEMES:
        return SCHEMES[name]()
    plugin = load_plugin(name, "processing.scheme", SCHEMES)
    if not (isinstance(plugin, type) and issubclass(plugin, Scheme)):
        raise InputError(f"processing.scheme: {name} must be a subclass of cellfree.Scheme.")
    with blamed("processing.scheme", name):
        return in_its_family(plugin())


def in_its_family(plugin: Scheme) -> NetworkScheme:
    """Return a joint or a local scheme that runs a user's `design` and `combine`.

    Only those steps are copied, so that no other name of the user's can hide one of ours.
    """
    scheme = JointScheme() if plugin.designed_at == "cpu" else LocalScheme()
    for name in ("design", "combine", "has_closed_form"):
        setattr(scheme, name, getattr(plugin, name))
    return scheme
