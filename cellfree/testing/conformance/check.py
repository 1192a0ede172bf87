"""Trying the rules on a program."""

from collections.abc import Collection, Generator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, get_args

from cellfree.testing.conformance.cpu import steps
from cellfree.testing.conformance.cpu.rules import CPU_RULES
from cellfree.testing.conformance.harness import ApHarness, CountingCpu
from cellfree.testing.conformance.registry import Keys, Rule, Verdict, named, tried
from cellfree.testing.conformance.rule_capture import RuleCapture
from cellfree.testing.conformance.rules import MOVE_BLOCKS, RULES
from cellfree.testing.network import network_of
from deploy.analysis.network import Network
from deploy.errors import InputError
from protocol.samples.tensor import BudgetFormat

# Unequal powers and directions, so that mixing them up shows.
_NETWORK = {
    "network.power_w": [0.2, 0.05, 0.1, 0.3, 0.15],
    "frame.tau_u": 17,
    "frame.tau_d": 19,
    "mobility.every_blocks": MOVE_BLOCKS,
    "mobility.step_m": 20,
}
_AROUND_A_CPU = {
    "network.aps": len(steps.APS),
    "mobility.every_blocks": steps.MOVE_BLOCKS,
    "run.heartbeat_s": 0.05,
}
_SETTABLE = (
    "seed", "processing.", "topology.", "run.modulation", "network.antennas", "fronthaul.format",
    "fronthaul.downlink_format", "fronthaul.link_budget_bps", "fronthaul.total_budget_bps",
    "fronthaul.downlink_link_budget_bps", "fronthaul.downlink_total_budget_bps",
    "fronthaul.transform", "fronthaul.pilot_format", "fronthaul.covariance_format",
    "uplink.power", "downlink.power", "channel.los_phase",
)  # fmt: skip
_SET_FOR_EVERY_RULE = "seed", "network.antennas"
"""A rule with keys of its own takes no other setting, since the two could contradict."""
_BUDGET_BPS = 1e12
"""The check makes up its own widths, so any budget will do."""


def verdicts_on(
    command: Sequence[str],
    settings: Mapping[str, Any],
    timeout_s: float,
    rules: Sequence[Rule[ApHarness]] = RULES,
    *,
    names: Collection[str] = (),
    capture: RuleCapture | None = None,
) -> Generator[Verdict, None, None]:
    """Yield each rule's verdict on an AP. With `names`, try only those rules, each alone."""
    network = _network(settings)
    chosen = named(rules, names)
    suited = [rule for rule in chosen if rule.suits(network.designer.scheme)]
    if names and (unsuited := [rule.name for rule in chosen if rule not in suited]):
        raise InputError(
            f"--rule {unsuited[0]} has no meaning with {network.scenario.processing.scheme}. "
            "Remove it, or set another processing.scheme."
        )

    def start(keys: Keys, cleanup: ExitStack) -> ApHarness:
        kept = {key: settings[key] for key in _SET_FOR_EVERY_RULE if key in settings}
        own = _network(kept | dict(keys)) if keys else network
        cpu = cleanup.enter_context(CountingCpu(own, capture.record if capture else None))
        return ApHarness(own, cpu, cpu.start_ap(command), timeout_s)

    return tried(suited, start, capture, each_alone=bool(names))


def verdicts_on_cpu(
    command: Sequence[str],
    timeout_s: float,
    *,
    names: Collection[str] = (),
    capture: RuleCapture | None = None,
) -> Generator[Verdict, None, None]:
    """Yield each rule's verdict on a CPU. With `names`, try only those rules, each alone."""

    def start(keys: Keys, cleanup: ExitStack) -> steps.CpuSteps:
        network = network_of(_NETWORK | _AROUND_A_CPU | dict(keys))
        recorder = capture.record if capture else None
        return steps.CpuSteps(network, command, timeout_s, recorder, cleanup)

    return tried(named(CPU_RULES, names), start, capture, each_alone=bool(names))


def _network(settings: Mapping[str, Any]) -> Network:
    for key in settings:
        if not key.startswith(_SETTABLE):
            allowed = ", ".join(f"{name}*" if name.endswith(".") else name for name in _SETTABLE)
            raise InputError(f"check-ap cannot set {key}. It takes {allowed}.")
    budgets = {
        f"fronthaul.{prefix}total_budget_bps": _BUDGET_BPS
        for prefix in ("", "downlink_")
        if settings.get(f"fronthaul.{prefix}format") in get_args(BudgetFormat)
    }
    return network_of(_NETWORK | budgets | dict(settings))
