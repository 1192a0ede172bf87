"""A sweep, or a trade-off, as text for the terminal."""

import shlex
from collections.abc import Iterable, Iterator
from itertools import product

from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from cellfree.output.wording import counted, si
from cellfree.studies.axes import described, label
from cellfree.studies.budgets import budget_keys
from cellfree.studies.model import (
    SCHEME_KEY,
    Estimate,
    Load,
    Setting,
    Study,
    Summary,
    Sweep,
    identity,
)
from cellfree.studies.output.wording import (
    LOAD_PLACES,
    budget_name,
    directions_of,
    lone_direction,
    pilots_note,
    se_kind,
    topology_title,
)
from cellfree.studies.tradeoff import Candidate, Contest, Tradeoff
from deploy.scenario.template import toml_value

_CONSTELLATION = "The constellation's SE is what QAM can carry. The others need Gaussian symbols."
_MOST_TIES = 3


def sweep_screen(sweep: Sweep) -> RenderableType:
    """Return a row for each direction and setting."""
    study = sweep.study
    has_mobility = any(key.startswith("mobility") for key in (*study.scenario, *study.over))
    powers_differ = len(set(map(_power, sweep.summary)) - {""}) > 1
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
                "SE of the\nconstellation": _shown(row.se_constellation),
                "BER": f"{row.ber.mean:.1e}" if row.ber else "",
                "load of\nbusiest link": si(row.busiest_ap_bps.mean, "bit/s"),
                "busiest AP,\npredicted": _power(row) if powers_differ else "",
                "set-up of\nall APs": si(row.setup_bps.mean, "bit/s") if has_mobility else "",
                **(_energy(row) if _is_about_energy(study) else {}),
            },
        )
        for row in sorted(sweep.summary, key=lambda row: row.direction != "uplink")
    ]
    headline = f"{_count(len(sweep.points) // study.layouts, study)}, by {study.by}"
    lines = [_legend(study)]
    for key in study.varied()[-1:]:
        baseline = described({key: study.over[key][0]})
        lines.append(f"The change is from {baseline}, layout by layout.")
    if any(row.se_constellation for row in sweep.summary):
        lines.append(f"{_CONSTELLATION} So do the change and the worst UE.")
    if has_mobility:
        lines.append(_setup_legend(sweep.summary))
    return Group(Text(headline, "bold"), _table(list(study.over), rows), *map(Text, lines))


def _is_about_energy(study: Study) -> bool:
    has_key = any(key.startswith("energy") for key in (*study.scenario, *study.over))
    return has_key or any(study.values("network.asleep"))


def _energy(row: Summary) -> dict[str, str]:
    return {
        "power\nconsumed": si(row.consumed_w.mean, "W") if row.consumed_w else "",
        "energy\nefficiency": si(row.bits_per_joule.mean, "bit/J") if row.bits_per_joule else "",
    }


def _power(row: Summary) -> str:
    peak_w = row.peak_power_w if row.direction == "downlink" else None
    return f"{peak_w.mean:.3g} W" if peak_w else ""


def _setup_legend(summary: list[Summary]) -> str:
    blocks = sorted({round(row.setup_over_blocks or 0) for row in summary} - {0})
    count = " to ".join(map(str, dict.fromkeys(blocks[:1] + blocks[-1:]))) or "all"
    return f"Set-up is spread over {count} blocks of a run, so its rate depends on run.blocks."


def tradeoff_screen(tradeoff: Tradeoff) -> RenderableType:
    """Return each topology's Pareto front, the winners at each budget, and the best that fits."""
    study = tradeoff.study
    topologies = tradeoff.topologies()
    front = "fronts" if len(topologies) > 1 else "front"
    count = _count(len(tradeoff.candidates), study)
    parts: list[RenderableType] = [Text(f"The Pareto {front} of {count}, by {study.by}", "bold")]
    keys = [key for key in study.varied() if key not in tradeoff.topology_keys()]
    for topology, rivals in topologies:
        rows = [(each.setting, _cells(each, tradeoff)) for each in rivals if each.pareto]
        if heading := topology_title(topology, rivals):
            parts.append(Text(f"\n{heading}", "bold"))
        parts.append(_table(keys, rows))
        for contest in tradeoff.front(rivals):
            parts += map(Text, _ties(contest, _named(contest.winner.setting, keys), keys))
    if len(topologies) * len(tradeoff.budgets()) > 1:
        headline = f"The winner within each budget {LOAD_PLACES[tradeoff.load]}"
        parts += [Text(f"\n{headline}, and each scheme's {se_kind(study)} SE", "bold")]
        parts += _winners(tradeoff, keys)
    parts += map(Text, [_legend(study), *_comparison(tradeoff)])
    # A line that is not wrapped can be pasted.
    parts += (Text(line, overflow="ignore", no_wrap=True) for line in _verdict(tradeoff))
    return Group(*parts)


def _cells(each: Candidate, tradeoff: Tradeoff) -> dict[str, str]:
    fit = {True: "fits", False: "over", None: ""}[each.fits]
    return {
        f"SE\n{se_kind(tradeoff.study)}": _shown(each.se_gaussian),
        "standard\nerror": "" if each.se_error is None else f"≤ {each.se_error:.3f}",
        "SE of the\nconstellation": _shown(each.se_constellation),
        "busiest AP,\npredicted": f"{each.peak_ap_power_w:.3g} W" if each.peak_ap_power_w else "",
        "load of\nbusiest link": si(each.busiest_ap_bps, "bit/s"),
        "load of\nall links": si(each.total_bps, "bit/s"),
        "load at\nthe CPU": si(each.cpu_bps, "bit/s"),
        "pilots up,\nnot counted": _pilots(each),
        "budget": "best" if each == tradeoff.best else fit,
    }


