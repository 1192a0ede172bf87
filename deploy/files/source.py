"""A file's variables under the testbed's names, and the wording of what is wrong with them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files.formats.nesting import NoArrayError
from deploy.files.formats.per_ap import PerApWorkspace, common_to_aps
from deploy.files.formats.variable import Part, StoredArray, whole
from deploy.files.formats.workspace import leaf, reporting_damage
from deploy.files.request import ROLES, Request


@dataclass(frozen=True)
class VariableRead:
    """What a result records of one variable. docs/reference/results.md describes each field."""

    name: str
    file: str
    stored_as: str
    shape: list[int]
    unit: str | None
    axes: str | None
    axes_assumed: bool
    sizes: dict[str, int]


class Source:
    """An open file with what is asked of it, and what has been read and doubted so far."""

    def __init__(
        self, workspace: PerApWorkspace, request: Request, essential: tuple[str, ...]
    ) -> None:
        self.workspace = workspace
        self.request = request
        self.essential = essential  # leaving one of these out is never offered as a remedy
        self.first_index = int(workspace.is_matlab)
        self.sizes: dict[str, int] = {}  # of the file's whole network, as the first array has them
        self.warnings: list[str] = []
        self.read: dict[str, VariableRead] = {}

    def has(self, name: str) -> bool:
        """Tell whether the file holds a variable. MATLAB's [] counts only if it was asked for."""
        found = list(map(self.workspace.find, self.request.stored_names(name)))
        if not found or None in found:
            return False
        is_empty = 0 in getattr(found[0], "shape", ())
        return not is_empty or name in self.essential or self.request.asks_for(name)

    def uses(self, name: str) -> bool:
        """Tell whether the file holds a variable that no key replaces."""
        return name not in self.request.replaced and self.has(name)

    def describe_absence(self, name: str) -> str:
        """Return a message that the file lacks a variable, with what it holds instead."""
        workspace = self.workspace
        missing = next((n for n in self.request.stored_names(name) if not workspace.find(n)), name)
        # A name that is merely near, such as R_UE for R_AP, is another variable.
        same = [path for path in workspace.paths() if leaf(path).lower() == leaf(missing).lower()]
        hint = f" Did you mean {' or '.join(same[:3])}?" if same else ""
        return (
            f"{workspace.path} has no variable {missing}.{hint} Set channel.variables.{name} to "
            f"the file's name for it. {workspace.listing()}"
        )

    def describe(self, name: str) -> str:
        """Return the file's name for a variable, with its shape."""
        return self.workspace.describe(*self.request.stored_names(name))

    def describe_link(self, ap: int, ue: int) -> str:
        """Name a link of the chosen network as the file's own program would index it."""
        first = self.first_index
        ap, ue = (self.kept(role)[index] + first for role, index in (("ap", ap), ("ue", ue)))
        return f"AP {ap}, UE {ue} (counted from {first})"

    def error(self, name: str, problem: str) -> InputError:
        """Return an error that names the file and the variable, with its shape."""
        if name not in self.essential:
            problem += f' To leave it out, set channel.variables.{name} = "".'
        return InputError(f"{self.label(name)} {problem}")

    def warn(self, name: str, doubt: str) -> None:
        """Note a doubt about a variable."""
        self.warnings.append(f"{self.label(name)} {doubt}")

    def kept(self, role: str) -> Sequence[int]:
        """Return the file's indices of the chosen APs or UEs."""
        return self.request.choice.get(role, range(self.sizes[role]))

    def shape(self, name: str) -> tuple[int, ...]:
        """Return a variable's shape as stored. Where each AP has its own, it is that of one."""
        array = self.array(name)
        return array.shape[1:] if array.is_per_ap else array.shape

    def label(self, name: str) -> str:
        """Return the words that begin a sentence about a variable."""
        alias = "" if self.request.stored_names(name) == [name] else f", read as {name},"
        return f"{self.workspace.path}: {self.describe(name)}{alias}"

    def array(self, name: str) -> StoredArray:
        """Return a variable as an array that has values."""
        with self.explaining(name):
            stored = self.workspace.array(*self.request.stored_names(name))
        if 0 in stored.shape:
            raise self.error(name, "is empty. Save it with its values, or remove it.")
        if stored.is_per_ap and "ap" not in ROLES.get(name, ()) and name != "ap_positions":
            remedy = f'Make them equal, or set channel.variables.{name} = "" to leave it out.'
            return common_to_aps(stored, remedy)
        return stored

    def load(self, name: str, part: Part | None = None) -> NDArray[Any]:
        """Return the stored values of `array`, or a part of them."""
        array = self.array(name)
        stored_as = " or ".join(self.request.stored_names(name))
        with self.explaining(name), reporting_damage(self.workspace.path, stored_as):
            return array.load(whole(array.shape) if part is None else part)

    @contextmanager
    def explaining(self, name: str) -> Iterator[None]:
        """Name the file and the variable if it turns out to make no array."""
        try:
            yield
        except NoArrayError as reason:
            raise self.error(name, f"is not an array of numbers. {reason}") from None
