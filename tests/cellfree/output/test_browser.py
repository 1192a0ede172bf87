"""The report in headless Chromium, served from loopback so that every request is seen."""

import html
import json
import os
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

from cellfree import Scenario, analyze
from cellfree.output.folder import rebuild
from tests.support import FORMATS, RELEASES, small

HOSTILE = "<img src=leak onerror=alert(1)>\"'&amp;{{7*7}}<script>é"
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
# The report runs no script, so a page around it takes the measurements.
PROBE = """<!DOCTYPE html><meta charset="utf-8"><link rel="icon" href="data:,"><body><script>
const apart = (a, b) =>
  a.right <= b.left || b.right <= a.left || a.bottom <= b.top || b.bottom <= a.top;
// A card is cut into squares, and those under a picture, a table or a line of text are filled.
const SQUARE = 8;
function filledSquares(card) {
  const page = card.ownerDocument, frame = card.getBoundingClientRect();
  const shown = query => [...card.querySelectorAll(query)].filter(one => one.checkVisibility());
  const boxes = shown("figure > svg, table").map(one => one.getBoundingClientRect());
  for (const words of shown("h2, h3, p, li, figcaption, summary")) {
    const range = page.createRange();
    range.selectNodeContents(words);
    boxes.push(...range.getClientRects());
  }
  const column = x => (x - frame.left) / SQUARE, row = y => (y - frame.top) / SQUARE;
  const rows = Array.from({length: row(frame.bottom)},
                          () => Array(Math.floor(column(frame.right))).fill(false));
  for (const box of boxes)
    for (const squares of rows.slice(row(box.top), Math.ceil(row(box.bottom))))
      squares.fill(true, column(box.left), Math.ceil(column(box.right)));
  return rows;
}
function blankSpace(card) {
  const rows = filledSquares(card), squares = rows.flat();
  let sides = rows[0].map(() => 0), largest = 0;
  for (const row of rows) {
    // For each place, the side of the largest blank square whose lower right corner it is.
    const above = sides;
    sides = [];
    row.forEach((isFilled, x) => sides.push(
      isFilled ? 0 : 1 + Math.min(above[x], above[x - 1] ?? 0, sides[x - 1] ?? 0)));
    largest = Math.max(largest, ...sides);
  }
  return {name: card.id || card.querySelector("h3").textContent, gap: largest * SQUARE,
          share: squares.filter(isFilled => !isFilled).length / squares.length};
}
function measure(page) {
  const all = (query, from = page) => [...from.querySelectorAll(query)];
  const faults = [];
  const pictures = all("figure > svg").filter(picture => picture.checkVisibility());
  for (const picture of pictures) {
    const frame = picture.getBoundingClientRect();
    const labels = all("text:not(.ap-label, .ue-label)", picture);
    const boxes = labels.map(label => label.getBoundingClientRect());
    if (frame.width < 100 || frame.height < 20) faults.push(`tiny: ${picture.ariaLabel}`);
    if (labels.length && frame.width < 0.5 * picture.viewBox.baseVal.width)
      faults.push(`too small to read: ${picture.ariaLabel}`);
    boxes.forEach((box, i) => {
      const out = Math.max(frame.left - box.left, box.right - frame.right,
                           frame.top - box.top, box.bottom - frame.bottom);
      if (out > 1 || boxes.slice(0, i).some(other => !apart(box, other)))
        faults.push(`${picture.ariaLabel}: ${labels[i].textContent}`);
    });
  }
  const root = page.documentElement;
  if (root.scrollWidth > root.clientWidth) faults.push("the page scrolls sideways");
  return {faults, text: page.body.textContent, aps: all("rect.ap").length,
          cards: all("section, .tile").map(blankSpace), figures: all("figure").length,
          charts: pictures.length, styled: all("section").every(
            part => page.defaultView.getComputedStyle(part).borderRadius != "0px"),
          active: all("body :is(script, img, iframe, a, style), [onerror], [src]").length};
}
onload = () => {
  const pages = [...document.querySelectorAll("iframe")];
  const found = Object.fromEntries(pages.map(p => [p.name, measure(p.contentDocument)]));
  document.body.innerHTML = "<pre></pre>";
  document.querySelector("pre").textContent = JSON.stringify(found);
};
</script>"""
REPORTS = [
    *("run", "six", "many", "far", "hubs", "hostile"),
    *("uplink", "old_uplink", "one_panel", "seven_panels", "no_map", "sketched", "release"),
    *("moving", "moving_tree"),
]
WIDTHS = [390, 1200]
LARGEST_GAP = 190
"""The side, in pixels, of a blank square in a card. A missing chart leaves a larger one."""
LARGEST_BLANK_SHARE = 0.8
"""Padding and ragged lines leave up to 0.72 blank. A card with only a note leaves nearly 0.9."""


