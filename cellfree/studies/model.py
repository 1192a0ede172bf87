"""The result of a sweep, and the lines of its journal.

docs/how-to/sweeps.md describes every key.
"""

import json
from typing import Any, Literal

from pydantic import Field

from deploy.result import Part
from radio.phy.frame import Direction

FORMAT_VERSION = 1
MAX_POINTS = 100_000

Method = Literal["analyze", "run"]
Setting = dict[str, Any]
"""One value for each swept key, but for those that the other values leave without a meaning."""
Load = Literal["link", "total", "cpu"]

SCHEME_KEY = "processing.scheme"
FORMAT_KEYS: dict[Direction, str] = {
    "uplink": "fronthaul.format",
    "downlink": "fronthaul.downlink_format",
}
BUDGET_KEYS: dict[Direction, dict[Load, str]] = {
    "uplink": {"link": "fronthaul.link_budget_bps", "total": "fronthaul.total_budget_bps"},
    "downlink": {
        "link": "fronthaul.downlink_link_budget_bps",
        "total": "fronthaul.downlink_total_budget_bps",
    },
}


class Study(Part):
    """What a sweep was asked to do. `inputs` has the SHA-256 of each file that it reads."""

    by: Method
    scenario: dict[str, Any]
    over: dict[str, list[Any]]
    layouts: int
    inputs: dict[str, str]
    version: str

    def varied(self) -> list[str]:
        """Return the swept keys that have more than one value."""
        return [key for key, values in self.over.items() if len(values) > 1]

    def values(self, key: str) -> list[Any]:
        """Return what a table's key is swept over, or else set to."""
        table, name = key.split(".")
        return self.over.get(key) or [self.scenario.get(table, {}).get(name)]

    def place(self, setting: Setting) -> list[int]:
        """Return what sorts settings, or parts of them, into the order of the grid."""
        return [
            values.index(setting[key]) if key in setting else len(values)
            for key, values in self.over.items()
        ]


class Loads(Part):
    """The payload on the busiest link, on all links and on the CPU's own, in bit/s."""

    link: float
    total: float
    cpu: float

    def of(self, load: Load) -> float:
        return float(getattr(self, load))


class Figures(Part):
    """One direction of a point. Lists have a value for each UE, but for `ap_power_w`."""

    se_predicted: list[float]
    se_measured: list[float] | None
    se_error: list[float] | None
    ber: list[float | None] | None
    payload_bps: float
    wire_bps: float | None
    busiest_ap_bps: float
    setup_bps: float
    blocks_partial: int | None
    blocks_lost: int | None
    cpu_bps: float | None = None
    se_ergodic: list[float] | None = None
    power_w: list[float] | None = None
    ap_power_w: list[float] | None = None
    se_constellation: list[float] | None = None
    setup_over_blocks: int | None = None
    consumed_w: float | None = None
    bits_per_joule: float | None = None
    se_bound: float | None = None
    without_pilots_bps: Loads | None = None

    def loads(self, *, counts_pilots: bool) -> Loads:
        """Return the loads, with or without the pilots or covariances that go up for a downlink."""
        if self.without_pilots_bps and not counts_pilots:
            return self.without_pilots_bps
        # A journal that lacks the key is from a release that knew only the star.
        cpu_bps = self.payload_bps if self.cpu_bps is None else self.cpu_bps
        return Loads(link=self.busiest_ap_bps, total=self.payload_bps, cpu=cpu_bps)

    @property
    def se(self) -> list[float]:
        """Each UE's SE: measured in a run, and otherwise predicted."""
        return self.se_measured or self.se_predicted


class Point(Part):
    """One setting on one layout. It has an `error`, its directions, or a warning of why not."""

    setting: Setting
    layout: int
    seed: int
    error: str | None = None
    warnings: list[str] = Field(default_factory=list)
    uplink: Figures | None = None
    downlink: Figures | None = None
    cable_m: float | None = None

    def directions(self) -> dict[str, Figures]:
        """Return the directions that have figures, by name."""
        named = {name: getattr(self, name) for name in ("uplink", "downlink")}
        return {name: figures for name, figures in named.items() if figures}

    def has_se(self) -> bool:
        """Return False for a point that failed, was left out, or lost every block."""
        return any(any(figures.se) for figures in self.directions().values())


class Estimate(Part):
    """A mean over layouts, and half the width of its 95% confidence interval."""

    mean: float
    ci95: float | None


class Summary(Part):
    """One direction of one setting, over the `layouts` that did not fail."""

    setting: Setting
    direction: str
    layouts: int
    se_predicted: Estimate
    se_measured: Estimate | None
    se_change: Estimate | None
    se_worst_ue: Estimate
    ber: Estimate | None
    payload_bps: Estimate
    busiest_ap_bps: Estimate
    setup_bps: Estimate
    se_constellation: Estimate | None = None
    peak_power_w: Estimate | None = None
    setup_over_blocks: float | None = None
    consumed_w: Estimate | None = None
    bits_per_joule: Estimate | None = None


class Sweep(Part):
    """The result of a sweep. Attributes mirror the keys of sweep.json."""

    format_version: Literal[1] = 1
    command: Literal["sweep"] = "sweep"
    study: Study
    warnings: list[str]
    summary: list[Summary]
    points: list[Point]


class JournalHeader(Part):
    """The journal's first line. Each further line is a Point."""

    format_version: Literal[1] = 1
    study: Study


def to_json(part: Part) -> str:
    """Return strict JSON in ASCII, on one line."""
    return json.dumps(part.model_dump(), allow_nan=False)


def identity(setting: Setting) -> str:
    """Return a setting in a form that can index a dictionary. In it, 100.0 is 100."""
    text = json.dumps(setting, default=str)  # TOML reads a date, which no check has refused yet.
    return json.dumps(json.loads(text, parse_float=_number), sort_keys=True)


def _number(text: str) -> float:
    return int(value) if (value := float(text)).is_integer() else value
