"""Work out one figure or the table, and write it as PNG, PDF, JSON and CSV."""

import io
import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure

from cellfree.output.tables import csv_bytes
from cellfree.paper import plots, timing
from cellfree.paper.figures import STUDIES, Row, mean_rows, ue_rows
from cellfree.paper.layout import compare
from cellfree.studies.pool.worker import Failure
from cellfree.studies.workers import run_tasks
from deploy.errors import RunError
from deploy.files.writing import claim_folder, write_whole
from deploy.scenario.model import Scenario

FORMAT_VERSION = 1
_SUFFIXES = ("png", "pdf", "json", "csv")
_PLOTS = {
    "fig1": plots.uplink_against_ues,
    "fig2": plots.uplink_distribution,
    "fig3": plots.downlink_against_antennas,
}

Key = TypeVar("Key")
Argument = TypeVar("Argument")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Request:
    """What to reproduce, and how. `on_progress` gets the tasks done and their total."""

    name: str
    quick: bool
    generator: str
    jobs: int | None
    on_progress: Callable[[int, int], None]


@dataclass(frozen=True)
class _Product:
    picture: Figure
    rows: list[Row]
    settings: dict[str, Any]
    summary: list[list[str]]


def reproduce(request: Request, out: Path, overwrite: bool) -> list[list[str]]:
    """Write NAME.png, .pdf, .json and .csv in `out`. Return a summary's cells, header first."""
    claim_folder(out, [f"{request.name}.{suffix}" for suffix in _SUFFIXES], overwrite)
    product = _table(request) if request.name == "table1" else _figure(request)
    document = {
        "format_version": FORMAT_VERSION,
        "name": request.name,
        "quick": request.quick,
        "generator": request.generator,
        **product.settings,
        "rows": product.rows,
    }
    contents = {
        "json": json.dumps(document, allow_nan=False, indent=1).encode() + b"\n",
        "csv": csv_bytes(list(product.rows[0]), [list(row.values()) for row in product.rows]),
    }
    for suffix in ("png", "pdf"):
        image = io.BytesIO()
        product.picture.savefig(image, format=suffix, dpi=130)
        contents[suffix] = image.getvalue()
    for suffix, content in contents.items():
        write_whole(out / f"{request.name}.{suffix}", content)
    return product.summary


def _figure(request: Request) -> _Product:
    study = STUDIES[request.name].quick() if request.quick else STUDIES[request.name]
    scenarios = study.scenarios(request.generator)
    outcomes = _work(partial(compare, study), scenarios, request, request.jobs)
    means = mean_rows(study, outcomes)
    rows = ue_rows(study, outcomes) if request.name == "fig2" else means
    draws = study.scenario(request.generator).processing.evaluation_draws
    caption = f'generator "{request.generator}", {study.layouts} layouts, {draws} draws'
    settings = {"layouts": study.layouts, "draws": draws, "settings": study.settings}
    curves: dict[str, list[str]] = {}
    for row in means:
        label = " ".join(row[name] for name in ("power", "scheme", "estimator") if name in row)
        curves.setdefault(label, []).append(f"{row['se_monte_carlo']:.2f}")
    header = ["mean SE per UE", *(f"{study.column} {value}" for value in study.values)]
    summary = [header, *([label, *cells] for label, cells in curves.items())]
    return _Product(_PLOTS[request.name](rows, caption), rows, settings, summary)


def _table(request: Request) -> _Product:
    sizes = timing.QUICK_SIZES if request.quick else timing.SIZES
    rounds = range(timing.QUICK_ROUNDS if request.quick else timing.ROUNDS)
    # One at a time and in rounds, so that a busy moment does not fall on one size alone.
    scenarios = {
        (number, size): Scenario(
            network=dict(zip(("aps", "antennas", "ues"), size, strict=True)),
            channel={"generator": request.generator},
        )
        for number in rounds
        for size in sizes
    }
    timed = _work(timing.timing_rows, scenarios, request, jobs=1)
    rows = [row for size in sizes for row in timing.fastest([timed[n, size] for n in rounds])]
    grid = timing.timing_grid(rows)
    return _Product(plots.timing_table(grid), rows, {}, grid)


def _work(
    function: Callable[[Argument], Answer],
    tasks: dict[Key, Argument],
    request: Request,
    jobs: int | None,
) -> dict[Key, Answer]:
    answers: dict[Key, Answer] = {}
    request.on_progress(0, len(tasks))
    with closing(run_tasks(function, tasks.items(), jobs=jobs)) as finished:
        for key, answer in finished:
            if isinstance(answer, Failure):
                raise RunError(f"{request.name} failed at point {key}: {answer.message}")
            answers[key] = answer
            request.on_progress(len(answers), len(tasks))
    return answers
