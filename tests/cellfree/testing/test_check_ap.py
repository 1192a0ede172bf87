"""`cellfree check-ap` against right APs, broken APs and programs that are no AP at all."""

import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from cellfree.testing.conformance.advice import ADVICE
from cellfree.testing.conformance.check import verdicts_on
from cellfree.testing.conformance.relaying import RELAYING
from cellfree.testing.conformance.rules import RULES
from cellfree.testing.scripted_cpu import OUR_AP
from tests.forking.commands import forked_python
from tests.support import CELLFREE, EXAMPLES, ROOT, cellfree, edited_example, forked_cellfree

MINIMAL = EXAMPLES / "minimal_ap.py"

# Each is the minimal AP with one mistake: the rule that it breaks, a part of the reason that
# must be given, and the edit.
ANSWERED = {
    "wrong id": ("hello", "got hello with ap=0", "int(sys.argv[2])", "0"),
    "relay alone": (
        "options", 'lacks "shared_pilots"', "os.getpid()}", 'os.getpid(), "options": ["relay"]}'
    ),
    "full covariance": (
        "report", "must be hermitian (5, 3, 3)",
        'covariance=("hermitian"', 'covariance=("complex128"',
    ),
    "conjugate mean": (
        "report_values", "statistics.mean has a relative error",
        'mean=("complex128", mean)', 'mean=("complex128", mean.conj())',
    ),
    "no ack": ("equalizer", "got nothing", 'self.send("equalizer_ack", {"epoch": self.epoch})', ""),
    "transposed": (
        "uplink", "is complex64 (6, 17, 5), and must be complex64 (6, 5, 17)",
        '"format"], soft)', '"format"], soft.swapaxes(1, 2))',
    ),
    "NaN estimates": ("uplink", "not_finite", '"format"], soft)', '"format"], soft * np.nan)'),
    "no conjugate": ("uplink_values", "relative error", "blocks).conj() @ data", "blocks) @ data"),
    "1% too strong": ("uplink_values", "times 1.01", ".conj() @ data", ".conj() @ data * 1.01"),
    "no dl_ack": ("downlink", "expected dl_ack", 'self.send("dl_ack", batch)', "pass"),
    "no scales": ("downlink_values", "relative error", '->bnt", scales', '->bnt", scales**0'),
    "no offsets": ("affine_equalizer", "relative error", 'message.get("offsets")', "False"),
    "first UEs": ("served_ues", "relative error", "[:, ues])", "[:, : len(ues)])"),
    "old statistics": (
        "new_statistics", "relative error", 'request", block=block)', 'request", block=0)'
    ),
    "rising batches only": (
        "in_order", "were granted, and it answered", "key not in self.served",
        "all(key[1] > batch for _, batch in self.served)",
    ),
    "ack once": (
        "repeated_control", "expected equalizer_ack",
        '        self.send("equalizer_ack"', '            self.send("equalizer_ack"',
    ),
    "strict fields": (
        "unknown_fields", "got nothing", "key not in self.served",
        "key not in self.served and len(request) <= 9 + ('symbols' in request)",
    ),
    "serves twice": ("duplicate_batch", "a duplicate ul_grant", "self.served.append(key)", ""),
    "any epoch": ("stale_epoch", "previous epoch", 'request["epoch"] == self.epoch > 0', "True"),
    "any session": (
        "stale_session", "another session", 'self.is_current(message), "stale_session"', 'True, ""'
    ),
    "any version": ("wrong_version", "version 2", 'header["v"] == 1', "True"),
    "crashes": (
        "malformed", "after a header that is not a map, the AP ended: exit status 1",
        "ValueError, TypeError, LookupError", "ValueError, LookupError",
    ),
    "any shape": (
        "wrong_shape", "with dl_ack",
        '(field["format"], tuple(field["shape"])) == (format, shape)', "True",
    ),
    "takes NaN": ("not_finite", "nan in its scales", "np.isfinite(values).all()", "True"),
    "any size": ("oversized", "oversized", "= 4_000_000", "= 4e99"),
    "keeps its epoch": (
        "rejoin", "expected equalizer_ack", "self.epoch = 0",
        "self.epoch = getattr(self, 'epoch', 0)",
    ),
    "bad exit": ("shutdown", "exit status 3", "sys.exit(0)", "sys.exit(3)"),
    "meek": ("final_refusal", "exit status 0", 'exit(f"the CPU r', 'exit(0 and f"the CPU r'),
}  # fmt: skip
# These show only when a wait runs out.
SILENT = {
    "one hello": (
        "hello_repeated", "none came", "> self.heartbeat_s:", "> self.heartbeat_s and self.cell:"
    ),
    "no echo": ("probe_echo", "not echoed", 'probe["probe"]', "0"),
    "mute when idle": (
        "idle_heartbeat", "none came", 'self.send("heartbeat", {"probe": 0})', "pass"
    ),
    "mute when busy": (
        "busy_heartbeat", "none came",
        "> self.heartbeat_s:", "> self.heartbeat_s and self.radio not in sockets:",
    ),
    "no transmission": (
        "downlink", "no transmission",
        'self.radio.send_multipart(encode("transmission", fields, arrays))', "",
    ),
    "no redial": (
        "cpu_restart", "none came", "socket.connect(", "socket.reconnect_ivl = -1; socket.connect("
    ),
}  # fmt: skip
ILL_ADVISED = {
    "no room": ("session_room", "below 2^52", "secrets.randbits(31)", "2**53 - 100"),
    "takes the host": ("air_port", "127.0.0.2", 'air.startswith("tcp://")', "False"),
    "deaf": ("wait_refused", "went on waiting", '("refuse", "shutdown")', '("shutdown",)'),
    "patient": ("wait_limited", "waited beyond", "time.monotonic() < deadline", "True"),
    "stays": ("wait_shut_down", "went on waiting", '("refuse", "shutdown")', '("refuse",)'),
    "insists": ("version_refusal", "saying hello", 'header["v"] != 1', "False"),
}
BROKEN = ILL_ADVISED | SILENT | ANSWERED
# test_check_relaying.py has the mistakes for the rules of the options.
CORE = [rule for rule in RULES if not rule.options]
EVERY_RULE = [*CORE, *ADVICE]


