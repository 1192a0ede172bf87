"""What a study's pictures hold, read from the figure that is saved."""

from itertools import combinations

import pytest
from matplotlib.figure import Figure

from cellfree.studies.caveats import UNEQUAL_POWER
from cellfree.studies.output.sweep_picture import sweep_picture
from cellfree.studies.output.tradeoff_picture import tradeoff_picture
from cellfree.studies.tradeoff import weigh
from tests.cellfree.studies.made_up import made_up

SCHEME = "processing.scheme"
PATHS = [f"/some/long/folder/of/plugins/{'a' * 25}{n}{'z' * 25}.py:Mine" for n in range(3)]


@pytest.fixture
def drawn(monkeypatch):
    figures = []
    save = Figure.savefig

    def keep(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures


def are_apart(texts):
    boxes = [text.get_window_extent() for text in texts]
    return not any(one.overlaps(other) for one, other in combinations(boxes, 2))


@pytest.mark.slow
@pytest.mark.parametrize("words", [["mr", *PATHS], [1, 2, None], [f"w{n}" for n in range(25)]])
def test_each_word_has_its_own_row_and_label_and_no_line_joins_them(drawn, words):
    over = {SCHEME: words, "fronthaul.format": ["bfp4", "bfp9"]}
    sweep_picture(made_up(over, 1, lambda setting, _: 1 + words.index(setting[SCHEME])))
    [axes] = drawn[0].axes
    labels = axes.get_yticklabels()
    assert len({label.get_text() for label in labels}) == len(words)
    assert are_apart(labels)
    assert axes.get_window_extent().width > 4 * drawn[0].dpi
    dots = [line.get_xydata().tolist() for line in axes.lines]
    assert len({y for [(_, y)] in dots}) == 2 * len(words)
    assert all(se == 1 + round(y) for [(se, y)] in dots)


def test_a_few_words_become_curves_over_a_later_keys_numbers(drawn):
    over = {SCHEME: PATHS, "links.loss": [0, 1e-4, 1e-3, 0.01, 0.1, 0.5]}
    sweep_picture(made_up(over, 2, lambda setting, layout: 2 + layout - setting["links.loss"]))
    [axes] = drawn[0].axes
    [legend] = drawn[0].legends
    assert axes.get_xlabel() == "links.loss"
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0", "0.1", "0.5"]
    assert len({text.get_text() for text in legend.get_texts()}) == len(PATHS)


def test_a_tradeoff_has_every_interval_and_marks_the_tie(drawn):
    se = {"first": [5, 7], "close": [4.8, 7.1], "far": [1, 3.01]}
    sweep = made_up({SCHEME: list(se)}, 2, lambda setting, layout: se[setting[SCHEME]][layout])
    tradeoff_picture(weigh(sweep, 2e9, "link"))
    [axes] = drawn[0].axes
    bars = [bar for each in axes.collections for bar in each.get_segments()]
    half_widths = [(high - low) / 2 for (_, low), (_, high) in bars]
    assert half_widths == pytest.approx([12.706 * (b - a) / 2 for a, b in se.values()], rel=1e-4)
    marks = {line.get_label(): list(line.get_ydata()) for line in axes.lines}
    assert marks["cannot be told from the best"] == pytest.approx([5.95])
    assert marks["cannot be told from the front"] == pytest.approx([5.95])
    assert "2 Gbit/s: first or close" in [text.get_text() for text in axes.texts]


@pytest.mark.slow
def test_both_pictures_say_if_the_power_is_unequal(drawn):
    sweep = made_up({SCHEME: ["obe", "centralized_mmse"]}, 1, lambda *_: 1)
    for warnings in [], [f"{UNEQUAL_POWER}: the busiest AP radiates 1 W."]:
        sweep = sweep.model_copy(update={"warnings": warnings})
        sweep_picture(sweep)
        tradeoff_picture(weigh(sweep, None, "link"))
    assert ["equal power" in figure.get_suptitle() for figure in drawn] == [False] * 2 + [True] * 2
