"""Seeded scenarios give what they gave in release 0.1.0."""

import json

import pytest

from tests.release.figures import figures
from tests.support import RELEASE

CASES = json.loads((RELEASE / "figures.json").read_text())
SE_ROUNDING = 1e-4
"""Draws and samples are in single precision, whose last bit differs between processors."""
SESSION_BYTES = 4
"""A session's number is random, and msgpack writes a small one in fewer bytes."""


@pytest.mark.parametrize("name", CASES)
def test_se_and_bytes_are_those_of_the_release(name):
    for command, now in figures(CASES[name]["keys"]).items():
        then = CASES[name][command]
        for key in ("pilots", "serving", "epochs", "payload_bytes"):
            assert now[key] == then[key]
        for key in ("se_predicted", "se_measured"):
            assert now[key] == {
                d: pytest.approx(se, abs=SE_ROUNDING) for d, se in then[key].items()
            }
        for key in ("load", "links"):
            kept = {figure: now[key][figure] for figure in then[key]}
            assert kept == pytest.approx(then[key], rel=SE_ROUNDING)
        assert now["messages"].keys() == then["messages"].keys()
        for kind, (count, wire_bytes) in then["messages"].items():
            assert now["messages"][kind][0] == count
            assert 0 <= wire_bytes - now["messages"][kind][1] <= SESSION_BYTES * count
