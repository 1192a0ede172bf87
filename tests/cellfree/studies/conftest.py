import pytest

from tests.cellfree.studies.gate import Gate
from tests.support import ROOT


@pytest.fixture
def gate(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    with Gate(tmp_path) as gate:
        yield gate
