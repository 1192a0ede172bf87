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
from tests.support import FORMATS, small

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
function measure(page) {
  const all = (query, from = page) => [...from.querySelectorAll(query)];
  const faults = [];
  for (const picture of all("figure > svg")) {
    const frame = picture.getBoundingClientRect();
    const labels = all("text:not(.ap-label, .ue-label)", picture);
    const boxes = labels.map(label => label.getBoundingClientRect());
    if (frame.width < 100 || frame.height < 20) faults.push(`tiny: ${picture.ariaLabel}`);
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
          charts: all("figure > svg").length, styled: all("section").every(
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
REPORTS = ["run", "six", "many", "far", "hubs", "hostile"]
WIDTHS = [390, 1200]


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
    folder, requests = tmp_path_factory.mktemp("site"), []
    file_name = write_reports(folder)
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


def test_a_report_asks_for_nothing_else(visit):
    assert set(visit.requests) == {"/", *(f"/{name}/report.html" for name in REPORTS)}
    # A request that the page's own policy blocked, or a bad SVG path, would be logged here.
    assert ":CONSOLE" not in visit.log


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("name", REPORTS)
def test_no_label_is_cut_off_or_overlaps_another(visit, name, width):
    page = visit.pages[f"{name} {width}"]
    assert page["styled"] and page["charts"] >= 7
    assert page["faults"] == []


def test_every_ap_is_on_the_map(visit):
    assert [visit.pages[f"{name} 1200"]["aps"] for name in REPORTS] == [3, 6, 400, 2, 12, 0]


def test_hostile_text_stays_text(visit):
    page = visit.pages["hostile 1200"]
    assert page["active"] == 0
    assert f"channel {visit.file_name}" in page["text"]
    assert f"Warning: </style></title></svg>{HOSTILE}\\x1b\\u202e" in page["text"]
    assert not {"\x1b", "\u202e"} & set(page["text"])
