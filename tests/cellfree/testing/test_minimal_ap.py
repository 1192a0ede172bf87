"""examples/minimal_ap.py in a testbed, beside our own APs."""

import ast
import sys

import numpy as np
import pytest

from tests.support import EXAMPLES, running

MINIMAL = EXAMPLES / "minimal_ap.py"
NETWORK = {"frame.tau_p": 2, "run.lost_after_s": 30}


@pytest.mark.parametrize(
    "name", ["minimal_ap.py", "minimal_cpu.py", "tree_cpu.py", "cpu_formats.py"]
)
def test_it_needs_only_pyzmq_msgpack_and_numpy(name):
    nodes = list(ast.walk(ast.parse((EXAMPLES / name).read_text(encoding="utf-8"))))
    names = {alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names}
    names |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names -= {*sys.stdlib_module_names, "minimal_cpu", "cpu_formats"}
    assert {"numpy"} <= names <= {"zmq", "msgpack", "numpy"}


@pytest.mark.parametrize(
    "settings",
    [
        {"fronthaul.transport": "tcp"},
        {
            "processing.scheme": "affine",
            "processing.estimator": "gls",
            "fronthaul.format": "complex128",
            "frame.tau_u": 90,
            "clusters.ues_per_ap": 2,
            "mobility.every_blocks": 15,
            "mobility.redesign_blocks": 30,
        },
    ],
    ids=["obe", "affine, clusters and moving UEs"],
)
def test_it_gives_the_se_of_our_own_ap_through_a_restart_of_the_cpu(make_testbed, settings):
    def run(testbed):
        testbed.step(20)
        testbed.inject("kill", cpu=True)
        testbed.step(20)
        return testbed.result()

    ours = run(make_testbed(NETWORK | settings))
    testbed = make_testbed(NETWORK | settings | {"run.external_aps": [1]})
    with running(sys.executable, MINIMAL, testbed.endpoint, 1) as process:
        mixed = run(testbed)
        for _ in range(2):
            testbed.wait_for("ap_joined", ap=1, pid=process.pid)
        testbed.__exit__(None, None, None)
        assert process.wait(30) == 0
    assert all(epoch.aps == [0, 1, 2, 3] for epoch in mixed.epochs)
    for direction, measured in mixed.directions().items():
        assert measured.blocks_complete == 40
        expected = ours.directions()[direction].se_measured
        np.testing.assert_allclose(measured.se_measured, expected, rtol=1e-4)
