import json
import os
import re
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import matplotlib
import numpy as np
import pandas as pd
import psutil
import pytest

from cellfree import InputError, RunError, Scenario, Scheme, analyze, sweep
from cellfree.studies.model import Sweep
from cellfree.studies.output.rows import SweepRows
from tests.cellfree.studies.gate import TINY
from tests.support import FORMATS, ROOT, cellfree, small
from tests.test_docs import fenced

SCRIPT = """
import sys
from cellfree import sweep
from tests.support import small

sweep(small({"processing.scheme": sys.argv[1]}), {"network.ues": range(1, 4)}, jobs=1)
"""


def journal(folder):
    return (folder / "sweep.jsonl").read_text().splitlines()


@pytest.mark.slow
def test_the_command_resumes_it_and_writes_the_same_tables(tmp_path, caplog):
    over = {
        "network.area_m": np.array([300.0]),
        "clusters.aps_per_ue": (np.int64(2), None),
        "frame.pilots": [np.zeros(3, int), (0, 0)],
    }
    settings = dict(matplotlib.rcParams.copy().find_all("^(?!backend$)"))
    with ThreadPoolExecutor() as thread:
        rows = thread.submit(sweep, small(), over, out=tmp_path, jobs=np.int8(1)).result()
    assert dict(matplotlib.rcParams.copy().find_all("^(?!backend$)")) == settings
    assert (tmp_path / "sweep.png").exists()
    [failure] = rows.warnings
    assert "and 1 more failed: frame.pilots" in failure
    assert caplog.messages == [f"Warning: {failure}"]
    assert failure in " ".join(repr(rows).split())
    assert "and 1 more failed" in rows._repr_html_()

    axes = ["network.area_m=300", "clusters.aps_per_ue=2,unset", "frame.pilots=[0,0,0],[0,0]"]
    flags = [word for axis in axes for word in ("--over", axis)]
    (scenario := tmp_path / "scenario.toml").write_text(
        "\n".join(TINY[1::2]) + "\nnetwork.ues=3", encoding="utf-8"
    )
    done = cellfree("sweep", scenario, *flags, "--jobs", 1, "--out", tmp_path)
    assert "Resuming: 2 of 4 points are finished." in done.stderr
    for name in ("summary", "points", "ues"):
        frame = pd.DataFrame(getattr(rows, name))
        written = pd.read_csv(tmp_path / f"sweep-{name}.csv", na_values="unset")
        if name == "points":  # To pandas, a column with only empty cells is one of numbers.
            assert frame.pop("warnings").isna().all() and written.pop("warnings").isna().all()
        numeric = list(written.select_dtypes("number"))
        assert list(frame.select_dtypes("number")) == numeric
        pd.testing.assert_frame_equal(frame, written, check_dtype=False)
    expected = analyze(small({"clusters.aps_per_ue": 2})).uplink.se_predicted
    assert [row["se_predicted"] for row in rows.ues[:3]] == pytest.approx(expected)


@pytest.mark.slow
def test_it_resumes_the_stored_sample(tmp_path):
    shutil.copy(FORMATS / "sweep-v1" / "sweep.jsonl", tmp_path)
    scenario = Scenario(network={"aps": 3, "ues": 2})
    counts = []
    over = {"frame.tau_p": range(1, 201, 199), "processing.scheme": np.array(["obe", "mr"])}
    rows = sweep(
        scenario, over, layouts=2, out=tmp_path, jobs=1, on_progress=lambda *n: counts.append(n)
    )
    assert counts == [(done, 8) for done in range(4, 9)]
    stored = pd.read_csv(FORMATS / "sweep-v1" / "sweep-summary.csv")
    pd.testing.assert_frame_equal(pd.DataFrame(rows.summary)[stored.columns], stored)

    message = r'over\["frame.tau_p"\] was \[1, 200\], .* pass overwrite=True to start'
    with pytest.raises(InputError, match=message):
        sweep(scenario, over | {"frame.tau_p": [1]}, layouts=2, out=tmp_path)


