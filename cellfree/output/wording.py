"""Numbers, and what was read from a scenario's files, as people read them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from protocol.wording import listed, printable

if TYPE_CHECKING:  # `cellfree inspect` formats numbers too, and need not load the result's model.
    from deploy.files.source import VariableRead
    from deploy.result import ResultData

SIMULATED = "The nodes were simulated in one process, so these speeds are not those of a testbed."
_NOUNS = {"ap": "AP", "ue": "UE"}
_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G", 4: "T", 5: "P"}


def si(value: float | None, unit: str) -> str:
    """Return three significant digits with an SI prefix, such as "1.72 Gbit/s"."""
    if value is None:
        return "-"
    rounded = float(f"{value:.3g}")
    power = min(max(math.floor(math.log10(abs(rounded)) / 3), -3), 5) if rounded else 0
    return f"{rounded / 1000**power:.3g} {_PREFIXES[power]}{unit}"


def counted(count: int, noun: str) -> str:
    """Return "1 AP" or "2 APs"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def updates_note(result: ResultData) -> str:
    """Say that a result spans several settings, if it does."""
    first_block = result.epochs[0].first_block if result.epochs else 0
    later = [update for update in result.updates if update.block > first_block]
    if not later:
        return ""
    keys = listed(list(dict.fromkeys(key for update in later for key in update.keys)), 6)
    blocks = list(dict.fromkeys(update.block for update in later))
    return printable(
        f"Updated at block{'s' * (len(blocks) > 1)} {listed(blocks, 6)} ({keys or 'no key'}). The "
        "figures are means over all blocks, and the settings shown are those of the first."
    )


def variables_read(result: ResultData) -> dict[str, list[str]]:
    """Return lines for each file: one for each array whose axes have names, one for the rest."""
    by_file: dict[str, list[VariableRead]] = {}
    for variable in result.network.variables or ():
        by_file.setdefault(printable(variable.file), []).append(variable)
    return {file: list(map(printable, _lines(variables))) for file, variables in by_file.items()}


def _lines(variables: list[VariableRead]) -> list[str]:
    lines = [f"{_named(one)} {_layout(one)}" for one in variables if one.axes]
    rest = ", ".join(_named(one) for one in variables if not one.axes)
    return [*lines, rest] if rest else lines


def _named(variable: VariableRead) -> str:
    origin = "" if variable.stored_as == variable.name else f" from {variable.stored_as}"
    unit = "" if variable.unit in (None, "linear") else f" in {variable.unit}"
    return variable.name + origin + unit


def _layout(variable: VariableRead) -> str:
    sizes = (counted(n, _NOUNS.get(role, role)) for role, n in variable.sizes.items())
    shape = " × ".join(map(str, variable.shape))
    how = "assumed " if variable.axes_assumed else ""
    return f"({shape}), {how}axes {variable.axes}: {', '.join(sizes)}"


def si_range(values: list[float], unit: str) -> str:
    """Return "1 mW to 20 mW", or one value if both ends read the same."""
    return " to ".join(dict.fromkeys(si(extreme(values), unit) for extreme in (min, max)))
