"""A result in a notebook's cell, and at a prompt."""

import re

from cellfree import Result, analyze
from tests.support import small


def texts(element):
    return [word for text in element.itertext() for word in text.split()]


def test_the_html_has_the_screens_words_and_the_results_numbers(keys, parse):
    result = Result.model_validate(keys)
    document = parse(result._repr_html_())
    assert sorted(texts(document)) == sorted(re.sub("─+", "", str(result)).split())
    first_row = document.find(".//tbody/tr")
    figures = [keys["uplink"][f"se_{name}"][0] for name in ("predicted", "measured", "error")]
    assert " ".join(texts(first_row)).startswith("UE 0 {:.3f} {:.3f} ± {:.3f}".format(*figures))


def test_troubles_stand_out_and_users_text_stays_text(keys, parse):
    text = "</div><script>alert(1)</script>&amp;[bold]\x1b"
    keys |= {"partial": True, "stop_reason": text, "unplanned_loss": text, "warnings": [text]}
    keys["scenario"]["processing"]["scheme"] = "<img>"
    document = parse(Result.model_validate(keys)._repr_html_())
    [cell] = document
    assert {each.tag for each in cell.iter()} == {
        *("div", "table", "thead", "tbody", "tr", "th", "td", "words")
    }
    marked = ["".join(each.itertext()) for each in cell if "border-left" in each.get("style")]
    labels = "Unplanned loss", "Partial result", "Warning"
    assert marked == [f"{label}: {text[:-1]}\\x1b" for label in labels]


def test_a_hundred_ues_stay_short():
    result = analyze(small({"network.ues": 100, "processing.scheme": "mr"}))
    assert "88 more" in repr(result)
    assert len(repr(result)) < 3000
    assert result._repr_html_().count("<tr>") < 30