@pytest.mark.usefixtures("own_fork_servers")
def test_ctrl_c_saves_the_points_of_a_script_that_named_no_folder(gate, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    (tmp_path / "script.py").write_text(SCRIPT)
    script = gate.start(sys.executable, tmp_path / "script.py", scheme := f"{gate.plugin}:Gated")
    gate.next().release()
    busy = gate.next()
    os.killpg(script.pid, signal.SIGINT)
    busy.await_death()
    errors = script.communicate()[1]
    assert script.returncode == -signal.SIGINT
    [folder] = tmp_path.glob("cellfree-sweep-*")
    assert re.search(f"KeyboardInterrupt\n1 of 3 points are saved.* out='{folder}'", errors)

    def interrupt_after_two(done, _):
        if done == 2:
            raise KeyboardInterrupt

    children = psutil.Process().children()
    arguments = small({"processing.scheme": scheme}), {"network.ues": [1, 2, 3]}
    with ThreadPoolExecutor() as thread, pytest.raises(KeyboardInterrupt, match="2 of 3 points"):
        visit = thread.submit(lambda: gate.next().release())
        sweep(*arguments, out=folder, jobs=1, on_progress=interrupt_after_two)
    assert visit.result() == 2
    assert set(psutil.Process().children()) <= set(children)
    assert [json.loads(line)["setting"]["network.ues"] for line in journal(folder)[1:]] == [1, 2]


@pytest.mark.slow
def test_the_example_of_the_docs():
    [code] = fenced(ROOT / "docs" / "how-to" / "sweeps.md", "python")
    names = {}
    exec(code, names)
    assert [row["network.ues"] for row in names["rows"].summary[::4]] == [2, 3, 4]


def test_a_long_sweep_shows_only_its_first_rows():
    stored = Sweep.model_validate_json((FORMATS / "sweep-v1" / "sweep.json").read_text())
    many = {"summary": stored.summary[:1] * 100, "warnings": ["Look out."] * 20}
    rows = SweepRows(stored.model_copy(update=many))
    assert (len(rows.summary), len(rows.warnings)) == (100, 20)
    assert (repr(rows).count("uplink"), repr(rows).count("Look out.")) == (40, 8)
    assert "has 60 more rows" in repr(rows)
    assert "has 12 more warnings" in repr(rows)


@pytest.mark.slow
def test_no_result_at_all_is_an_error(tmp_path):
    (tmp_path / "bad.py").write_text("def estimator(statistics, pilots):\n    return 1 / 0")
    with pytest.raises(RunError, match=r"no point has a result.*line 2 with ZeroDivisionError"):
        sweep(small({"processing.estimator": f"{tmp_path}/bad.py:estimator"}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": {"processing.scheme": "obe"}}, r"For one value, write \['obe'\]"),
        ({"over": {"network.ues": 3}}, r'over\["network.ues"\] must be a list'),
        ({"over": {"network.ues": np.array(3)}}, "must be a list"),
        ({"over": {"network.ues": {2, 3}}}, "has no order"),
        ({"over": {"network.ues": []}}, "needs from 1 to 100,000 values"),
        ({"over": {"seed": count()}}, "needs from 1 to 100,000 values"),
        ({"over": {"network.ues": [2, 2.0]}}, r'over\["network.ues"\] has 2.0 twice'),
        ({"over": {"network.ues": [2], "Network.UEs": [3]}}, "`over` sets network.ues twice"),
        ({"over": {"network.ues": [None]}}, "cannot be None"),
        ({"over": {"network.ue": [2]}}, "`over`: unknown key network.ue. Did you mean"),
        ({"over": {"processing.scheme": [Scheme]}}, 'give "file.py:name"'),
        ({"over": {"processing.scheme": ["__main__:Mine"]}}, "%%writefile"),
        ({"over": ["network.ues=2,3"]}, "must map dotted keys"),
        ({"scenario": {"network.ues": [2]}}, "values to sweep as `over`"),
        ({"scenario": "absent.toml"}, "absent.toml"),
        ({"over": {"seed": [1, 2]}, "layouts": 2}, r'over\["seed"\] and `layouts` both'),
        ({"layouts": 10**6}, "Lower `layouts`, or give `over` fewer values"),
        ({"layouts": 2.5}, "`layouts` is 2.5"),
        ({"jobs": 0}, "`jobs` is 0"),
        ({"by": "measure"}, "`by` cannot be 'measure'. Choose from: analyze, run"),
        ({"out": ""}, "`out` is an empty path"),
        ({"scheduler": "no address"}, "`scheduler` 'no address' is not an address"),
    ],
)
def test_bad_input_is_put_in_pythons_words(arguments, message):
    with pytest.raises(InputError, match=message) as caught:
        sweep(**{"scenario": small()} | arguments)
    assert "--" not in str(caught.value)
