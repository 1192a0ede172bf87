"""A trade-off's winners against their rivals, by SciPy's paired t-test."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cellfree.output.screen import as_text
from cellfree.studies.output.saving import save_tradeoff
from cellfree.studies.output.screen import tradeoff_screen
from cellfree.studies.tradeoff import weigh
from tests.cellfree.studies.made_up import made_up
from tests.cellfree.studies.test_sweep import table

SCHEME = "processing.scheme"
TOTAL = "fronthaul.total_budget_bps"


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(2, 12))
def test_each_winner_meets_all_its_rivals_in_a_paired_t_test(seed, layouts):
    """tradeoff.candidates.leads.{se}"""
    random = np.random.default_rng(seed)
    se = random.uniform(3, 9, layouts) + random.normal(0, 0.2, (6, layouts)) + random.random((6, 1))
    loads = random.integers(1, 5, 6).astype(float)
    sweep = made_up(
        {"network.aps": list(range(6))},
        layouts,
        lambda setting, layout: se[setting["network.aps"], layout],
        lambda setting: loads[setting["network.aps"]],
    )
    tradeoff = weigh(sweep, 3.0, "link")
    # Brute force: whatever the budget, its winner has beaten all else that fits.
    pairs = set()
    for budget in loads:
        fitting = np.flatnonzero(loads <= budget)
        winner = fitting[se[fitting].mean(axis=1).argmax()]
        pairs |= {(winner, rival) for rival in fitting if rival != winner}
    leads = {
        (each.setting["network.aps"], lead.rival["network.aps"]): lead
        for each in tradeoff.candidates
        for lead in each.leads
    }
    assert set(leads) == pairs
    for (winner, rival), lead in leads.items():
        test = stats.ttest_rel(se[winner], se[rival])
        interval = lead.se.mean - lead.se.ci95, lead.se.mean + lead.se.ci95
        assert interval == pytest.approx(tuple(test.confidence_interval(0.95)))
        assert lead.tied == (test.pvalue >= 0.05)


def test_the_screen_and_the_table_name_the_ties_and_no_others(tmp_path):
    # The layouts differ by 4 bit/s/Hz, yet "steady" is clearly behind, and "erratic" is not.
    behind = {"first": [0] * 3, "twin": [1e-9] * 3, "steady": [0.1, 0.11, 0.12]}
    behind["erratic"] = [0, 0.1, 0.5]

    def se(setting, layout):
        return setting[TOTAL] / 1e8 + 2 * layout - behind[setting[SCHEME]][layout]

    sweep = made_up({SCHEME: list(behind), TOTAL: [1e9, 2e9]}, 3, se, lambda each: each[TOTAL])
    tradeoff = weigh(sweep, 1e9, "total")
    screen = as_text(tradeoff_screen(tradeoff), 200)
    ties = "cannot be told from twin (+0.000 ± 0.000), erratic (+0.200 ± 0.657)."
    assert [line.removesuffix(ties) for line in screen.splitlines() if line.endswith(ties)] == [
        "first/total_budget_bps=1e9 ",
        "first/total_budget_bps=2e9 ",
        "Within 1 Gbit/s, first/total_budget_bps=1e9 ",
        "Within 2 Gbit/s, first/total_budget_bps=2e9 ",
        "  It ",
    ]
    assert "Best of steady: 11.890 ± 4.943 bit/s/Hz at 1 Gbit/s, behind by 0.110 ± 0.025" in screen
    save_tradeoff(tradeoff, tmp_path)
    best, *rest = table(tmp_path / "tradeoff.csv")
    assert best["tied_with"] == f"{SCHEME}=twin, {TOTAL}=1e9; {SCHEME}=erratic, {TOTAL}=1e9"
    assert (float(best["se_lead"]), rest[0]["se_lead"]) == (pytest.approx(1e-9, rel=1e-3), "")


def test_qam_is_ranked_by_what_it_carries_unless_some_points_lack_that():
    # One bit acts as a decision on QPSK, which hides the noise from the measured SINR.
    formats = {"scaled1": (16.0, 1.7), "scaled4": (5.0, 1.9)}
    over = {"run.modulation": ["qpsk"], "fronthaul.format": list(formats)}
    sweep = made_up(over, 2, lambda setting, _: formats[setting["fronthaul.format"]][0])
    points = []
    for point in sweep.points:
        carried = {"se_constellation": [formats[point.setting["fronthaul.format"]][1]]}
        points.append(point.model_copy(update={"uplink": point.uplink.model_copy(update=carried)}))

    def best(points):
        winner = weigh(sweep.model_copy(update={"points": points}), 2e9, "link").best
        return winner.setting["fronthaul.format"], winner.leads[0].se.mean

    assert best(points) == ("scaled4", pytest.approx(0.2))
    assert best(points[:3] + sweep.points[3:]) == ("scaled1", 11)
