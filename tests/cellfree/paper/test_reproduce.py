import csv
import json

import numpy as np
import pytest

from cellfree import RunError
from cellfree.paper import reproduce as module
from cellfree.studies.pool.worker import Failure
from tests.support import cellfree

ROWS = {"fig1": 2 * 7, "fig2": 2 * 3 * 3 * 10, "fig3": 3 * 2 * 5, "table1": 4 * 9}


@pytest.mark.parametrize("name", ROWS)
def test_quick_writes_the_pictures_and_the_numbers(name, tmp_path):
    done = cellfree("reproduce", name, "--quick", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "obe" in done.stdout
    stem = tmp_path / "figures" / name
    assert stem.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert stem.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    document = json.loads(stem.with_suffix(".json").read_text())
    rows = document["rows"]
    assert (document["format_version"], document["generator"]) == (1, "authors")
    assert len(rows) == ROWS[name]
    with stem.with_suffix(".csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.DictReader(file)) == [
            {key: "" if value is None else str(value) for key, value in row.items()} for row in rows
        ]
    if name == "fig2":
        mmse, gls = (
            [
                row["se_closed_form"]
                for row in rows
                if (row["fading"], row["scheme"], row["estimator"])
                == ("rayleigh", "obe", estimator)
            ]
            for estimator in ("mmse", "gls")
        )
        np.testing.assert_allclose(mmse, gls, rtol=1e-9)


def test_nothing_is_overwritten_unasked(tmp_path):
    (tmp_path / "fig2.csv").write_text("mine")
    command = "reproduce", "fig2", "--quick", "--generator", "standard", "--out", tmp_path
    refused = cellfree(*command)
    assert refused.returncode == 2
    assert "--overwrite" in refused.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert cellfree(*command, "--overwrite").returncode == 0
    assert json.loads((tmp_path / "fig2.json").read_text())["generator"] == "standard"


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["fig4"], "table1"),
        (["fig1", "--generator", "mine"], "standard"),
        (["fig1", "--jobs", "0"], "--jobs"),
        (["fig1", "--out", "file/folder"], "Choose another"),
    ],
)
def test_bad_input_exits_with_2(arguments, remedy, tmp_path):
    (tmp_path / "file").touch()
    done = cellfree("reproduce", *arguments, cwd=tmp_path)
    assert done.returncode == 2
    assert remedy in done.stderr
    assert "Traceback" not in done.stderr


def test_a_failed_layout_ends_the_figure_and_writes_nothing(tmp_path, monkeypatch):
    def failing(function, tasks, jobs):
        yield (10, 1), Failure("out of memory.")

    monkeypatch.setattr(module, "run_tasks", failing)
    request = module.Request("fig1", True, "authors", None, lambda done, total: None)
    with pytest.raises(RunError, match=r"fig1 failed .* out of memory"):
        module.reproduce(request, tmp_path, overwrite=False)
    assert not list(tmp_path.iterdir())
