"""The account of what was read from a file, which a result keeps."""

from dataclasses import dataclass


@dataclass(frozen=True)
class VariableRead:
    """One variable. docs/reference/results.md describes each field."""

    name: str
    file: str
    stored_as: str
    shape: list[int]
    unit: str | None
    axes: str | None
    axes_assumed: bool
    sizes: dict[str, int]
