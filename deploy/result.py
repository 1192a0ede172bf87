"""The result of `run` and `analyze`. docs/reference/results.md describes every key."""

import json
import os
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from deploy.errors import InputError, given_path, newer_format
from deploy.files.limits import MAX_FILE_BYTES
from deploy.files.source import VariableRead
from deploy.files.text import read_text
from protocol.links.outcomes import LinkReport

FORMAT_VERSION = 1
RESULT_FILE = "result.json"


class Part(BaseModel):
    """A part of a result. Whatever `analyze` cannot know is None."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Performance(Part):
    """One direction, over an epoch or the whole run. Lists have one value for each UE.

    The uplink alone has `se_ergodic` and `power_w`. The downlink alone has the rest, for each AP.
    """

    se_predicted: list[float]
    se_measured: list[float] | None = None
    se_error: list[float] | None = None
    ber: list[float | None] | None = None
    blocks: int = 0
    blocks_complete: int = 0
    blocks_partial: int = 0
    blocks_lost: int = 0
    se_ergodic: list[float] | None = None
    power_w: list[float] | None = None
    ap_power_w: list[float] | None = None
    ap_power_measured_w: list[float] | None = None
    ap_power_error_w: list[float] | None = None
    se_constellation: list[float] | None = None
    se_bound: float | None = None
    """With `joint_max_min`, the downlink's one bound on the served UEs' common SE."""
    wait_s: list[float] | None = None

    @property
    def se_delivered(self) -> list[float]:
        """What the UEs get with the symbols in use: as measured, or else as predicted."""
        return self.se_constellation or self.se_measured or self.se_predicted


class DirectionResult(Performance):
    """One direction over the whole run. `constellation` holds [I, Q] points for each UE."""

    consumed_w: float | None = None
    bits_per_joule: float | None = None
    se_by_use: list[float] | None = None
    blocks_per_second: float | None = None
    constellation: list[list[tuple[float, float]]] | None = None


class EpochResult(Part):
    """The blocks that one design served."""

    epoch: int
    aps: list[int]
    asleep: list[int] = []
    parents: list[int | None] | None = None
    first_block: int
    report_block: int
    design_s: float
    uplink: Performance | None = None
    downlink: Performance | None = None


class Traffic(Part):
    """Messages, their array bytes, and their bytes with headers and ZeroMQ's framing."""

    count: int | None = None
    payload_bytes: int = 0
    wire_bytes: int | None = None


class TypeTraffic(Traffic):
    phase: Literal["setup", "uplink", "downlink", "liveness", "extension"]


class ApTraffic(Traffic):
    ap: int
    type: str
    direction: Literal["ap_to_cpu", "cpu_to_ap"]


class Rates(Part):
    """Load in bit/s of emulated time."""

    payload_bps: float
    peak_payload_bps: float
    wire_bps: float | None = None


class LoadStretch(Part):
    """Consecutive blocks with one load, and the payload that they together put on each link."""

    first_block: int
    blocks: int
    payload_bytes: list[int]
    cpu_payload_bytes: int
    is_averaged: bool

    @property
    def end_block(self) -> int:
        """The block after its last."""
        return self.first_block + self.blocks

    def bps(self, size_bytes: int, block_s: float) -> float:
        """Return the load of this many bytes over its blocks."""
        # Dividing by the blocks first gives equal loads the same rounding.
        return 8 * size_bytes / self.blocks / block_s


class FlowRates(Rates):
    """What is offered to all links in one way, and to each AP's and then each hub's."""

    per_ap: list[Rates]
    cpu_bps: float | None = None
    busiest_link_bps: float | None = None
    over_time: list[LoadStretch] | None = None


class Load(FlowRates):
    """One direction's load over all APs, beside the analytic count and raw-sample forwarding."""

    payload_bytes_per_block: float
    predicted_payload_bytes_per_block: float | None
    bits_per_user_bit: float | None
    setup_bps: float
    setup_amortised_blocks: int | None
    raw_samples_bps: float
    oran_bps: float
    oran_bits: int
    oran_resource_blocks: int | None = None
    pilots: FlowRates | None = None
    setup_over_blocks: int | None = None

    @property
    def both_ways_bps(self) -> float:
        """The payload, with the pilots that travel against a downlink of raw samples."""
        return self.payload_bps + (self.pilots.payload_bps if self.pilots else 0)


class Fronthaul(Part):
    messages: dict[str, TypeTraffic]
    by_ap: list[ApTraffic]
    setup: Traffic
    uplink: Load | None = None
    downlink: Load | None = None
    links: dict[str, list[LinkReport]] = {}
    dropped: dict[str, int] = {}

    def loads(self) -> dict[str, Load]:
        """Return the load of each direction that has one."""
        return {name: load for name, load in self if isinstance(load, Load)}

    def flows(self) -> dict[str, FlowRates]:
        """Return each load under the name that `links` has for it."""
        pilots = {f"{name}_pilots": one.pilots for name, one in self.loads().items() if one.pilots}
        return self.loads() | pilots


class NetworkResult(Part):
    """The network at the result's first block. `serving` lists the UEs of each AP."""

    ap_positions: list[tuple[float, float]] | None
    ue_positions: list[tuple[float, float]] | None
    pilots: list[int]
    serving: list[list[int]]
    block_s: float
    replayed_samples: int | None
    variables: list[VariableRead] | None = None
    parents: list[int] | None = None
    cable_m: float | None = None
    cpu_position: tuple[float, float] | None = None
    hub_positions: list[tuple[float, float]] | None = None
    widths: list[list[int]] | None = None
    doppler_hz: list[float] | None = None
    downlink_widths: list[list[int]] | None = None


class Update(Part):
    """The dotted keys that `Testbed.update` set just before a block."""

    block: int
    keys: dict[str, Any]


class Timing(Part):
    design_s: float
    startup_s: float | None = None


class ResultData(Part):
    """Attributes mirror the keys of result.json."""

    format_version: Literal[1] = 1
    command: Literal["run", "analyze"]
    backend: Literal["processes", "simulated"] | None = None
    partial: bool = False
    stop_reason: str | None = None
    unplanned_loss: str | None = None
    warnings: list[str]
    uplink: DirectionResult | None = None
    downlink: DirectionResult | None = None
    epochs: list[EpochResult]
    updates: list[Update] = []
    fronthaul: Fronthaul
    timing: Timing
    network: NetworkResult
    scenario: dict[str, Any]
    versions: dict[str, str]

    def directions(self) -> dict[str, DirectionResult]:
        """Return the directions that were asked for, by name."""
        both = {"uplink": self.uplink, "downlink": self.downlink}
        return {name: part for name, part in both.items() if part is not None}

    def to_json(self) -> str:
        """Return strict JSON, with no NaN."""
        return json.dumps(self.model_dump(), allow_nan=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a result.json, or the one in a folder."""
        path = given_path(path, "the result")
        path = path / RESULT_FILE if path.is_dir() else path
        text = read_text(path, "result", MAX_FILE_BYTES)
        remedy = "Give a folder written by --out, or its result.json."
        try:
            keys = json.loads(text)
            version = keys["format_version"]
            is_newer = version > FORMAT_VERSION
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{path} is not a result. {remedy}") from None
        if is_newer:
            raise newer_format(path, version, FORMAT_VERSION)
        try:
            return cls.model_validate(keys)
        except ValidationError as error:
            where = ".".join(map(str, error.errors()[0]["loc"]))
            raise InputError(f"{path} is damaged at {where}. {remedy}") from None
