"""examples/tutorial.ipynb in a real kernel, and again in the same one with its scheme edited."""

import base64
import io
import re
from copy import deepcopy

import nbformat
import numpy as np
import pytest
from matplotlib.image import imread
from nbclient import NotebookClient

from cellfree import Scenario, analyze
from tests.support import EXAMPLES

TUTORIAL = EXAMPLES / "tutorial.ipynb"
NETWORK = Scenario(network={"aps": 6, "antennas": 2, "ues": 3, "area_m": 300})
BUDGET = "fronthaul.total_budget_bps"


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    """What each cell displays, by its id."""
    notebook = nbformat.read(TUTORIAL, 4)
    folder = tmp_path_factory.mktemp("notebook")
    for cell in deepcopy(notebook.cells):
        cell.id += "-again"
        cell.source = cell.source.replace("LOADING = 1.0", "LOADING = 1e9")
        notebook.cells.append(cell)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IPYTHONDIR", str(folder / "ipython"))
        patch.delenv("MPLBACKEND", raising=False)
        NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    outputs = {cell.id: cell.outputs for cell in notebook.cells if cell.cell_type == "code"}
    return {name: each[-1].get("data") for name, each in outputs.items()}


def numbers(data):
    """The figures with a decimal point in each row of the first HTML table."""
    body = data["text/html"].partition("<tbody>")[2].partition("</tbody>")[0]
    rows = re.findall(r"(?s)<tr>(.*?)</tr>", body)
    return [list(map(float, re.findall(r"\d+\.\d+", re.sub("<.*?>", " ", row)))) for row in rows]


def predicted(keys):
    return analyze(NETWORK.updated({"run.direction": "uplink"} | keys)).uplink.se_predicted


def on_budget(shape, budget_bps, seed=1):
    keys = {"topology.shape": shape, "fronthaul.format": "adaptive", BUDGET: budget_bps}
    return predicted(keys | {"seed": seed})


def test_it_is_stored_without_outputs():
    notebook = nbformat.read(TUTORIAL, 4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


def test_the_first_run_is_a_table(shown):
    prediction, measured, error = np.transpose(numbers(shown["first-run"])[:3])
    assert prediction == pytest.approx(predicted({}), abs=1e-3)
    assert (abs(measured - prediction) < 4 * error).all()
    assert "200 uplink blocks" in shown["first-run"]["text/plain"]


def test_the_kernel_and_the_aps_both_follow_an_edit_of_the_scheme(shown):
    whitened = predicted({"processing.scheme": f"{EXAMPLES}/own_scheme.py:WhitenedMaximumRatio"})
    unwhitened = predicted({"processing.scheme": "mr"})
    assert whitened != pytest.approx(unwhitened, rel=0.1)
    for name, expected in {"own-scheme": whitened, "own-scheme-again": unwhitened}.items():
        prediction, measured = np.transpose(numbers(shown[name]))
        assert prediction == pytest.approx(expected, abs=1e-3)
        assert measured == pytest.approx(expected, rel=0.05)


def test_the_tree_and_the_sweep(shown):
    tree = [row[0] for row in numbers(shown["tree"])[:3]]
    assert tree == pytest.approx(on_budget("tree", 2e9), abs=1e-3)
    means = [np.mean([on_budget(shape, 1e9, s) for s in (1, 2, 3)]) for shape in ("star", "tree")]
    for name in ("sweep", "sweep-again"):
        assert numbers(shown[name])[0][1:] == pytest.approx(means, abs=1e-5)


def test_the_plot_has_a_line_for_each_shape(shown):
    image = imread(io.BytesIO(base64.b64decode(shown["plot"]["image/png"])))
    pixels = (image[..., :3] * 255).round()
    for colour in ((0x1F, 0x77, 0xB4), (0xFF, 0x7F, 0x0E)):
        assert (pixels == colour).all(axis=-1).sum() > 300
