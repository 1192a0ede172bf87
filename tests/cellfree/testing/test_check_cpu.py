"""`cellfree check-cpu` against the example CPU, and against that CPU with one mistake each."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from cellfree.testing.conformance.check import verdicts_on_cpu
from cellfree.testing.conformance.cpu.rules import CPU_RULES
from tests.support import EXAMPLES, ROOT, cellfree, edited_example

# For each rule: a part of the reason that must be given, and the edit.
BROKEN = {
    "attach": ("bind address", "self.router.last_endpoint.decode()", '"tcp://127.0.0.1:*"'),
    "attach_repeated": (
        "a second attach", 'poll(200):\n            self.tell("attach", where)',
        "poll():\n            pass",
    ),
    "welcome": (
        "welcome.tau_u is 1,", '"welcome", self.cell', '"welcome", self.cell | {"tau_u": 1}'
    ),
    "report_request": (
        "block is 0, and must be 100", '{"block": self.block, "kind"', '{"block": 0, "kind"'
    ),
    "members": (
        "members with aps=[0, 1, 2]", "if is_new:\n            self.tell_members()", "pass"
    ),
    "hello_repeated": ("sent report_request", "(session) if is_new else None", "(session)"),
    "probes": ("its probes are [1, 1", '{"probe": self.probe}', '{"probe": 1}'),
    "unknown_ap": ("got welcome", 'ap >= self.network["aps"]', 'ap > self.network["aps"]'),
    "not_joined": (
        "reason=not_joined", "(session.peer, session.number) != (peer, number)",
        "session.peer != peer",
    ),
    "wrong_version": ("refuse.reason is not_joined", '0, 0, "wrong_version"', '0, 0, "not_joined"'),
    "equalizer": ("below first_epoch", 'network["first_epoch"] - 1', "0"),
    "epoch": ("epoch.design_s", '"design_s": time.perf_counter() - began,', ""),
    "matrices": ("uplink SINR", "Z + L, np.eye", "Z, np.eye"),
    "scales": ("amplitude", "np.divide(p * gains,", "np.divide(p.mean() * gains,"),
    "uplink": ("outcome.fused is missing", '{"fused": (', '{"sum": ('),
    "uplink_values": ("times 0.3333", 'batch["sum"])} if', 'batch["sum"] / 3)} if'),
    "downlink": ("complex conjugate", "(format, symbols)", "(format, symbols.conj())"),
    "open_batches": (
        "expected ul_grant", "while self.orders:", "while self.orders and not self.batches:"
    ),
    "duplicate_answer": (
        "outcome.fused has", 'require(session.ap in batch["owing"], "duplicate")', ""
    ),
    "stale_epoch": ("outcome.fused has", "message[name] == due for", "message[name] <= due for"),
    "wrong_shape": (
        "outcome.fused has", '(field["format"], tuple(field["shape"])) == (format, shape)', "True"
    ),
    "not_finite": ("not_finite", 'require(np.isfinite(values).all(), "not_finite")', ""),
    "malformed": ("ended: exit status 1", "(ValueError, TypeError, Look", "(ValueError, Look"),
    "unknown_fields": (
        "ended: exit status 1", 'elif message["type"] == "stop":',
        'elif message["type"] != "ping":\n            require(message["type"] == "stop", "what?")',
    ),
    "missing_answer": ("expected outcome", 'del batch["owing"][session.ap]', "pass"),
    "new_statistics": (
        "uplink SINR", "session.report = (\n", "session.report = session.report or (\n"
    ),
    "repeated_control": (
        "expected report_request", "self.transmit(session.peer, session.request)", "pass"
    ),
    "goodbye": (
        "members with aps=[0, 2]", "lambda session, _: self.lose(session)", "lambda *_: None"
    ),
    "newcomer_probed": (
        "heartbeat", "                for session in self.sessions.values():",
        "                for session in self.members:",
    ),
    "batches_first": ("was open", "have_reported and not self.batches and", "have_reported and"),
    "acknowledged": (
        "never acknowledged", "elif not any(member.request for member in members):", "else:"
    ),
    "min_aps": ("fewer members", '>= self.network["min_aps"]', ">= 1"),
    "rejoined": ("expected equalizer at AP 0, and got ul_grant", "self.designed_for = None ", ""),
    "new_session": ("welcome.session is", "if holder and number != holder.number:", "if False:"),
    "id_taken": ("refused at once", "if holder.echoed > holder", "if 1 + self.probe > holder"),
    "closed_connection": ("members with aps=[1, 2]", "mandatory = True", "mandatory = False"),
    "stop": ("exit status 3", "        node.run()\n", "        node.run()\n        sys.exit(3)\n"),
    "silence": ("members with aps=[]", "(is_silent or session", "(session"),
}  # fmt: skip


@pytest.fixture(scope="module")
def first_failures(request, tmp_path_factory):
    """A check mostly waits, so several run at once."""
    folder = tmp_path_factory.mktemp("broken")

    def check(rule):
        cpu = edited_example("minimal_cpu.py", folder / f"{rule}.py", *BROKEN[rule][1:])
        with closing(verdicts_on_cpu([*cpu, "{endpoint}"], 2)) as verdicts:
            return next((verdict for verdict in verdicts if verdict.status != "passed"), None)

    tests = [item for item in request.session.items if "first_failures" in item.fixturenames]
    with ThreadPoolExecutor(8) as pool:
        return {
            rule: pool.submit(check, rule) for rule in (t.callspec.params["rule"] for t in tests)
        }


@pytest.mark.slow
@pytest.mark.parametrize("rule", [rule.name for rule in CPU_RULES])
def test_a_broken_cpu_passes_each_rule_up_to_the_one_that_it_breaks(first_failures, rule):
    verdict = first_failures[rule].result()
    assert (verdict.rule, verdict.status) == (rule, "failed")
    assert BROKEN[rule][0] in verdict.reason


def test_the_example_passes_every_rule_and_finds_the_emulator_in_the_environment():
    script = (
        "import os, runpy, sys; sys.argv[1:] = [os.environ['CELLFREE_ENDPOINT']]\n"
        f"runpy.run_path({str(EXAMPLES / 'minimal_cpu.py')!r}, run_name='__main__')"
    )
    done = cellfree("check-cpu", "--json", "--", sys.executable, "-c", script)
    report = json.loads(done.stdout)
    assert (done.returncode, report["passed"], done.stderr) == (0, True, "")
    assert [(r["rule"], r["status"]) for r in report["rules"]] == [
        (rule.name, "passed") for rule in CPU_RULES
    ]


def test_a_program_that_dies_has_its_output_shown():
    done = cellfree("check-cpu", "--", sys.executable, "-c", "raise SystemExit('no licence')")
    assert done.returncode == 1
    for text in "FAILED   attach", "exit status 1", "| no licence", "it needs attach":
        assert text in done.stdout
    assert f"0 passed, 1 failed, {len(CPU_RULES) - 1} skipped" in done.stdout


def test_a_missing_program_gets_one_message():
    done = cellfree("check-cpu", "--", "/no/such/program")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith("such as: python my_cpu.py {endpoint}\n")


def test_the_manual_lists_every_rule():
    manual = (ROOT / "docs" / "how-to" / "own-cpu.md").read_text(encoding="utf-8")
    assert "\n".join(f"| `{rule.name}` | {rule.text} |" for rule in CPU_RULES) in manual
