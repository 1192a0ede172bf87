"""`cellfree check-cpu` against the example CPU, and against that CPU with one mistake each."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from cellfree.testing.conformance.check import verdicts_on_cpu
from cellfree.testing.conformance.cpu.rules import CPU_RULES
from tests.support import EXAMPLES, ROOT, cellfree, edited_example, edited_tree_cpu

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
    "unknown_ap": ("got welcome", "ap >= self.nodes", "ap > self.nodes"),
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
        "heartbeat", "+= 1\n        for session in self.sessions.values():",
        "+= 1\n        for session in self.members:",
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
# The same for the rules of the options, as edits of tree_cpu.py or of the file that is named.
BROKEN_OPTIONS = {
    "bfp": ("outcome.fused has", "codes - 2**b)", "codes - 2**b + 1)", "cpu_formats.py"),
    "coarse_bfp": ("dl_symbols.symbols[:, 0]", "m = levels - 0.5", "m = levels", "cpu_formats.py"),
    "downlink_format": (
        "is complex64 (6, 5, 19), and must be complex128", 'get("downlink_format",', 'get("",'
    ),
    "scaled": ("times 0.9626", "step / (1 - rho)", "step", "cpu_formats.py"),
    "bad_scale": ("outcome.fused has", "(sigma >= 0).all()", "True", "cpu_formats.py"),
    "unscaled_ap": ("got welcome", 'needs.add("scaled")', "pass"),
    "weights": ("UE 0's weights", "w.conj()[:, None] * symbols", "symbols"),
    "plain_ap": ("got welcome", '{"relay", "shared_pilots"} if', "set() if"),
    "listen": ("listen.capture is None", 'self.network["listen"]', "{}"),
    "tree": ("with rows=(0, 1, 2, 3, 4), and got", 'fields["rows"] = self.rows(node)', "pass"),
    "tree_batches": ("expected outcome", "self.tree.children(CPU) if", "self.tree.parents if"),
    "ask_emulator": ("ask_emulator=None", 'request["ask_emulator"] = True', "pass"),
    "subtree": ("outcome.fused has", "set(nodes) <= set(self.tree.subtree(session.ap))", "True"),
    "prune": ("prune again", "send_probes()\n        self.prune()", "send_probes()"),
    "bypass": ("'rows': ()}], and", "if any(map(self.is_ap, self.tree.subtree(node)))", "if True"),
    "unreachable": ("may only be slow", "not missed_at or child.echoed > missed_at[-1]", "True"),
    "cut": ("epoch with aps=[0, 1]", ' and self.network["on_loss"] == "bypass"', ""),
    "tree_weights": ("UE 0's weights", 'arrays[ap]["weights"] = "complex128", w[row]', "pass"),
}  # fmt: skip


@pytest.fixture(scope="module")
def first_failures(request, tmp_path_factory):
    """A check mostly waits, so several run at once."""
    folder = tmp_path_factory.mktemp("broken")

    def check(rule):
        if rule in BROKEN:
            cpu = edited_example("minimal_cpu.py", folder / f"{rule}.py", *BROKEN[rule][1:])
            verdicts = verdicts_on_cpu([*cpu, "{endpoint}"], 2)
        else:  # It is tried alone, which saves time.
            (folder / rule).mkdir()
            cpu = edited_tree_cpu(folder / rule, *BROKEN_OPTIONS[rule][1:])
            verdicts = verdicts_on_cpu(cpu, 2, names=[rule])
        with closing(verdicts):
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
    assert (BROKEN | BROKEN_OPTIONS)[rule][0] in verdict.reason


def test_the_example_with_all_options_passes_every_rule():
    verdicts = verdicts_on_cpu([sys.executable, EXAMPLES / "tree_cpu.py", "{endpoint}"], 30)
    assert [(v.rule, v.status, v.reason) for v in verdicts] == [
        (rule.name, "passed", None) for rule in CPU_RULES
    ]


def test_the_minimal_example_passes_the_core_and_finds_the_emulator_in_the_environment():
    script = (
        "import os, runpy, sys; sys.argv[1:] = [os.environ['CELLFREE_ENDPOINT']]\n"
        f"runpy.run_path({str(EXAMPLES / 'minimal_cpu.py')!r}, run_name='__main__')"
    )
    done = cellfree("check-cpu", "--json", "--", sys.executable, "-c", script)
    report = json.loads(done.stdout)
    assert (done.returncode, report["passed"], done.stderr) == (0, True, "")
    assert [(r["rule"], r["status"]) for r in report["rules"]] == [
        (rule.name, "skipped" if rule.options else "passed") for rule in CPU_RULES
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
    core = [f"| `{rule.name}` | {rule.text} |" for rule in CPU_RULES if not rule.options]
    optional = [
        f"| `{rule.name}` | {rule.text} | `{'`, `'.join(rule.options)}` |"
        for rule in CPU_RULES
        if rule.options
    ]
    assert "\n".join(core) in manual and "\n".join(optional) in manual
