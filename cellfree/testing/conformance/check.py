"""Trying every rule on a program."""

from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Literal

from cellfree.testing.conformance.bench import Bench, CountingCpu
from cellfree.testing.conformance.registry import NotOfferedError, Rule
from cellfree.testing.conformance.rules import MOVE_BLOCKS, RULES
from cellfree.testing.network import network_of
from deploy.analysis.network import Network
from deploy.errors import InputError

# Unequal powers and directions, so that mixing them up shows.
_NETWORK = {
    "network.power_w": [0.2, 0.05, 0.1, 0.3, 0.15],
    "frame.tau_u": 17,
    "frame.tau_d": 19,
    "mobility.every_blocks": MOVE_BLOCKS,
    "mobility.step_m": 20,
}
_SETTABLE = (
    "seed", "processing.", "topology.", "run.modulation", "network.antennas", "fronthaul.format",
    "fronthaul.downlink_format", "fronthaul.link_budget_bps", "fronthaul.total_budget_bps",
    "uplink.power", "downlink.power", "channel.los_phase",
)  # fmt: skip
# The check makes up its own widths, so any budget will do.
_BUDGET = {"fronthaul.total_budget_bps": 1e12}


@dataclass(frozen=True)
class Verdict:
    """One rule's result. `output` is the end of what the program wrote, if the rule failed."""

    rule: str
    text: str
    status: Literal["passed", "failed", "skipped"]
    reason: str | None = None
    output: str | None = None


def verdicts_on(
    command: Sequence[str],
    settings: Mapping[str, Any],
    timeout_s: float,
    rules: Sequence[Rule] = RULES,
) -> Generator[Verdict, None, None]:
    """Yield each rule's verdict. After a failure the program is started anew."""
    network = _network(settings)
    skips: dict[str, str] = {}
    bench: Bench | None = None
    with ExitStack() as running:
        for rule in rules:
            if not rule.suits(network.designer.scheme):
                continue
            if skip := next((skips[need] for need in rule.needs if need in skips), None):
                skips[rule.name] = skip
                yield Verdict(rule.name, rule.text, "skipped", skip)
                continue
            if bench is None:
                cpu = running.enter_context(CountingCpu(network.scenario, network.aps - 1))
                bench = Bench(network, cpu, cpu.start_ap(command), timeout_s)
            program, failure = bench.program, None
            try:
                rule.trial(bench)
            except NotOfferedError as error:
                skips[rule.name] = str(error)
                yield Verdict(rule.name, rule.text, "skipped", str(error))
                continue
            except (AssertionError, TimeoutError) as error:
                skips[rule.name], failure = f"it needs {rule.name}", str(error)
            if failure or program.ending:
                running.close()
                bench = None
            if failure:
                yield Verdict(rule.name, rule.text, "failed", failure, program.output)
            else:
                yield Verdict(rule.name, rule.text, "passed")


def _network(settings: Mapping[str, Any]) -> Network:
    for key in settings:
        if not key.startswith(_SETTABLE):
            allowed = ", ".join(name + "*" * name.endswith(".") for name in _SETTABLE)
            raise InputError(f"check-ap cannot set {key}. It takes {allowed}.")
    budget = _BUDGET if settings.get("fronthaul.format") == "adaptive" else {}
    return network_of(_NETWORK | budget | dict(settings))
