"""A user's own allocation of bits: `fronthaul.allocator`. See docs/how-to/extending.md."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from radio.allocation.downlink_widths import rounding_rows
from radio.arrays import BoolArray, IntArray, RealArray
from radio.bits.budget import Budget
from radio.bits.paths import unbroken
from radio.design.inputs import DesignInput
from radio.phy.frame import Direction
from radio.runtime.checks import Check
from radio.runtime.errors import InputError
from radio.runtime.generators import Purpose
from radio.runtime.hooks import Hook, PluginInput
from radio.schemes.families.network import NetworkScheme

ALLOCATOR = Hook("fronthaul.allocator", {})


@dataclass(frozen=True)
class _Rows:
    """The rows that one direction's budget pays for, and what the CPU predicts for their widths."""

    direction: Direction
    scheme: NetworkScheme
    inputs: DesignInput
    budget: Budget
    sinr: Callable[[IntArray], RealArray]
    source: str

    def checked(self, value: Any, did: str) -> IntArray:
        """Return a user's widths as they would be used, or raise an InputError."""
        inputs = self.inputs
        budget = self.budget
        carried = budget.carried(inputs.serving, inputs.tree)
        remedy = f"Give a whole number from 0 to {budget.widest} for each entry of `streams`."
        check = Check(f"{self.source} {did}", remedy)
        given = check.array(value, "numbers or booleans", carried.shape)
        if not (is_width := np.isin(given, range(budget.widest + 1))).all():
            place = np.argwhere(~is_width)[0]
            check.refuse(f"{given[tuple(place)]} at {place.tolist()}")
        widths: IntArray = given.astype(int) * carried
        if not budget.widths_at_an_ap:
            widths = unbroken(widths, inputs.serving, inputs.tree)
        if self.direction == "downlink":
            widths = widths[rounding_rows(self.scheme, inputs.tree, len(inputs.aps))] * (widths > 0)
        return budget.with_labels(widths, inputs.tree)

    def load_bps(self, widths: IntArray) -> RealArray:
        """Return the load on each link, (links,)."""
        loads = self.budget.loads(self.budget.payloads(widths, self.inputs.tree))
        return loads * self.budget.bps_of_a_byte

    def within_budget(self, value: Any) -> IntArray:
        """Return the widths that the user has chosen, or raise an InputError."""
        widths = self.checked(value, "returned")
        budget = self.budget
        loads_bps = self.load_bps(widths)
        prefix = f"{self.source} returned {self.direction} widths that"
        if not widths.any():
            raise InputError(f"{prefix} give no stream any bits on its whole path. Give some.")
        if budget.allows(budget.payloads(widths, self.inputs.tree)):
            return widths
        link = int(loads_bps.argmax())
        where = f"{loads_bps[link]:.6g} bit/s on the link of node {self.inputs.tree.nodes[link]}"
        limit = "link_budget_bps"
        if loads_bps[link] <= budget.link_limit * budget.bps_of_a_byte:
            where = f"{loads_bps.sum():.6g} bit/s on all links together"
            limit = "total_budget_bps"
        raise InputError(f"{prefix} put {where}. Keep load_bps(widths) within its {limit}.")


@dataclass(frozen=True)
class AllocatorInput(PluginInput):
    """The argument of an allocator, which returns a width from 0 to 10 for each of `streams`."""

    direction: Direction
    """Either "uplink" or "downlink". It is called for each direction that has a budget."""
    links: IntArray
    """The id of the node at the lower end of each of the L links: the `aps`, then any others."""
    parents: IntArray
    """For each link, the place in `links` of the next one towards the CPU, or -1, (L,)."""
    streams: BoolArray
    """The rows that can have bits. For most schemes, whether link l carries UE k, (L, K).

    With raw samples it is (M, 1), or (M, N) for the rows of a transform.
    """
    gains: RealArray
    """The links' gains β as the APs have reported them, relative to the noise, (M, K)."""
    link_budget_bps: float
    """The most that `load_bps` may give for any link. It is infinite if there is no such limit."""
    total_budget_bps: float
    """The same for the sum over the links."""
    rows: _Rows = field(repr=False)
    """What is behind `load_bps` and `sinr`. It is not public."""

    def load_bps(self, widths: Any) -> RealArray:
        """Return the payload that these widths would put on each link, (L,)."""
        return self.rows.load_bps(self.rows.checked(widths, "called load_bps() with"))

    def sinr(self, widths: Any) -> RealArray:
        """Design for these widths, within the budget or not, and return the predicted SINR (K,)."""
        return self.rows.sinr(self.rows.checked(widths, "called sinr() with"))


def users_widths(
    direction: Direction,
    scheme: NetworkScheme,
    inputs: DesignInput,
    sinr: Callable[[IntArray], RealArray],
) -> IntArray:
    """Return the widths that the user's allocator gives one direction."""
    name = inputs.quantisation.allocator
    budget = inputs.budget_of(direction)
    assert name is not None
    assert budget is not None
    rows = _Rows(direction, scheme, inputs, budget, sinr, f"{ALLOCATOR.key}: {name}")
    # A trace more, so that no rounding error makes a load that fits seem too large.
    argument = AllocatorInput(
        **inputs.context.common_input(name, Purpose.ALLOCATOR, inputs.aps),
        direction=direction,
        links=inputs.tree.nodes.copy(),
        parents=inputs.tree.parents.copy(),
        streams=budget.carried(inputs.serving, inputs.tree),
        gains=inputs.report.gains.copy(),
        link_budget_bps=(budget.link_limit + 1e-6) * budget.bps_of_a_byte,
        total_budget_bps=(budget.total_limit + 1e-6) * budget.bps_of_a_byte,
        rows=rows,
    )
    widths: IntArray = inputs.context.ask(ALLOCATOR, name, argument, rows.within_budget, direction)
    return widths
