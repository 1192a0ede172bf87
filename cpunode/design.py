"""The CPU's side of a design: it keeps the APs' reports, and has an epoch designed from them.

The steps of the design are in `radio/designer.py`, which `analyze` runs too.
"""

from collections.abc import Container, Mapping, Set
from functools import partial

import numpy as np

from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.reports import unpack_report
from radio.arrays import stacked
from radio.design.reports import REPORTS, Report
from radio.design.result import Design
from radio.designer import Designer
from radio.network.tree import Tree
from radio.runtime.cache import shared
from radio.runtime.hooks import PluginContext


class ReportStore:
    """Checks and keeps each AP's latest report, until an epoch is designed from them.

    `block` is the one as of which the APs are to report. An update replaces the `designer`.
    """

    def __init__(self, designer: Designer, antennas: int, block: int) -> None:
        self.designer = designer
        self._antennas = antennas
        self.block = block
        self._latest: dict[int, tuple[tuple[int, str], Report]] = {}
        """For each AP, the block and the kind of its latest report, and that report."""

    @property
    def kind(self) -> wire.ReportKind:
        """What the APs are to send."""
        return self.designer.scheme.report_kind

    def take(self, message: wire.Statistics | wire.MomentsReport, *, is_awaited: bool) -> None:
        """Keep a report, or raise ProtocolError."""
        name = f"{message.type} of AP {message.ap}"
        if message.type != self.kind:
            raise ProtocolError("unexpected", f"{name} in place of {self.kind}")
        if message.block != self.block:
            raise ProtocolError("late", f"{name} as of block {message.block}, not {self.block}")
        if not is_awaited:
            raise ProtocolError("duplicate", name)
        arrays = unpack_report(message, self.designer.interface.ues, self._antennas)
        report = REPORTS[message.type](**arrays)
        try:
            report.check()
        except ValueError as error:
            raise ProtocolError("bad_value", f"{message.type}: {error}") from None
        self._latest[message.ap] = (message.block, message.type), report

    def forget(self, ap: int) -> None:
        """Drop the report of an AP that is lost."""
        self._latest.pop(ap, None)

    def has_current(self, ap: int) -> bool:
        """Return whether an AP's report is the one that the next design needs."""
        return ap in self._latest and self._latest[ap][0] == (self.block, self.kind)

    def design(
        self, parents: Mapping[int, int], without_antennas: Container[int], context: PluginContext
    ) -> Design | None:
        """Return the design for these nodes, or None if their reports overflow it."""
        aps = [node for node in sorted(parents) if node not in without_antennas]
        reports = stacked([self._latest[ap][1] for ap in aps])
        tree = Tree.of(parents, without_antennas)
        design = partial(self.designer.design, np.array(aps), reports, tree, context)
        try:
            with np.errstate(over="raise", invalid="raise"):
                return shared((self.designer.settings, tuple(parents.items()), reports), design)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None

    def suspect(self, aps: Set[int]) -> int:
        """Return the AP whose report holds the largest value, and so caused an overflow."""
        return max(sorted(aps), key=lambda ap: _largest(self._latest[ap][1]))


def _largest(report: Report) -> float:
    return max(float(np.abs(values).max()) for values in (report.gains, *vars(report).values()))
