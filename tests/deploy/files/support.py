"""Reading a file with the keys of the scenario's `channel` table, and the values in data/files."""

import numpy as np

from deploy.files import channels
from deploy.files.request import Request
from tests.support import ROOT

DATA = ROOT / "tests/data/files"

# The formulas of write_octave_files.m.
APS = (1, 2, 3)
UES = (1, 2, 3, 4)
R = np.array([[[[m + 1, 1j * k / 8], [-1j * k / 8, k]] for k in UES] for m in APS])
LOS = np.array([[[n + 10 * m + 1j * k for n in (1, 2)] for k in UES] for m in APS])


def read_channels(path, **keys):
    return channels.read_channels(path, Request(**keys))


def read_estimator(path, shape, **keys):
    sizes = dict(zip(("ap", "ue", "antenna"), shape, strict=True))
    return channels.read_estimator(path, Request(**keys), sizes)[0]
