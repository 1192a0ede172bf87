"""A sweep, or a trade-off, as text for the terminal."""

import shlex
from collections.abc import Iterable
from itertools import product

from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from cellfree.output.units import counted, si
from cellfree.studies.axes import described, label
from cellfree.studies.model import BUDGET_KEYS, SCHEME_KEY, Estimate, Load, Setting, Study, Sweep
from cellfree.studies.output.wording import LOAD_PLACES, directions_of, se_kind, topology_title
from cellfree.studies.tradeoff import Candidate, Tradeoff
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
                "load of\nbusiest link": si(row.busiest_ap_bps.mean, "bit/s"),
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
    return Group(Text(headline, "bold"), _table(list(study.over), rows), *map(Text, lines))


def tradeoff_screen(tradeoff: Tradeoff) -> RenderableType:
    """Return each topology's Pareto front, the winners at each budget, and the best that fits."""
    study, topologies = tradeoff.study, tradeoff.topologies()
    front = "fronts" if len(topologies) > 1 else "front"
    count = _count(len(tradeoff.candidates), study)
    parts: list[RenderableType] = [Text(f"The Pareto {front} of {count}, by {study.by}", "bold")]
    keys = [key for key in study.varied() if key not in tradeoff.topology_keys()]
    for topology, rivals in topologies:
        rows = [(each.setting, _cells(each, tradeoff)) for each in rivals if each.pareto]
        if heading := topology_title(topology, rivals):
            parts.append(Text(f"\n{heading}", "bold"))
        parts.append(_table(keys, rows))
    if len(topologies) * len(tradeoff.budgets()) > 1:
        headline = f"The winner within each budget {LOAD_PLACES[tradeoff.load]}"
        parts += [Text(f"\n{headline}, and each scheme's {se_kind(study)} SE", "bold")]
        parts += [_winners(tradeoff)]
    parts += map(Text, [_legend(study), _comparison(tradeoff)])
    # A line that is not wrapped can be pasted.
    parts += (Text(line, overflow="ignore", no_wrap=True) for line in _verdict(tradeoff))
    return Group(*parts)


def _cells(each: Candidate, tradeoff: Tradeoff) -> dict[str, str]:
    fit = {True: "fits", False: "over", None: ""}[each.fits]
    return {
        f"SE\n{se_kind(tradeoff.study)}": _shown(each.se),
        "load of\nbusiest link": si(each.busiest_ap_bps, "bit/s"),
        "load of\nall links": si(each.total_bps, "bit/s"),
        "load at\nthe CPU": si(each.cpu_bps, "bit/s"),
        "budget": "best" if each == tradeoff.best else fit,
    }


def _winners(tradeoff: Tradeoff) -> Table:
    study, rows = tradeoff.study, []
    schemes = study.over.get(SCHEME_KEY, [None])
    for (topology, rivals), budget in product(tradeoff.topologies(), tradeoff.budgets()):
        leaders = tradeoff.leaders(rivals, budget)
        best = {each.setting.get(SCHEME_KEY): _shown(each.se) for each in leaders}
        cells = {label(scheme) if scheme else "SE": best.get(scheme, "-") for scheme in schemes}
        winner = leaders[0].setting if leaders else topology
        rows.append((winner | {"within": si(budget, "bit/s")}, cells))
    rest = [key for key in study.varied() if key != BUDGET_KEYS.get(tradeoff.load)]
    return _table(list(dict.fromkeys([*tradeoff.topology_keys(), "within", *rest])), rows)


def _comparison(tradeoff: Tradeoff) -> str:
    return (
        f"It is {se_kind(tradeoff.study)} for the {directions_of(tradeoff)}, and compared with the "
        f"load {LOAD_PLACES[tradeoff.load]}.\nLoads are those of the worst direction and layout."
    )


def _verdict(tradeoff: Tradeoff) -> Iterable[str]:
    if tradeoff.budget_bps is None or not tradeoff.candidates:
        return
    load, best = tradeoff.load, tradeoff.best
    budget = f"{si(tradeoff.budget_bps, 'bit/s')} {LOAD_PLACES[load]}"
    if best is None:
        lightest = tradeoff.candidates[0]
        yield f"No setting fits {budget}. The lightest needs {si(lightest.load(load), 'bit/s')}:"
        yield f"  {described(lightest.setting)}"
        return
    yield f"Best within {budget}: {_merits(best, load)}, with"
    given = {key: value for key, value in best.setting.items() if value is not None}
    if given:
        yield "  " + " ".join(_set_option(key, value) for key, value in given.items())
    if unset := [key for key in tradeoff.study.over if key not in given]:
        yield f"  {', '.join(unset)} left unset"
    for each in tradeoff.leaders(tradeoff.candidates, tradeoff.budget_bps)[1:]:
        rest = {key: value for key, value in each.setting.items() if key != SCHEME_KEY}
        choices = f", with {described(rest)}" if rest else ""
        yield f"Best of {label(each.setting[SCHEME_KEY])}: {_merits(each, load)}{choices}"


def _merits(each: Candidate, load: Load) -> str:
    return f"{_shown(each.se)} bit/s/Hz at {si(each.load(load), 'bit/s')}"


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


def _table(keys: list[str], rows: list[tuple[Setting, dict[str, str]]]) -> Table:
    """Leave out the columns that are empty in every row."""
    names = rows[0][1] if rows else {}
    filled = [name for name in names if any(cells[name] for _, cells in rows)]
    table = Table(
        *(Column(Text(key.replace(".", ".\n", 1)), overflow="fold") for key in keys),
        *(Column(Text(name), justify="right", overflow="fold") for name in filled),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    for setting, cells in rows:
        values = (Text(label(setting.get(key, "-"))) for key in keys)
        table.add_row(*values, *map(cells.get, filled))
    return table
