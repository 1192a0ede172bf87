import json
import shutil
from html.parser import HTMLParser
from xml.etree.ElementTree import Element, SubElement

import pytest
from typer.testing import CliRunner

from cellfree import Testbed
from cellfree.cli import app
from tests.support import FORMATS, small

SAMPLE = FORMATS / "result-v1"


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
