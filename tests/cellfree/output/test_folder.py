"""The folder of --out: what is protected, what is replaced, and what a full disk leaves."""

import json
from contextlib import contextmanager
from unittest.mock import ANY

import pytest

from cellfree import InputError, Result, RunError, Testbed, analyze, read_capture
from cellfree.output.folder import OutputFolder, rebuild
from tests.support import SIMULATED, cellfree, contents, small

TABLES = {"summary.csv", "se.csv", "epochs.csv", "load.csv", "messages.csv", "links.csv"}
TABLES |= {"ap_power.csv", "load_over_time.csv"}
OF_A_PREDICTION = {"result.json", "result.mat", "report.html", *TABLES}
OF_A_RUN = {"events.jsonl", *OF_A_PREDICTION}


@contextmanager
def files_limited_to(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("name", sorted(OF_A_RUN))
def test_no_file_is_replaced_unasked(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} exists.*--overwrite"):
        analyze(small(), out=tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_folder_in_a_files_place_is_refused_before_any_work(tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(InputError, match=r"report\.html is a folder"):
        OutputFolder(tmp_path, overwrite=True)


def test_overwriting_leaves_nothing_of_the_earlier_result_and_all_else_alone(saved):
    rebuild(saved)
    (saved / "aps.csv").write_text("mine")
    earlier = contents(saved)
    analyze(small(), out=saved, overwrite=True)
    assert set(contents(saved)) == {"aps.csv", *OF_A_PREDICTION}
    assert dict(contents(saved).items() & earlier.items()) == {"aps.csv": b"mine"}


@pytest.mark.parametrize("blocks", [0, 20])
def test_a_run_that_stops_early_writes_every_file_and_says_so(tmp_path, blocks):
    with Testbed(small(SIMULATED | {"network.aps": 2}), out=tmp_path) as testbed:
        testbed.step(blocks)
    written = contents(tmp_path)
    assert set(written) == OF_A_RUN
    assert b"Partial result" in written["report.html"] and b"run_ended" in written["report.html"]
    assert b"uplink,true," in written["summary.csv"]
    for name in OF_A_PREDICTION - {"result.json"}:
        (tmp_path / name).unlink()
    rebuild(tmp_path)
    # The header of a .mat file holds the time at which it was written.
    assert contents(tmp_path) | {"result.mat": b""} == written | {"result.mat": b""}


def test_only_a_run_that_scores_replaces_a_result_and_a_capture(tmp_path, caplog):
    def run(blocks, **options):
        with Testbed(small(), out=tmp_path, capture=capture, overwrite=True, **options) as testbed:
            testbed.step(blocks)
        return contents(tmp_path)

    def fail_to_start(leaving):
        with pytest.raises(InputError, match="is not an address"):
            run(20, scheduler="nowhere")
        assert contents(tmp_path) == leaving

    capture = tmp_path / "run.cap"
    fail_to_start(leaving={})
    fail_to_start(leaving=(earlier := run(20)))
    caplog.clear()
    assert run(0) == earlier | {"run.cap.unscored": ANY}
    assert f"earlier result in {tmp_path} is kept" in caplog.text
    assert f"earlier capture in {capture} is kept" in caplog.text
    assert "hello" in {record.type for record in read_capture(f"{capture}.unscored")}
    (tmp_path / "run.cap.unscored").unlink()
    caplog.clear()
    later = run(1)
    assert later.keys() == earlier.keys() and later["run.cap"] != earlier["run.cap"]
    assert (Result.load(tmp_path).uplink.blocks, caplog.text) == (1, "")


def test_a_run_that_loses_every_block_as_planned_moves_earlier_output_aside(tmp_path, caplog):
    def run(loss):
        scenario = small({"links.loss": loss, "run.blocks": 5})
        with Testbed(scenario, out=out, capture=capture, overwrite=True) as testbed:
            testbed.run()

    out = tmp_path / "out"
    capture = tmp_path / "run.cap"
    run(loss=0)
    good = contents(out), capture.read_bytes()
    run(loss=1)
    [folder] = out.glob("earlier-*")
    [file] = tmp_path.glob("run.cap.earlier-*")
    assert (contents(folder), file.read_bytes()) == good
    assert f"result in {folder} is kept" in caplog.text
    assert f"capture in {file} is kept" in caplog.text
    assert {path.name for path in out.iterdir()} == {folder.name, *OF_A_RUN}
    assert Result.load(out).uplink.blocks_lost == 5 and capture.read_bytes() != good[1]


def test_no_room_for_result_json_leaves_the_earlier_result_whole(saved):
    rebuild(saved)
    earlier = contents(saved)
    result = analyze(small())
    with files_limited_to(1000), pytest.raises(RunError, match=r"cannot write .*result\.json"):
        OutputFolder(saved, overwrite=True).save(result)
    assert contents(saved) == earlier


def test_no_room_for_the_report_keeps_the_result_and_the_command_finishes_the_job(saved):
    resource = pytest.importorskip("resource")
    rebuild(saved)
    done = cellfree(
        *("analyze", "--set", "network.aps=4", "--out", saved, "--overwrite"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    assert done.returncode == 1
    (message,) = done.stderr.splitlines()
    assert "cannot write" in message and "report.html" in message and "cellfree report" in message
    assert set(contents(saved)) == OF_A_PREDICTION - {"report.html"}
    assert Result.load(saved).command == "analyze"
    assert rebuild(saved) == [saved / "report.html"]


def test_report_replaces_only_the_page(saved, command):
    assert command("report", saved).stdout.count("Wrote") == len(TABLES) + 2
    (saved / "se.csv").write_text("edited")
    (saved / "report.html").write_text("old")
    assert command("report", saved / "result.json").stdout == f"Wrote {saved / 'report.html'}\n"
    assert (saved / "se.csv").read_text() == "edited"
    assert "3 APs" in (saved / "report.html").read_text(encoding="utf-8")


def test_report_on_another_folder_exits_with_2_and_one_line(tmp_path):
    done = cellfree("report", tmp_path / "nowhere")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "nowhere" in done.stderr and "--out" in done.stderr
    assert not (tmp_path / "nowhere").exists()


@pytest.mark.parametrize(
    ("where", "value"),
    [
        ("scenario.run.blocks", "many"),
        ("scenario.network.area_m", 0),
        ("scenario.links.deadline_s", float("nan")),
        ("network.serving", [[0], [1], [2]]),
        ("network.pilots", []),
        ("network.block_s", 0),
        ("network.ap_positions", [[0, 0]]),
        ("uplink.se_measured", [1.0]),
        ("epochs.1.downlink.se_error", []),
        ("fronthaul.uplink.per_ap", []),
        ("fronthaul.uplink.oran_bps", 1e308),
        ("fronthaul.links.uplink", []),
        ("scenario.fronthaul.total_budget_bps", "much"),
        ("network.parents", [-1, -1]),
        ("network.parents", [-1, 3, 0]),
        ("network.parents", [-1, -2, 0]),
        ("network.parents", [-1, 2, 1]),
        ("epochs.0.parents", [-1, -1, -1, -1]),
        ("epochs.1.parents", [-1, 2, None]),
        ("epochs.1.parents", [-1, 1, None]),
        ("network.widths", [[1, 1], [1, 1]]),
        ("network.widths", [[1, 1], [1], [1, 1]]),
    ],
)
def test_a_result_whose_parts_do_not_fit_is_refused_by_key(saved, keys, where, value):
    *parents, last = where.split(".")
    part = keys
    for name in parents:
        part = part[int(name) if name.isdigit() else name]
    part[last] = value
    (saved / "result.json").write_text(json.dumps(keys))
    with pytest.raises(InputError, match=rf"result\.json is damaged at '{where}'"):
        rebuild(saved)
    assert set(contents(saved)) == {"result.json", "events.jsonl"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_again_on_windows_give_the_same_report(saved, encoding):
    expected = rebuild(saved)[-1].read_bytes()
    for path in saved / "result.json", saved / "events.jsonl":
        path.write_text(path.read_text() + "\n", encoding=encoding, newline="\r\n")
    assert rebuild(saved)[-1].read_bytes() == expected


def test_an_event_log_cut_short_is_shown_up_to_the_cut(saved):
    log = saved / "events.jsonl"
    log.write_bytes(log.read_bytes()[:-20])
    page = rebuild(saved)[-1].read_text(encoding="utf-8")
    assert "ap_lost" in page and "It was cut short" in page
    log.unlink()
    assert "There is no timeline" in rebuild(saved)[-1].read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "line", [b"oops", b"[]", b'{"event": "x"}', b"\xe9", pytest.param(b"[" * 10**5, id="deep")]
)
def test_a_bad_event_is_named_by_its_line(saved, line):
    log = saved / "events.jsonl"
    first, *rest = log.read_bytes().splitlines()
    log.write_bytes(b"\n".join([first, line, *rest]))
    with pytest.raises(InputError, match=r"events\.jsonl, line 2"):
        rebuild(saved)
