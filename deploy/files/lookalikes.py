"""Notice what a file probably means, from the names and shapes of its variables."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files.axes import Arrangement, AxesError
from deploy.files.formats.nesting import NoArrayError
from deploy.files.formats.variable import StoredArray
from deploy.files.formats.workspace import leaf
from deploy.files.loading import fitted, usual_orders
from deploy.files.parameters import SERVING_LAYOUTS
from deploy.files.request import EXPONENTS, NAMES, decibels_named
from deploy.files.source import Source

# Matched against names in lower case, without underscores.
_SPELLINGS = {
    "g_los": r"([gh]|channel)?(mean|bar|los)(ap|[gh]|singleantenna|withoutphase)?|mu[gh]",
    "p": r"pv?|p(ul|ue|k|tx|max|w|mw|dbm)|(ue|ul|tx)?powers?(w|mw|dbm)?",
    "pilot": r"pilots?(index|indices|idx|ids?|assignment|allocation)?|pset",
    "serving": r"serving|(serving|association|cluster)matrix",
    "tau_p": r"taup|pilotlength",
    "tau_c": r"tauc|coherence(block|length)",
    "noise_power": r"noise(power|var|variance)?(w|mw|db|dbm)?|sigma(2|sq|squared)|n0",
    "ap_positions": r"(ap|bs)(pos|positions?|locations?)",
    "ue_positions": r"(ue|user)(pos|positions?|locations?)",
}
_CONSEQUENCES = {
    "g_los": "the channels are read as Rayleigh",
    "serving": "it does not say which AP serves which UE",
}
_LOS_LAYOUTS = ("antenna,ap,ue", "ap*antenna,ue", "ap,ue,antenna")
_IMAGINARY = {"real": "imag", "Real": "Imag", "re": "im", "Re": "Im", "_r": "_i", "_I": "_Q"}


def doubts(source: Source) -> list[str]:
    """Return warnings, once all that will be read has been."""
    return [*_misread(source), *_passed_over(source)]


def _passed_over(source: Source) -> Iterator[str]:
    """An absent variable may lie in the file under another name."""
    workspace = source.workspace
    request = source.request
    nested = (path for stored in request.mapped for path in workspace.beside(stored))
    taken = {*NAMES, *request.mapped}
    unused = [path for path in dict.fromkeys([*workspace.variables, *nested]) if path not in taken]
    by_contents = {"g_los": _could_be_los, "serving": _could_be_serving}
    settled = {*request.variables, *request.replaced, *(["g_los"] if "H" in source.read else [])}
    for name, spelling in _SPELLINGS.items():
        if name in settled or source.has(name):
            continue
        found = [
            other
            for other in unused
            if re.fullmatch(spelling, re.sub(r"[\W_]", "", leaf(other).lower()))
            or (name in by_contents and by_contents[name](source, other))
        ]
        if found:
            consequence = _CONSEQUENCES.get(name, "the default applies")
            yield (
                f"{workspace.path} has no {name}, so {consequence}, but it has "
                f"{', '.join(map(workspace.describe, found))}. To use that, set "
                f'channel.variables.{name} = "{found[0]}"; to go on without it, set it to "".'
            )


def _misread(source: Source) -> Iterator[str]:
    """A variable's name may say that it is in dB, or is a real part."""
    for name, read in source.read.items():
        unit = decibels_named(source.describe(name))
        if unit and name in EXPONENTS and read.unit is None:
            loss = ', or "-dB" for a loss' if name == "R" else ""
            yield (
                f"{source.label(name)} says {unit}, but its values are taken as linear. Set "
                f'channel.units.{name} = "{unit}" to convert them{loss}, or "linear" if they are.'
            )
        for real, imaginary in _IMAGINARY.items():
            other = read.stored_as.removesuffix(real) + imaginary
            if read.stored_as.endswith(real) and source.workspace.find(other):
                yield (
                    f"{source.label(name)} may be only a real part. To add the imaginary part, set "
                    f'channel.variables.{name} = ["{read.stored_as}", "{other}"].'
                )


def _could_be_los(source: Source, other: str) -> bool:
    """Judge by shape. An M x K table of gains has the shape too if N = 1, but it is real."""
    stored = _plain_array(source, other)
    hinted = re.search(r"mean|los(?!s)|bar", leaf(other).lower()) is not None
    if stored is None:
        return hinted
    if fit := _fitted(source, stored, "g_los", _LOS_LAYOUTS):
        return hinted or source.sizes["antenna"] > 1 or np.iscomplexobj(_peek(source, other, fit))
    # In an unusual order of axes, it would still have one value for each antenna of each link.
    count = math.prod(stored.shape)
    return hinted and count > 0 and count % math.prod(source.sizes.values()) == 0


def _could_be_serving(source: Source, other: str) -> bool:
    stored = _plain_array(source, other)
    fit = stored and _fitted(source, stored, "serving", SERVING_LAYOUTS)
    return bool(fit and np.array_equal(np.unique(_peek(source, other, fit)), [0, 1]))


def _plain_array(source: Source, other: str) -> StoredArray | None:
    if isinstance(source.workspace.find(other), StoredArray):
        with suppress(InputError, NoArrayError):  # Not every AP may have it.
            return source.workspace.array(other)
    return None


def _fitted(
    source: Source, stored: StoredArray, name: str, layouts: Sequence[str]
) -> Arrangement | None:
    for layout in () if 0 in stored.shape else usual_orders(stored, layouts):
        with suppress(AxesError):
            return fitted(source, stored, name, layout)
    return None


def _peek(source: Source, other: str, fit: Arrangement) -> NDArray[Any]:
    """Return the chosen links' values. Damage to a variable that is not used stops nothing."""
    part = fit.choosing(source.request.choice).part(len(source.workspace.array(other).shape))
    with suppress(InputError):
        return source.workspace.load(other, part=part)
    return np.empty(0)