def failures(command, settings=None, timeout_s=30, rules=CORE):
    verdicts = verdicts_on(command, settings or {}, timeout_s, rules)
    return {verdict.rule: verdict.reason for verdict in verdicts if verdict.status == "failed"}


@pytest.fixture(scope="module")
def broken(request, tmp_path_factory):
    """The failures of each selected AP. A check mostly waits, so several run at once."""
    folder = tmp_path_factory.mktemp("broken")

    def check(name):
        _, script = edited_example("minimal_ap.py", folder / f"{name}.py", *BROKEN[name][2:])
        ap = forked_python(script, "{endpoint}", "{id}")
        rules = EVERY_RULE if name in ILL_ADVISED else CORE
        return failures(ap, {}, 6 if name in SILENT else 30, rules)

    tests = [item for item in request.session.items if "broken" in item.fixturenames]
    with ThreadPoolExecutor(6) as pool:
        names = [test.callspec.params["name"] for test in tests]
        return {name: pool.submit(check, name) for name in names}


@pytest.mark.slow
@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_ap_fails_for_the_right_reason_and_no_other(broken, name):
    rule, reason = BROKEN[name][:2]
    found = broken[name].result()
    assert list(found) == [rule]
    assert reason in found[rule]


def test_every_rule_has_an_ap_that_breaks_it():
    assert {rule for rule, *_ in BROKEN.values()} == {rule.name for rule in EVERY_RULE}


def test_the_minimal_ap_passes_every_rule_and_finds_its_place_in_the_environment():
    script = (
        "import os, runpy, sys\n"
        "sys.argv[1:] = os.environ['CELLFREE_ENDPOINT'], os.environ['CELLFREE_AP_ID']\n"
        f"runpy.run_path({str(MINIMAL)!r}, run_name='__main__')"
    )
    done = cellfree("check-ap", "--json", "--strict", "--", sys.executable, "-c", script)
    report = json.loads(done.stdout)
    assert (done.returncode, report["passed"], done.stderr) == (0, True, "")
    assert [(r["rule"], r["status"]) for r in report["rules"]] == [
        (r.name, "skipped" if r.options else "passed") for r in (*RULES, *RELAYING, *ADVICE)
    ]
    reasons = {r["rule"]: r["reason"] for r in report["rules"]}
    assert reasons["prune"] == "it does not list relay"
    assert reasons["transform"] == "it does not list transform"


