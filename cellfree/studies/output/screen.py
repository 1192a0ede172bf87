"""A sweep, or a trade-off, as text for the terminal."""

import shlex
from collections.abc import Iterable

from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from cellfree.output.units import counted, si
from cellfree.studies.axes import described, label
from cellfree.studies.model import Estimate, Setting, Study, Sweep
from cellfree.studies.tradeoff import SCHEME_KEY, Candidate, Tradeoff
from deploy.scenario.template import toml_value


def sweep_screen(sweep: Sweep) -> RenderableType:
    """Return a row for each direction and setting."""
    study = sweep.study
    has_mobility = any(key.startswith("mobility") for key in (*study.scenario, *study.over))
    rows = [
        (
            row.setting,
            {
                "direction": row.direction,
                "layouts": "" if row.layouts == study.layouts else f"only {row.layouts}",
                "SE\npredicted": _shown(row.se_predicted),
                "SE\nmeasured": _shown(row.se_measured),
                "SE\nchange": _shown(row.se_change, "+"),
                "worst\nUE": f"{row.se_worst_ue.mean:.3f}",
                "BER": f"{row.ber.mean:.1e}" if row.ber else "",
                "load of\nbusiest AP": si(row.busiest_ap_bps.mean, "bit/s"),
                "set-up of\nall APs": si(row.setup_bps.mean, "bit/s") if has_mobility else "",
            },
        )
        for row in sorted(sweep.summary, key=lambda row: row.direction != "uplink")
    ]
    headline = f"{_count(len(sweep.points) // study.layouts, study)}, by {study.by}"
    lines = [_legend(study)]
    for key in study.varied()[-1:]:
        baseline = described({key: study.over[key][0]})
        lines.append(f"The change is from {baseline}, layout by layout.")
    return Group(Text(headline, "bold"), _table(rows), *map(Text, lines))


def tradeoff_screen(tradeoff: Tradeoff) -> RenderableType:
    """Return the Pareto front, and the answer to the budget."""
    rows = [
        (
            each.setting,
            {
                "SE\nmeasured": _shown(each.se_measured),
                "load of\nbusiest AP": si(each.busiest_ap_bps, "bit/s"),
                "load of\nall APs": si(each.payload_bps, "bit/s"),
                "budget": "best"
                if each == tradeoff.best
                else {True: "fits", False: "over", None: ""}[each.fits],
            },
        )
        for each in tradeoff.candidates
        if each.pareto
    ]
    headline = f"The Pareto front of {_count(len(tradeoff.candidates), tradeoff.study)}"
    lines = [_legend(tradeoff.study), *_verdict(tradeoff)]
    # A line that is not wrapped can be pasted.
    footer = (Text(line, overflow="ignore", no_wrap=True) for line in lines)
    return Group(Text(headline, "bold"), _table(rows), *footer)


def _verdict(tradeoff: Tradeoff) -> Iterable[str]:
    if tradeoff.budget_bps is None or not tradeoff.candidates:
        return
    budget, best = f"{si(tradeoff.budget_bps, 'bit/s')} for each AP", tradeoff.best
    if best is None:
        lightest = tradeoff.candidates[0]
        needs = si(lightest.busiest_ap_bps, "bit/s")
        yield f"No setting fits {budget}. The lightest needs {needs}:"
        yield f"  {described(lightest.setting)}"
        return
    yield f"Best within {budget}: {_merits(best)}, with"
    given = {key: value for key, value in best.setting.items() if value is not None}
    if given:
        yield "  " + " ".join(_set_option(key, value) for key, value in given.items())
    if unset := [key for key in best.setting if key not in given]:
        yield f"  {', '.join(unset)} left unset"
    fitting = (each for each in tradeoff.candidates if each.fits)
    leaders: dict[str | None, Candidate] = {}
    for each in sorted(fitting, key=lambda each: -each.se_measured.mean):
        leaders.setdefault(each.setting.get(SCHEME_KEY), each)
    for scheme, each in list(leaders.items())[1:]:
        rest = {key: value for key, value in each.setting.items() if key != SCHEME_KEY}
        choices = f", with {described(rest)}" if rest else ""
        yield f"Best of {label(scheme)}: {_merits(each)}{choices}"


def _merits(each: Candidate) -> str:
    return f"{_shown(each.se_measured)} bit/s/Hz at {si(each.busiest_ap_bps, 'bit/s')}"


def _set_option(key: str, value: object) -> str:
    text = value if isinstance(value, str | float) else toml_value(value)
    return f"--set {shlex.quote(f'{key}={text}')}"


def _count(settings: int, study: Study) -> str:
    return f"{counted(settings, 'setting')} on {counted(study.layouts, 'layout')}"


def _legend(study: Study) -> str:
    interval = ", ± its 95% confidence interval over layouts" if study.layouts > 1 else ""
    return f"\nSE is the mean over UEs in bit/s/Hz{interval}."


def _shown(value: Estimate | None, sign: str = "") -> str:
    if value is None:
        return ""
    return f"{value.mean:{sign}.3f}" + ("" if value.ci95 is None else f" ± {value.ci95:.3f}")


def _table(rows: list[tuple[Setting, dict[str, str]]]) -> Table:
    """Leave out the columns that are empty in every row."""
    keys, names = rows[0] if rows else ({}, {})
    filled = [name for name in names if any(cells[name] for _, cells in rows)]
    table = Table(
        *(Column(Text(key.replace(".", ".\n", 1)), overflow="fold") for key in keys),
        *(Column(name, justify="right", overflow="fold") for name in filled),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    for setting, cells in rows:
        table.add_row(*(Text(label(setting[key])) for key in keys), *map(cells.get, filled))
    return table
