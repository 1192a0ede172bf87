"""A place where tasks report to the test and wait, so that a test acts at known moments."""

import json
import socket
import subprocess
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from cellfree import analyze
from pytest_cellfree import SMALL_NETWORK
from tests.support import as_flags, forked_cellfree, small

PATIENCE_S = 60
TINY = as_flags({key: value for key, value in SMALL_NETWORK.items() if key != "network.ues"})
"""The small network's flags, with the number of UEs left to sweep."""

_PLUGIN = """\
from radio.schemes.obe import Obe
from tests.cellfree.studies.visitor import wait_at


class Gated(Obe):
    def design(self, knowledge, serving):
        wait_at(({port}, len(knowledge.pilots.powers_w)))
        return super().design(knowledge, serving)
"""


def assert_one_to_four_ues(points):
    """These are the points of a gated sweep over 1 to 4 UEs, as `analyze` gives them here."""
    for ues, point in zip((1, 2, 3, 4), points, strict=True):
        expected = analyze(small({"network.ues": ues})).downlink.se_predicted
        assert point["downlink"]["se_predicted"] == pytest.approx(expected, rel=1e-12)


@dataclass
class Visitor:
    name: object
    pid: int
    parent: int
    line: socket.socket

    def release(self):
        self.line.sendall(b"!")
        return self.name

    def await_death(self):
        """Only the end of its process closes the line of a visitor that was never released."""
        assert self.line.recv(1) == b""


class Gate(ExitStack):
    """`flags` select OBE with a design step that waits here, named by its number of UEs."""

    def __init__(self, folder):
        super().__init__()
        self._server = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._server.settimeout(PATIENCE_S)
        self.port = self._server.getsockname()[1]
        self.plugin = folder / "gated.py"
        self.plugin.write_text(_PLUGIN.format(port=self.port))
        self.flags = ["--set", f"processing.scheme={self.plugin}:Gated", *TINY]

    def next(self):
        line = self.enter_context(self._server.accept()[0])
        line.settimeout(PATIENCE_S)
        with line.makefile() as text:
            return Visitor(*json.loads(text.readline()), line)

    def start(self, *command):
        """Start a process in a group of its own, as a shell would. It ends with the gate."""
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def sweep(self, *arguments):
        return self.start(*forked_cellfree("sweep", *self.flags, *arguments))
