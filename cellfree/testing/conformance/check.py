"""Trying every rule on a program."""

from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Literal

from cellfree.testing.conformance.bench import Bench, CountingCpu
from cellfree.testing.conformance.rules import MOVE_BLOCKS, RULES, Rule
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
_SETTABLE = ("seed", "processing.", "fronthaul.format", "run.modulation", "network.antennas")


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
    causes: dict[str, str] = {}
    bench: Bench | None = None
    with ExitStack() as running:
        for rule in rules:
            if cause := next((causes[need] for need in rule.needs if need in causes), None):
                causes[rule.name] = cause
                yield Verdict(rule.name, rule.text, "skipped", f"it needs {cause}")
                continue
            if bench is None:
                cpu = running.enter_context(CountingCpu(network.scenario, network.aps - 1))
                bench = Bench(network, cpu, cpu.start_ap(command), timeout_s)
            if rule.name == "affine_equalizer" and not bench.gets_matrices:
                continue
            program, failure = bench.program, None
            try:
                rule.trial(bench)
            except (AssertionError, TimeoutError) as error:
                causes[rule.name], failure = rule.name, str(error)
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
    return network_of(_NETWORK | dict(settings))
