"""What was read from a scenario's files, in words."""

from cellfree.output.units import counted
from deploy.files.source import VariableRead
from deploy.result import ResultData
from protocol.wording import printable

_NOUNS = {"ap": "AP", "ue": "UE"}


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
    origin = f" from {variable.stored_as}" * (variable.stored_as != variable.name)
    return variable.name + origin + f" in {variable.unit}" * (variable.unit not in (None, "linear"))


def _layout(variable: VariableRead) -> str:
    sizes = (counted(n, _NOUNS.get(role, role)) for role, n in variable.sizes.items())
    shape = " × ".join(map(str, variable.shape))
    how = "assumed " * variable.axes_assumed
    return f"({shape}), {how}axes {variable.axes}: {', '.join(sizes)}"
