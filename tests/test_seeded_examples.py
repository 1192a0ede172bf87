"""A property test must try the same examples alone as after any other tests."""

import importlib

from hypothesis import given
from hypothesis import strategies as st


def examples_tried():
    tried = []

    @given(st.lists(st.integers(), min_size=10, max_size=10))
    def record(numbers):
        tried.append(numbers)

    record()
    return tried


def test_importing_a_module_changes_no_example(tmp_path, monkeypatch):
    before = examples_tried()
    (tmp_path / "some_constants.py").write_text(f"NUMBERS = {list(range(7001, 7400))}")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("some_constants")
    assert examples_tried() == before