def write_changed(folder, keys):
    folder.mkdir()
    (folder / "result.json").write_text(json.dumps(keys))
    rebuild(folder)


def write_uneven_reports(folder):
    """Write results whose figures do not come in pairs: one direction, or no map."""
    uplink = {"run.direction": "uplink"}
    analyze(small(uplink | {"mobility.every_blocks": 50}), out=folder / "uplink")

    keys = json.loads((FORMATS / "result-v1" / "result.json").read_text())
    keys["downlink"] = keys["fronthaul"]["downlink"] = None
    del keys["fronthaul"]["links"]["downlink"]
    write_changed(folder / "old_uplink", keys)

    for name, ues in ("one_panel", 1), ("seven_panels", 7):
        keys = analyze(small(uplink | {"network.ues": ues})).model_dump()
        keys["uplink"]["constellation"] = [[(0.7, 0.7)]] * ues
        write_changed(folder / name, keys)

    np.savez(folder / "bare.npz", R=np.tile(np.eye(2), (4, 2, 1, 1)))
    bare = {"channel.file": folder / "bare.npz"}
    analyze(Scenario.load(None, bare | uplink), out=folder / "no_map")
    analyze(
        Scenario.load(None, bare | {"topology.parents": [-1, 0, 0, 2]}), out=folder / "sketched"
    )
    rebuild(shutil.copytree(RELEASES["0.2.0"] / "saved" / "result", folder / "release"))


def write_changing_loads(folder):
    """Write results whose load changes: of more links than have rows, and of three flows."""
    moving = {"mobility.every_blocks": 50, "mobility.step_m": 80, "clusters.aps_per_ue": 20}
    analyze(small(moving | {"network.aps": 120, "network.antennas": 1}), out=folder / "moving")
    tree = {
        "topology.hubs": 2,
        "processing.scheme": "centralized_mmse",
        "fronthaul.format": "adaptive",
        "fronthaul.total_budget_bps": 6e9,
        "mobility.every_blocks": 50,
        "mobility.step_m": 80,
    }
    analyze(small(tree), out=folder / "moving_tree")


