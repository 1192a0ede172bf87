"""The table of built-in schemes, and the loading of the one that `processing.scheme` names.

A new built-in scheme needs an entry in SCHEMES. A user's own is named by its import path.
"""

from radio.runtime.hooks import Hook
from radio.schemes.affine import Affine
from radio.schemes.centralized_mmse import CentralizedMmse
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
from radio.schemes.users_scheme import users_scheme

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
_SCHEME = Hook("processing.scheme", SCHEMES)


def load_scheme(name: str) -> NetworkScheme:
    """Return the built-in scheme of this name, or the user's at this import path."""
    return SCHEMES[name]() if name in SCHEMES else users_scheme(_SCHEME, name)
