import json
import os
import resource
import shutil
import signal

import pytest

from cellfree import InputError
from cellfree.studies.grid import make_grid
from cellfree.studies.journal import open_journal
from cellfree.studies.model import Point
from cellfree.studies.sweep import run_sweep
from tests.cellfree.studies.gate import TINY, assert_one_to_four_ues
from tests.support import FORMATS, SIMULATED, as_flags, cellfree, contents, small

FOUR = ["--over", "network.ues=1,2,3,4", "--jobs", 1]


def lines(folder):
    return [json.loads(line) for line in (folder / "sweep.jsonl").read_text().splitlines()]


def study(over=None, layouts=2, by="analyze", **keys):
    return make_grid(small(keys), over or {"network.ues": [1, 2]}, layouts, by).study


def measuring(se):
    unknown = dict.fromkeys(["se_error", "ber", "wire_bps", "blocks_partial", "blocks_lost"])
    loads = dict.fromkeys(["payload_bps", "busiest_ap_bps", "setup_bps"], 1)
    return {"se_predicted": [1], "se_measured": [se], **unknown, **loads}


def test_a_killed_sweep_loses_and_repeats_no_finished_point(gate, tmp_path):
    flags = [*FOUR, "--json", "--out", tmp_path / "out"]
    first = gate.sweep(*flags)
    assert [gate.next().release() for _ in range(2)] == [1, 2]
    third = gate.next()

    rival = cellfree("sweep", *gate.flags, *flags, "--overwrite")
    assert rival.returncode == 2
    assert "another sweep is writing" in rival.stderr

    first.kill()
    third.await_death()
    first.wait()
    with (tmp_path / "out" / "sweep.jsonl").open("a") as journal:
        journal.write('{"setting": {"network.ues": 3}, "layo')
    second = gate.sweep(*flags)
    assert [gate.next().release() for _ in range(2)] == [3, 4]
    resumed, notes = second.communicate()
    assert (second.returncode, notes) == (0, "Resuming: 2 of 4 points are finished.\n")
    assert json.loads(resumed)["points"] == lines(tmp_path / "out")[1:]
    assert_one_to_four_ues(json.loads(resumed)["points"])


def test_ctrl_c_says_what_is_saved(gate, tmp_path):
    sweep = gate.sweep(*FOUR, "--out", tmp_path / "out", "--overwrite")
    gate.next().release()
    busy = gate.next()
    os.killpg(sweep.pid, signal.SIGINT)
    busy.await_death()
    saved = "1 of 4 points are saved: the same command without --overwrite resumes"
    assert sweep.communicate() == ("", f"Error: interrupted by SIGINT. {saved}.\n")
    assert sweep.returncode == 1


def test_a_dead_worker_and_an_edited_input_fail_only_their_points(gate, tmp_path):
    flags = [*FOUR, "--json", "--out", tmp_path / "out"]
    sweep = gate.sweep(*flags)
    source = gate.plugin.read_text()
    os.kill(gate.next().pid, signal.SIGKILL)
    gate.next().release()
    gate.next().release()
    last = gate.next()
    gate.plugin.write_text(source + "# edited\n")
    last.release()
    errors = [point["error"] for point in json.loads(sweep.communicate()[0])["points"]]
    assert "SIGKILL" in errors[0]
    assert errors[1:3] == [None, None]
    assert "gated.py is not as it was" in errors[3]

    refused = cellfree("sweep", *gate.flags, *flags)
    assert refused.returncode == 2
    assert "gated.py has changed" in refused.stderr

    gate.plugin.write_text(source)
    again = gate.sweep(*flags)
    assert [gate.next().release() for _ in range(2)] == [1, 4]
    again.communicate()
    assert again.returncode == 0