@pytest.mark.slow
def test_our_own_ap_passes_the_core_and_the_options():
    settings = [
        {},
        {"processing.scheme": "lmmse", "fronthaul.format": "bfp9", "run.modulation": "16qam"},
        {"processing.scheme": "centralized_mmse", "fronthaul.format": "complex128"},
    ]
    forked = forked_cellfree("ap", "--connect", "{endpoint}", "--id", "{id}")
    commands = [forked, forked, OUR_AP]
    with ThreadPoolExecutor() as pool:
        found = pool.map(failures, commands, settings, [30] * 3, [EVERY_RULE, CORE, CORE])
        assert list(found) == [{}, {}, {}]


@pytest.mark.slow
def test_advice_fails_only_a_strict_check(tmp_path):
    _, script = edited_example("minimal_ap.py", tmp_path / "ap.py", *ILL_ADVISED["no room"][2:])
    ap = forked_python(script)

    def check(*flags):
        return cellfree("check-ap", "--timeout", 60, *flags, "--", *ap, "{endpoint}", "{id}")

    with ThreadPoolExecutor() as pool:
        lenient, strict = pool.map(check, ["--json", "--strict"])
    report = json.loads(lenient.stdout)
    assert (lenient.returncode, report["passed"], strict.returncode) == (0, True, 1)
    assert {verdict["status"] for verdict in report["rules"]} == {"passed", "skipped"}
    assert [v["rule"] for v in report["advice"] if v["status"] == "failed"] == ["session_room"]
    assert "FAILED   session_room" in strict.stdout


def test_an_ap_is_held_to_shared_pilots_only_if_it_lists_them():
    insists_on_a_grant = (
        "import apnode.node, apnode.session, cellfree.cli; apnode.node.OPTIONS = {!r}\n"
        "serve = apnode.session.ApSession.serve\n"
        "def strictly(self, request):\n"
        "    if request.type != 'dl_samples' or ('pilot_grant', request.batch) in self._served:\n"
        "        return serve(self, request)\n"
        "apnode.session.ApSession.serve = strictly; cellfree.cli.main()"
    )
    flags = ["ap", "--connect", "{endpoint}", "--id", "{id}"]
    for options, failed in ((None, []), (("shared_pilots",), ["downlink_values"])):
        command = forked_python("-c", insists_on_a_grant.format(options), *flags)
        assert list(failures(command, {"processing.scheme": "centralized_mmse"})) == failed


def test_a_program_that_dies_has_its_output_shown():
    script = "import sys; print('on stdout'); sys.exit('on stderr')"
    done = cellfree("check-ap", "--", sys.executable, "-c", script)
    assert done.returncode == 1
    for text in "FAILED   hello", "exit status 1", "| on stdout", "| on stderr", "it needs hello":
        assert text in done.stdout
    assert f"0 passed, 1 failed, {len(RULES + RELAYING) - 1} skipped" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ([], "cellfree check-ap -- python"),
        (["--", "/no/such/program"], "Give an executable"),
        (["--timeout", "nan", "--", "true"], "give seconds"),
        (["--set", "network.ues=2", "--", "true"], "It takes"),
        (["--set", "fronthaul.format=bfp99", "--", "true"], "fronthaul.format"),
    ],
)
def test_bad_input_gets_one_message(arguments, remedy):
    done = cellfree("check-ap", *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert remedy in done.stderr
    assert "Traceback" not in done.stderr


STUBBORN = """
import runpy, signal, subprocess, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
subprocess.Popen([sys.executable, "-c", "import signal; signal.pause()"], start_new_session=True)
runpy.run_path(sys.argv.pop(), run_name="__main__")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can adopt a detached process")
@pytest.mark.parametrize("ending", [None, "SIGINT", "SIGKILL"])
def test_no_process_is_left_however_the_check_ends(ending):
    program = [sys.executable, "-c", STUBBORN, "{endpoint}", "{id}", MINIMAL]
    command = [*CELLFREE, "check-ap", "--", *program]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as check:
        assert check.stdout.readline().startswith(b"passed   hello")
        descendants = psutil.Process(check.pid).children(recursive=True)
        if ending:
            check.send_signal(getattr(signal, ending))
        errors = check.communicate()[1]
    assert len(descendants) == 3
    assert check.returncode == {None: 0, "SIGINT": 1, "SIGKILL": -9}[ending]
    assert b"Traceback" not in errors
    # The guardian is the first. Once orphaned, it is a zombie until the system reaps it.
    assert psutil.wait_procs(descendants[1:], timeout=30)[1] == []


def test_the_manual_lists_every_rule():
    manual = (ROOT / "docs" / "how-to" / "testing.md").read_text(encoding="utf-8")
    for rule in RULES + RELAYING + ADVICE:
        assert f"| `{rule.name}` | {rule.text} |" in manual
