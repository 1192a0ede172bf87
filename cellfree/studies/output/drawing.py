"""What the pictures of a sweep and of a trade-off share: styles, legends and notes."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cellfree.studies.axes import labels
from cellfree.studies.caveats import UNEQUAL_POWER
from cellfree.studies.model import Setting, Study

_MARKERS = "os^DvP<X>*"
MOST_IN_LEGEND = 10
LETTER_INCHES = 0.075
LEGEND: dict[str, Any] = {"loc": "outside right center", "frameon": False, "fontsize": 9}
# Users' text stays text: a dollar sign in a file name is not the start of a formula.
_STYLE = {"text.parse_math": False, "axes.grid": True, "grid.alpha": 0.25, "savefig.dpi": 130}
# Styles and warning filters are global: two threads would each restore what the other had set.
_DRAWING = threading.Lock()


class Styles:
    """A colour for each value of the first key, and a marker for each combination of the rest."""

    def __init__(self, study: Study, keys: list[str], settings: list[Setting]) -> None:
        self._colour_keys = keys[:1]
        self._marker_keys = keys[1:]
        self._values = study.over
        self._labels = {key: labels(study.over[key]) for key in keys}
        styled = ({key: setting[key] for key in keys if key in setting} for setting in settings)
        in_grid_order = sorted(styled, key=study.place)
        self._colours, self._markers = (
            list(dict.fromkeys(self._name(setting, part) for setting in in_grid_order))
            for part in (self._colour_keys, self._marker_keys)
        )

    def _name(self, setting: Setting, keys: list[str]) -> str:
        return "\n".join(
            f"{key}={self._labels[key][self._values[key].index(setting[key])]}"
            if key in setting
            else f"no {key}"
            for key in keys
        )

    def series(self, setting: Setting) -> str:
        return repr([setting.get(key, "") for key in (*self._colour_keys, *self._marker_keys)])

    def of(self, setting: Setting) -> dict[str, Any]:
        colour = self._colours.index(self._name(setting, self._colour_keys))
        marker = self._markers.index(self._name(setting, self._marker_keys))
        return {"color": f"C{colour}", "marker": _MARKERS[marker % len(_MARKERS)]}

    def legend(self) -> list[Line2D]:
        colours = enumerate(self._colours[:MOST_IN_LEGEND])
        markers = zip(_MARKERS, self._markers, strict=False)
        entries = [legend_entry(name, color=f"C{index}", lw=3) for index, name in colours if name]
        entries += [legend_entry(name, marker=marker, ls="") for marker, name in markers if name]
        if max(len(self._colours), len(self._markers)) > MOST_IN_LEGEND:
            entries.append(legend_entry("styles repeat: see the tables", ls=""))
        return entries


def legend_entry(text: str, color: str = "0.3", **style: Any) -> Line2D:
    return Line2D([], [], label=text, color=color, **style)


@contextmanager
def canvas(png: io.BytesIO, size: tuple[float, float]) -> Iterator[Figure]:
    # A glyph that the font lacks is drawn as a box, which needs no warning.
    quiet = warnings.catch_warnings(action="ignore")
    with _DRAWING, matplotlib.style.context(["default", _STYLE]), quiet:
        figure = Figure(size, layout="constrained")
        yield figure
        figure.savefig(png, format="png")


def over_layouts(study: Study) -> str:
    many = f"mean of {study.layouts} layouts, with 95% confidence intervals"
    return many if study.layouts > 1 else "one layout"


def legend_width_inches(entries: list[Line2D]) -> float:
    lines = [line for entry in entries for line in str(entry.get_label()).splitlines()]
    return 0.8 + LETTER_INCHES * max(map(len, lines), default=0)


def power_note(warnings: list[str]) -> list[str]:
    """Return a note for the picture if the study warns of unequal powers.

    A picture is often shown without the warnings that came with it.
    """
    is_unequal = any(warning.startswith(UNEQUAL_POWER) for warning in warnings)
    return [f"Note: {UNEQUAL_POWER}"] if is_unequal else []