def write_reports(folder):
    rebuild(shutil.copytree(FORMATS / "result-v1", folder / "run"))
    analyze(small({"network.aps": 6, "mobility.every_blocks": 50}), out=folder / "six")
    hubs = {"network.aps": 12, "topology.hubs": 3, "processing.scheme": "sequential_mmse"}
    analyze(small(hubs), out=folder / "hubs")
    analyze(small({"network.aps": 400, "network.antennas": 1}), out=folder / "many")
    covariances = np.tile(np.eye(2), (2, 1, 1, 1))
    positions = {
        "ap_positions": [[-691e3, 5334e3], [-691.4e3, 5334e3]],
        "ue_positions": [[-691e3, 5334.1e3]],
    }
    np.savez(folder / "far.npz", R=covariances, **positions)
    analyze(Scenario(channel={"file": folder / "far.npz"}), out=folder / "far")

    name = (HOSTILE if os.name == "posix" else "&amp;{{7}}") + ".npz"
    np.savez(folder / name, R=covariances)
    keys = analyze(Scenario(channel={"file": folder / name})).model_dump()
    text = f"</style></title></svg>{HOSTILE}\x1b\u202e" + "w" * 300
    keys |= {"command": "run", "partial": True, "stop_reason": text, "warnings": [text]}
    keys["versions"][text] = keys["scenario"][text] = keys["scenario"]["processing"]["scheme"] = (
        text
    )
    keys["scenario"]["clusters"]["rule"] = text
    keys["fronthaul"]["messages"][text] = {"phase": "setup"}
    (folder / "hostile").mkdir()
    (folder / "hostile" / "result.json").write_text(json.dumps(keys))
    event = {"event": text, "time_s": 1, "block": 0, "ap": text, text: [text]}
    (folder / "hostile" / "events.jsonl").write_text(json.dumps(event))
    rebuild(folder / "hostile")
    return name


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    names = "chromium", "chromium-browser", "google-chrome"
    chromium = next(filter(None, map(shutil.which, names)), None)
    if chromium is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no Chromium on PATH")
    folder = tmp_path_factory.mktemp("site")
    requests = []
    file_name = write_reports(folder)
    write_uneven_reports(folder)
    write_changing_loads(folder)
    frames = (
        f'<iframe name="{name} {width}" width="{width}" src="{name}/report.html"></iframe>'
        for name in REPORTS
        for width in WIDTHS
    )
    (folder / "index.html").write_text(PROBE + "".join(frames))

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            requests.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/"
        profile = f"--user-data-dir={tmp_path_factory.mktemp('profile')}"
        try:
            done = subprocess.run(
                [chromium, *FLAGS, profile, "--enable-logging=stderr", "--dump-dom", address],
                capture_output=True,
                encoding="utf-8",
                check=True,
            )
        finally:
            server.shutdown()
    pages = json.loads(html.unescape(done.stdout.partition("<pre>")[2].partition("</pre>")[0]))
    return SimpleNamespace(pages=pages, requests=requests, log=done.stderr, file_name=file_name)


@pytest.mark.slow
def test_a_report_asks_for_nothing_else(visit):
    assert set(visit.requests) == {"/", *(f"/{name}/report.html" for name in REPORTS)}
    # A request that the page's own policy blocked, or a bad SVG path, would be logged here.
    assert ":CONSOLE" not in visit.log


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("name", REPORTS)
def test_no_label_is_cut_off_or_overlaps_another(visit, name, width):
    page = visit.pages[f"{name} {width}"]
    assert page["styled"] and page["charts"] == page["figures"] >= 5
    assert page["faults"] == []


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("name", REPORTS)
def test_no_card_is_stretched_over_blank_space(visit, name, width):
    for card in visit.pages[f"{name} {width}"]["cards"]:
        assert card["gap"] <= LARGEST_GAP, card
        assert card["share"] <= LARGEST_BLANK_SHARE, card


def test_every_ap_is_on_the_map(visit):
    aps = {"run": 3, "six": 6, "many": 400, "far": 2, "hubs": 12, "hostile": 0}
    assert {name: visit.pages[f"{name} 1200"]["aps"] for name in aps} == aps


def test_a_changing_load_is_drawn(visit):
    assert "Of 120 links, it shows the" in visit.pages["moving 1200"]["text"]
    assert "Downlink pilots payload over time, by link" in visit.pages["moving_tree 1200"]["text"]


def test_hostile_text_stays_text(visit):
    page = visit.pages["hostile 1200"]
    assert page["active"] == 0
    assert f"channel {visit.file_name}" in page["text"]
    assert f"clusters </style></title></svg>{HOSTILE}" in page["text"]
    assert f"Warning: </style></title></svg>{HOSTILE}\\x1b\\u202e" in page["text"]
    assert not {"\x1b", "\u202e"} & set(page["text"])