def _pilots(each: Candidate) -> str:
    return si(each.pilots_bps, "bit/s") if each.pilots_bps else ""


def _winners(tradeoff: Tradeoff, keys: list[str]) -> list[RenderableType]:
    """Return the table, and a line for each winner that has ties."""
    study = tradeoff.study
    rows = []
    ties: list[str] = []
    schemes = study.over.get(SCHEME_KEY, [None])
    for (topology, rivals), budget in product(tradeoff.topologies(), tradeoff.budgets()):
        leaders = tradeoff.leaders(rivals, budget)
        best = {each.setting.get(SCHEME_KEY): _shown(each.se) for each in leaders}
        cells = {label(scheme) if scheme else "SE": best.get(scheme, "-") for scheme in schemes}
        winner = topology
        within = budget_name(budget)
        lead = ""
        if contest := tradeoff.contest(rivals, budget):
            winner = contest.winner.setting
            lead = "".join(_shown(each.se, "+") for each in contest.leads()[:1])
            place = f" on {described(topology)}" if topology else ""
            ties += _ties(contest, f"Within {within}{place}, {_named(winner, keys)}", keys)
        rows.append((winner | {"within": within}, cells | {"lead over\nthe next": lead}))
    rest = [key for key in study.varied() if key not in budget_keys(tradeoff.load).values()]
    columns = list(dict.fromkeys([*tradeoff.topology_keys(), "within", *rest]))
    return [_table(columns, rows), *map(Text, ties)]


def _ties(contest: Contest, subject: str, keys: list[str]) -> Iterator[str]:
    """Name the closest rivals that the winner cannot be told from, and every such scheme."""
    ties = contest.ties()
    closest = {lead.rival.get(SCHEME_KEY): lead for lead in reversed(ties)}
    shown = [lead for lead in ties if lead in ties[:_MOST_TIES] or lead in closest.values()]
    own = contest.winner.setting
    names = []
    for lead in shown:
        differing = [key for key in keys if lead.rival.get(key, "-") != own.get(key, "-")]
        has_own_value = any(key in lead.rival for key in differing)
        name = _named(lead.rival, [SCHEME_KEY, *differing] if has_own_value else keys)
        names.append(f"{name} ({_shown(lead.se, '+')})")
    if more := len(ties) - len(shown):
        names.append(f"and {more} more")
    if names:
        yield f"{subject} cannot be told from {', '.join(names)}."


def _named(setting: Setting, keys: list[str]) -> str:
    """Return "obe/bfp4/aps_per_ue=4": a word explains itself, but a number needs its key."""
    return "/".join(
        label(value) if isinstance(value, str) else f"{key.rpartition('.')[2]}={label(value)}"
        for key, value in setting.items()
        if key in keys
    )


def _comparison(tradeoff: Tradeoff) -> Iterator[str]:
    lone = lone_direction(tradeoff)
    whose = f"the {lone} alone, on the worst" if lone else "the worst direction and"
    yield (
        f"It is {se_kind(tradeoff.study)} for the {directions_of(tradeoff)}, and compared with the "
        f"load {LOAD_PLACES[tradeoff.load]}.\nLoads are those of {whose} layout."
    )
    yield from (f"{note} for it." for note in pilots_note(tradeoff))
    if any(each.se_constellation for each in tradeoff.candidates):
        yield f"{_CONSTELLATION} Settings are ranked by what they carry."
    if tradeoff.study.layouts > 1:
        yield (
            "A lead is taken layout by layout. A setting cannot be told from a rival if its lead, "
            "in brackets, is within its own interval."
        )


def _verdict(tradeoff: Tradeoff) -> Iterable[str]:
    if tradeoff.budget is None or not tradeoff.candidates:
        return
    load = tradeoff.load
    contest = tradeoff.contest(tradeoff.candidates, tradeoff.budget)
    budget = f"{budget_name(tradeoff.budget)} {LOAD_PLACES[load]}"
    if contest is None:
        lightest = tradeoff.candidates[0]
        yield f"No setting fits {budget}. The lightest needs {si(lightest.load(load), 'bit/s')}:"
        yield f"  {described(lightest.setting)}"
        return
    best = contest.winner
    yield f"Best within {budget}: {_merits(best, load)}, with"
    given = {key: value for key, value in best.setting.items() if value is not None}
    if given:
        yield "  " + " ".join(_set_option(key, value) for key, value in given.items())
    if unset := [key for key in tradeoff.study.over if key not in given]:
        yield f"  {', '.join(unset)} left unset"
    yield from _ties(contest, "  It", tradeoff.study.varied())
    # In the order of the grid, since these are not compared with each other.
    others = tradeoff.leaders(tradeoff.candidates, tradeoff.budget)[1:]
    behind = {identity(lead.rival): lead.se for lead in best.leads}
    for each in sorted(others, key=lambda each: tradeoff.study.place(each.setting)):
        rest = {key: value for key, value in each.setting.items() if key != SCHEME_KEY}
        choices = f", with {described(rest)}" if rest else ""
        gap = f"behind by {_shown(behind[identity(each.setting)])}"
        yield f"Best of {label(each.setting[SCHEME_KEY])}: {_merits(each, load)}, {gap}{choices}"


def _merits(each: Candidate, load: Load) -> str:
    carried = " in the constellation" if each.se_constellation else ""
    return f"{_shown(each.se)} bit/s/Hz{carried} at {si(each.load(load), 'bit/s')}"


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
