"""The README's commands, the examples and the docs' code all run, and the links lead somewhere."""

import re
import shlex
import shutil
import subprocess

import pytest

import cellfree as package
from cellfree import Result
from tests.forking.commands import forked_python
from tests.support import (
    EXAMPLES,
    ROOT,
    SIMULATED,
    as_flags,
    assert_agrees,
    cellfree,
    cellfree_anew,
)

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SHORT = ["--set", "run.blocks=400"]
QUICKER = {"textbook.toml": ["--set", "network.ues=12", "--set", "network.aps=30"]}
WITH_PLUGINS = [path.name for path in EXAMPLES.glob("own_*.toml")]
"""These run on processes, since each node has to find the plugin's file."""


def fenced(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


[README_SCRIPT] = fenced(ROOT / "README.md", "sh")


def assert_sound(result):
    assert not result.partial
    for part in result.directions().values():
        assert max(part.se_measured) > 1
        if not (result.network.replayed_samples or result.fronthaul.links or result.network.widths):
            assert_agrees(part)


def test_the_commands_of_the_first_run(tmp_path):
    lines = "".join(fenced(ROOT / "docs/getting-started/first-run.md", "sh")).splitlines()
    assert lines
    for line in lines:
        program, *arguments = shlex.split(line, comments=True)
        if arguments == ["run"]:
            arguments += SHORT
        elif arguments[0] == "run":
            arguments += [*SHORT, *as_flags(SIMULATED)]
        finished = cellfree(*arguments, cwd=tmp_path)
        assert (program, finished.returncode) == ("cellfree", 0), finished.stderr


def test_the_readmes_commands(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    started = set()
    for line in README_SCRIPT.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        is_a_run = arguments[0] == "run"
        is_long = is_a_run and "faults" not in line  # The faults come at given blocks.
        if is_a_run:
            arguments.append("--json")
        if is_long:
            arguments += [*SHORT, *as_flags(SIMULATED)]
        # Once for each command is enough to show that it imports what it needs.
        start = cellfree if arguments[0] in started else cellfree_anew
        started.add(arguments[0])
        finished = start(*arguments, cwd=tmp_path)
        assert (program, finished.returncode) == ("cellfree", 0), finished.stderr
        assert finished.stdout
        if is_a_run:
            assert_sound(Result.model_validate_json(finished.stdout))
    assert (tmp_path / "thin" / "report.html").exists()


@pytest.mark.parametrize(
    "name",
    [
        None,
        *sorted(
            p.name for p in EXAMPLES.glob("*.toml") if f"run examples/{p.name}" not in README_SCRIPT
        ),
    ],
)
def test_the_default_network_and_each_other_example_scenario(name):
    arguments = [EXAMPLES / name, *QUICKER.get(name, []), *SHORT] if name else []
    if name not in WITH_PLUGINS:
        arguments += as_flags(SIMULATED)
    finished = cellfree("run", *arguments, "--json")
    assert finished.returncode == 0, finished.stderr
    assert_sound(Result.model_validate_json(finished.stdout))


@pytest.mark.parametrize(
    "code",
    [
        (EXAMPLES / "from_python.py").read_text(),
        *fenced(ROOT / "docs/reference/python.md", "python"),
        *fenced(ROOT / "README.md", "python"),
    ],
    ids=["example", "page", "readme"],
)
def test_the_python_examples(tmp_path, code):
    output = subprocess.check_output(forked_python("-c", code), cwd=tmp_path, text=True)
    assert "Fronthaul load" in output


def test_the_simulation_prints_what_its_page_shows(capsys):
    page = ROOT / "docs/how-to/simulation.md"
    exec(fenced(page, "python")[0], {})
    assert capsys.readouterr().out == fenced(page, "text")[0]


def test_the_code_and_the_commands_of_the_page_on_plugins(capsys):
    page = ROOT / "docs/how-to/extending.md"
    example, cell, codec = fenced(page, "python")
    assert (EXAMPLES / "own_clusters.py").read_text().endswith(example)
    exec(cell, {})
    assert "Fronthaul load" in capsys.readouterr().out
    exec(codec, defined := {})
    half = package.Scenario(network={"aps": 2}, fronthaul={"format": defined["Half"]})
    assert package.analyze(half).fronthaul.uplink is None
    sweeps = [line for line in fenced(page, "sh")[0].splitlines() if " sweep " in line]
    assert [cellfree(*shlex.split(line)[1:], cwd=ROOT).returncode for line in sweeps] == [0, 0]


def test_the_public_names_are_those_of_the_docs():
    page = (ROOT / "docs" / "reference" / "python.md").read_text()
    members = [name for name in vars(package.Testbed) if not name.startswith("_")]
    assert [name for name in [*package.__all__, *members] if f"`{name}" not in page] == []
    assert all(getattr(package, name) for name in package.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text())
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
