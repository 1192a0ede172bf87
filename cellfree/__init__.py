"""An emulator of cell-free massive MIMO networks. docs/reference/python.md describes these names.

They load on first use, so that the command line and the AP processes import only what they need.
"""

from _cellfree_names import claim_names  # First, since it also handles the command's early Ctrl-C.

# isort: split
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cellfree.analysis import analyze as analyze
    from cellfree.exploring.explorer import explore as explore
    from cellfree.result import Result as Result
    from cellfree.studies.from_python import sweep as sweep
    from cellfree.testbed import Testbed as Testbed
    from deploy.errors import InputError as InputError
    from deploy.errors import RunError as RunError
    from deploy.scenario.model import Scenario as Scenario
    from protocol.capture import CaptureError as CaptureError
    from protocol.capture import read_capture as read_capture
    from radio.combining.equalizer import Equalizer as Equalizer
    from radio.schemes.families.base import Scheme as Scheme

claim_names()

_HOMES = {
    "CaptureError": "protocol.capture",
    "Equalizer": "radio.combining.equalizer",
    "InputError": "deploy.errors",
    "Result": "cellfree.result",
    "RunError": "deploy.errors",
    "Scenario": "deploy.scenario.model",
    "Scheme": "radio.schemes.families.base",
    "Testbed": "cellfree.testbed",
    "analyze": "cellfree.analysis",
    "explore": "cellfree.exploring.explorer",
    "read_capture": "protocol.capture",
    "sweep": "cellfree.studies.from_python",
}
if not TYPE_CHECKING:  # A type checker takes the names from the imports above.
    __all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"cellfree-testbed has no {name!r}. Rename any cellfree.py of yours.")
    return getattr(import_module(_HOMES[name]), name)
