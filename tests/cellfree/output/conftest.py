import json
import os
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree.ElementTree import Element, SubElement

import pytest
from typer.testing import CliRunner

from cellfree import Testbed
from cellfree.cli import app
from tests.support import FORMATS, small

SAMPLE = FORMATS / "result-v1"
NEWER_NAMES = {
    "_ws.col.def_src": "_ws.col.Source",
    "_ws.col.def_dst": "_ws.col.Destination",
    "_ws.col.info": "_ws.col.Info",
}


@pytest.fixture
def saved(tmp_path):
    """A copy of the stored run: 3 APs, 2 UEs, QPSK, lossy links, and AP 2 killed at block 8."""
    return shutil.copytree(SAMPLE, tmp_path / "saved")


@pytest.fixture(scope="session")
def relayed(tmp_path_factory):
    """A run's folder, with run.cap: CPU - hub 4 - AP 0 - AP 1, AP 2 on the hub, AP 3 on the CPU.

    The hub is killed at block 20, half way.
    """
    folder = tmp_path_factory.mktemp("relayed")
    keys = {
        "network.aps": 4,
        "topology.parents": [4, 0, 4, -1, -1],
        "processing.scheme": "sequential_mmse",
        "fronthaul.format": "adaptive",
        "fronthaul.link_budget_bps": 1e9,
        "links.delay_s": 1e-6,
        "run.blocks": 40,
        "run.lost_after_s": 60,
        "faults": [{"action": "kill", "ap": 4, "block": 20}],
    }
    capture = folder / "run.cap"
    with Testbed(small(keys), out=folder, capture=capture, capture_payloads=True) as testbed:
        testbed.run()
    return folder


@pytest.fixture
def keys():
    """That run's result.json."""
    return json.loads((SAMPLE / "result.json").read_text())


@pytest.fixture
def command():
    """Run a command in this process. InputError and RunError come through."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


class Tree(HTMLParser):
    """HTML as an ElementTree. It insists that every element is closed in order."""

    def __init__(self):
        super().__init__()
        self.open = [Element("document")]

    def handle_starttag(self, tag, attributes):
        element = SubElement(self.open[-1], tag, {name: value or "" for name, value in attributes})
        if tag not in ("meta", "link", "br"):
            self.open.append(element)

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        SubElement(self.open[-1], "words").text = data


@pytest.fixture
def parse():
    def parse(html):
        tree = Tree()
        tree.feed(html)
        (document,) = tree.open
        return document

    return parse


@pytest.fixture
def tshark(tmp_path):
    """Return what tshark prints of out.pcapng, without the user's own settings and plugins."""
    if shutil.which("tshark") is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no tshark on PATH")

    def tshark(*flags):
        words = ["tshark", "-n", "-X", "lua_script:cellfree.lua", "-r", "out.pcapng", *flags]
        home = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
        done = subprocess.run(words, cwd=tmp_path, env=home, capture_output=True, encoding="utf-8")
        assert done.returncode == 0 and "Lua" not in done.stderr, done.stderr
        return done.stdout

    return tshark


@pytest.fixture
def export(command, tmp_path):
    return lambda path, *flags: command("inspect", path, "--pcap", tmp_path / "out.pcapng", *flags)


@pytest.fixture
def dissect(tshark):
    """Return each packet's lists of values by field. Wireshark itself must find no fault."""

    def dissect(own, others=()):
        remarks = ["cellfree.invalid", "cellfree.note"]
        names = {*(f"cellfree.{name}" for name in own), *others, *remarks, "_ws.expert.message"}
        found = json.loads(tshark("-T", "json", *(f"-e{name}" for name in names)))
        rows = []
        for packet in found:
            layers = {NEWER_NAMES.get(n, n): v for n, v in packet["_source"]["layers"].items()}
            expected = [text for name in remarks for text in layers.get(name, [])]
            # A Lua error would be among these, and Wireshark cuts long ones short.
            experts = [text[:200] for text in layers.get("_ws.expert.message", [])]
            assert experts == [text[:200] for text in expected]
            rows.append({n.removeprefix("cellfree."): layers.get(n, []) for n in names})
        return rows

    return dissect