def test_a_full_disk_is_one_message_and_the_sweep_resumes(tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500))

    flags = ["sweep", *TINY, *FOUR, "--out", tmp_path]
    full = cellfree(*flags, preexec_fn=limit_files)
    assert full.returncode == 1
    assert full.stderr.startswith(f"Error: cannot write {tmp_path / 'sweep.jsonl'}: ")
    assert full.stderr.count("\n") == 1
    assert cellfree(*flags).returncode == 0
    assert [line["setting"]["network.ues"] for line in lines(tmp_path)[1:]] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"by": "run"}, "--by was analyze, and is now run"),
        ({"seed": 5}, "seed was unset, and is now 5"),
        ({"network.aps": 5}, "network.aps was 4, and is now 5"),
        ({"over": {"network.ues": [1, 3]}}, r"--over network.ues was \[1, 2\]"),
        ({"layouts": 1}, "it has 2 layouts"),
    ],
)
def test_another_study_is_refused_unless_told_to_overwrite(tmp_path, change, message):
    with open_journal(tmp_path, study(), False) as journal:
        journal.append(Point(setting={"network.ues": 1}, layout=1, seed=2))
    (tmp_path / "sweep.png").touch()
    before = lines(tmp_path)
    with pytest.raises(InputError, match=message), open_journal(tmp_path, study(**change), False):
        pass
    assert lines(tmp_path) == before
    with open_journal(tmp_path, study(**change), True) as journal:
        journal.append(Point(setting={}, layout=0, seed=1, error="failed"))
        assert lines(tmp_path) == before
        journal.append(Point(setting={}, layout=0, seed=1, uplink=measuring(0.0)))
        assert lines(tmp_path) == before
        journal.append(Point(setting={}, layout=1, seed=2, uplink=measuring(0.1)))
    assert [line.get("error") for line in lines(tmp_path)] == [None, "failed", None, None]
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.jsonl"]


@pytest.mark.slow
def test_more_layouts_and_a_damaged_line_cost_only_what_is_missing(tmp_path):
    def sweep(layouts):
        grid = make_grid(small(), {}, layouts, "analyze")
        counts = []
        with open_journal(tmp_path, grid.study, False) as journal:
            result = run_sweep(grid, journal, jobs=1, scheduler=None, on_progress=counts.append)
        return result, counts

    first, _ = sweep(2)
    path = tmp_path / "sweep.jsonl"
    path.write_bytes(path.read_bytes().replace(b'"layout": 0', b"\xff\0"))
    second, counts = sweep(3)
    assert counts == [1, 2, 3]
    assert second.points[:2] == first.points
    assert "line 2 is damaged" in second.warnings[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("sweep.png", "mine", "sweep.png exists"),
        ("sweep.jsonl", "mine", "not a sweep's journal"),
        ("sweep.jsonl", "[1]\n", "not a sweep's journal"),
        ("sweep.jsonl", '{"format_version": 2}\n', "Upgrade cellfree-testbed"),
    ],
)
def test_other_files_are_left_alone(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message), open_journal(tmp_path, study(), False):
        pass
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: content}


def test_a_torn_first_line_starts_afresh(tmp_path):
    (tmp_path / "sweep.jsonl").write_text('{"format_ver')
    with open_journal(tmp_path, study(), False) as journal:
        journal.append(Point(setting={}, layout=0, seed=1))
    assert lines(tmp_path)[0]["study"]["layouts"] == 2


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_sweep_with_no_good_point_replaces_nothing(gate, tmp_path, number):
    shutil.copytree(FORMATS / "sweep-v1", out := tmp_path / "out")
    before = contents(out)
    sweep = gate.sweep("--out", out, "--overwrite")
    worker = gate.next().pid
    os.kill(worker if number == signal.SIGKILL else sweep.pid, number)
    output, errors = sweep.communicate()
    assert (sweep.returncode, contents(out)) == (1, before)
    assert f"the earlier sweep in {out} is kept" in errors
    assert "Saved" not in output and "same command" not in errors


def test_a_sweep_that_loses_every_block_moves_the_earlier_one_aside(tmp_path):
    shutil.copytree(FORMATS / "sweep-v1", out := tmp_path / "out")
    (out / ".gitattributes").unlink()
    before = contents(out)
    flags = as_flags(SIMULATED | {"links.loss": 1})
    done = cellfree("sweep", *TINY, *flags, "--by=run", "--out", out, "--overwrite")
    [aside] = out.glob("earlier-*")
    assert (done.returncode, contents(aside)) == (0, before)
    assert f"the earlier sweep in {aside} is kept" in done.stderr
    [point] = json.loads((out / "sweep.json").read_text())["points"]
    assert lines(out)[1:] == [point]
    assert not any(point["uplink"]["se_measured"])
