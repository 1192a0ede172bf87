"""docs/reference/results.md and docs/how-to/capture.md name all that the program writes."""

import dataclasses
import json
import re

import pytest

from cellfree import Result
from cellfree.output.folder import OUTPUT_FILES, rebuild
from deploy.emulator.events import EVENT_KEYS
from protocol.capture import Record
from tests.support import FORMATS, ROOT

RESULTS = (ROOT / "docs" / "reference" / "results.md").read_text(encoding="utf-8")
CAPTURE = (ROOT / "docs" / "how-to" / "capture.md").read_text(encoding="utf-8")


def named(page):
    """The names in the first cell of each table row."""
    return set(re.findall(r"`([^`\s]+)", " ".join(re.findall(r"^\|([^|]*)", page, re.M))))


def row(name):
    return next(line for line in RESULTS.splitlines() if line.startswith(f"| `{name}` |"))


def test_every_key_of_the_model_has_a_row():
    schema = Result.model_json_schema()
    keys = {key for part in [schema, *schema["$defs"].values()] for key in part["properties"]}
    assert keys - named(RESULTS) == set()


def test_every_file_and_every_column_is_named(saved):
    assert set(OUTPUT_FILES) <= named(RESULTS)
    for path in rebuild(saved):
        if path.suffix == ".csv":
            columns = path.read_text(encoding="utf-8-sig").splitlines()[0].split(",")
            assert re.findall(r"`(\w+)`", row(path.name).split("|")[3]) == columns


def test_every_event_in_the_source_has_a_row(saved):
    sources = [
        *(ROOT / "deploy" / "emulator").glob("*.py"),
        ROOT / "cellfree" / "testbed.py",
        ROOT / "cpunode" / "node.py",
    ]
    source = "".join(path.read_text(encoding="utf-8") for path in sources)
    events = set(re.findall(r'(?:log\.add\(\s*|"event": )"(\w+)"', source))
    assert len(events) >= 10 and events <= named(RESULTS)
    for event in map(json.loads, (saved / "events.jsonl").read_text().splitlines()):
        for key in event.keys() - {"event", "time_s", "block"}:
            assert f"`{key}`" in row(event["event"])


def test_every_flag_of_inspect_and_every_field_of_a_record_has_a_row(command):
    flags = set(re.findall(r"^  (--[\w-]+)", command("inspect", "--help").stdout, re.M))
    summary = command("inspect", FORMATS / "capture-v1.cap", "--summary", "--json").stdout
    fields = {field.name for field in dataclasses.fields(Record)}
    assert len(flags) > 5 and flags | fields | set(json.loads(summary)) <= named(CAPTURE)


@pytest.mark.parametrize("page", [RESULTS, CAPTURE], ids=["results", "capture"])
def test_the_python_example_runs(page, saved, monkeypatch):
    monkeypatch.chdir(saved.parent)
    saved.rename("results")
    (saved.parent / "run.cap").write_bytes((FORMATS / "capture-v1.cap").read_bytes())
    (example,) = re.findall(r"```python\n(.*?)```", page, re.S)
    exec(example, {})


def test_the_events_and_their_keys_are_those_that_may_be_waited_for():
    rows = re.findall(r"^\| `(\w+)` \| (.*?) \|", RESULTS.partition("## events.jsonl")[2], re.M)
    stated = {name: set(re.findall(r"`(\w+)`", keys)) for name, keys in rows[: len(EVENT_KEYS)]}
    assert stated.pop("fault") < set(EVENT_KEYS["fault"])
    assert stated == {name: set(keys) for name, keys in EVENT_KEYS.items() if name != "fault"}
