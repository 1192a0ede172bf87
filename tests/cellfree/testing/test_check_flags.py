"""`--rule` and `--capture`, of `cellfree check-ap` and `cellfree check-cpu`."""

import json
import sys
from itertools import groupby

import pytest

from cellfree import read_capture
from cellfree.output.inspection.diagram import arrows_of
from cellfree.output.inspection.selection import Filters, Selection
from tests.support import EXAMPLES, cellfree, edited_example, forked_cellfree

AP = [sys.executable, EXAMPLES / "minimal_ap.py", "{endpoint}", "{id}"]
CPU = [sys.executable, EXAMPLES / "minimal_cpu.py", "{endpoint}"]


def as_flags(*rules):
    return [word for rule in rules for word in ("--rule", rule)]


def statuses(done):
    return [(rule["rule"], rule["status"]) for rule in json.loads(done.stdout)["rules"]]


def test_the_capture_of_chosen_rules_shows_a_cpus_mistake(tmp_path):
    edit = '0, 0, "wrong_version"', '0, 0, "not_joined"'
    cpu = [*edited_example("minimal_cpu.py", tmp_path / "cpu.py", *edit), "{endpoint}"]
    path = tmp_path / "check.cap"
    # `silence` could not follow `members` in one start of the CPU.
    rules = as_flags("silence", "wrong_version", "members", "members")
    done = cellfree("check-cpu", *rules, "--capture", path, "--json", "--", *cpu)
    assert done.returncode == 1
    assert statuses(done) == [
        ("members", "passed"), ("wrong_version", "failed"), ("silence", "passed"),
    ]  # fmt: skip

    notes = [note for note, _ in groupby(record.note for record in read_capture(path))]
    assert notes == ["rule: members", "rule: wrong_version", "rule: silence"]
    lines = cellfree("inspect", path).stdout.splitlines()
    hello, refusal = (line for line in lines if "[rule: wrong_version]" in line)
    assert "ap_to_cpu" in hello and "hello" in hello
    assert "cpu_to_ap" in refusal and 'reason="not_joined"' in refusal


def test_the_capture_of_a_relay_has_all_its_links_and_their_arrays(tmp_path):
    path = tmp_path / "check.cap"
    ap = forked_cellfree("ap", "--connect", "{endpoint}", "--id", "{id}")
    done = cellfree("check-ap", "--rule", "relayed_uplink", "--capture", path, "--json", "--", *ap)
    assert (done.returncode, statuses(done)) == (0, [("relayed_uplink", "passed")])

    links = [(None, 1), (1, 0), (1, 3), (5, 1)]
    records = list(read_capture(path))
    for type, way in ("ul_grant", "cpu_to_ap"), ("soft_estimates", "ap_to_cpu"):
        seen = {(r.parent, r.ap, r.direction) for r in records if r.type == type}
        assert seen == {(*link, way) for link in links}
    answer = next(record for record in records if record.type == "soft_estimates")
    assert answer.arrays()["symbols"].shape == (6, 5, 17)
    # A diagram has one colour for all the messages that a fault has hit.
    arrows, _ = arrows_of(Selection(path, Filters(["hello", "ul_grant"]), None))
    assert len({arrow.colour for arrow in arrows}) == 2


def test_a_chosen_rule_that_cannot_be_tried_fails_the_check():
    done = cellfree("check-ap", "--rule", "prune", "--rule", "air_port", "--", *AP)
    assert done.returncode == 1
    assert "1 passed, 0 failed, 1 skipped\nThe check fails, since" in done.stdout
    assert done.stdout.split("\n")[0] == "skipped  prune             it does not list relay"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["check-ap", "--rule", "uplink_value"], "Did you mean uplink_values? Choose from: hello,"),
        (["check-cpu", "--rule", "zzz"], "no rule is called 'zzz'. Choose from: attach,"),
        (
            ["check-ap", "--rule", "affine_equalizer", "--set", "processing.scheme=mr"],
            "--rule affine_equalizer has no meaning with mr",
        ),
    ],
)
def test_a_rule_that_cannot_be_tried_is_refused(tmp_path, arguments, words):
    done = cellfree(*arguments, "--capture", tmp_path / "check.cap", "--", *AP)
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert words in done.stderr


def test_only_a_capture_is_replaced_and_only_when_asked(tmp_path):
    def check(path, rule, *flags, cpu=CPU):
        return cellfree("check-cpu", "--rule", rule, "--capture", path, *flags, "--", *cpu)

    path = tmp_path / "check.cap"
    assert check(path, "welcome").returncode == 0
    earlier = path.read_bytes()
    assert "pass --overwrite" in check(path, "unknown_ap").stderr
    assert "cannot start" in check(path, "unknown_ap", "--overwrite", cpu=["/no/such"]).stderr
    assert path.read_bytes() == earlier

    assert check(path, "unknown_ap", "--overwrite").returncode == 0
    assert {record.note for record in read_capture(path)} == {"rule: unknown_ap"}
    assert list(tmp_path.iterdir()) == [path]

    path.write_text("my notes")
    assert "is not a capture" in check(path, "welcome", "--overwrite").stderr
    assert path.read_text() == "my notes"
