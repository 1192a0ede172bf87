"""The scenario's tables. Each description is also the key's comment in `cellfree init`."""

from typing import Annotated, Any, Literal

from pydantic import (
    Field,
    model_validator,
)

from deploy.files.limits import MAX_ANTENNAS, MAX_APS, MAX_UES
from deploy.files.request import Unit
from deploy.scenario.keys import (
    Choice,
    Count,
    Doppler,
    Index,
    Name,
    Parts,
    Plugin,
    Point,
    Positions,
    Powers,
    Rate,
    Seconds,
    Section,
    Watts,
    Whole,
    key,
)
from protocol.messages import BuiltInFormat
from protocol.meter import Way
from protocol.samples.tensor import SampleFormat
from protocol.topology.graph import OnLoss
from radio.bits.objective import ObjectiveName
from radio.power.downlink import RuleName
from radio.schemes.table import SCHEMES


class NetworkSection(Section):
    """The APs and the UEs."""

    aps: Count = key(40, "Access points, M.", le=MAX_APS)
    antennas: Count = key(4, "Antennas at each AP, N.", le=MAX_ANTENNAS)
    ues: Count = key(10, "Single-antenna users, K.", le=MAX_UES)
    power_w: Watts | list[Watts] = key(0.2, "Each UE's power p_k: one value, or a list of K.")
    area_m: float = key(1000.0, "Side of the square that holds the network.", gt=0, le=1e7)
    height_m: float = key(11.0, "Height of the APs above the UEs.", ge=0.1, le=1e7)
    wrap_around: bool = key(True, "Join the square's opposite edges.")
    ap_positions: Positions = key(
        None, "[x, y] in metres for each AP, or a CSV or .npy file. Unset: random.", "aps.csv"
    )
    ue_positions: Positions = key(
        None, "[x, y] in metres for each UE, or a file. Unset: random.", [[100, 200], [640, 480]]
    )
    asleep: list[Index] = key([], "The ids of APs that serve nobody, and only relay.", [3, 7])


class ChannelSection(Section):
    """Where the channels come from: the generator, or a file."""

    fading: Literal["rician", "rayleigh"] = key("rician", '"rician" or "rayleigh".')
    generator: Literal["standard", "authors", "textbook"] | Plugin = key(
        "standard", '"standard", "authors" (the paper\'s code), "textbook", or "module:function".'
    )
    los_phase: Literal["fixed", "geometric", "unknown"] = key(
        "fixed", '"fixed", "geometric" (it follows distance), or "unknown" (new in each block).'
    )
    carrier_hz: float = key(2e9, "Sets the wavelength for that, and for motion.", ge=1e6, le=1e13)
    doppler_hz: Doppler | Annotated[list[Doppler], Field(min_length=1)] | Literal["auto"] = key(
        0.0, 'Ages the channel within a block. One value, K, or "auto" from mobility.speed_mps.'
    )
    subband_hz: float = key(200e3, "For ageing: a channel use lasts 1 / this.", ge=1, le=1e12)
    calibration_error_deg: float = key(
        0.0, "Standard deviation of each AP's downlink phase, new in each block.", ge=0, le=180
    )
    angular_spread_deg: float = key(30.0, "Standard deviation of scattering.", ge=0, le=360)
    shadowing_db: float = key(8.0, "Standard deviation of shadowing.", ge=0, le=30)
    bandwidth_hz: float = key(20e6, "Sets the noise power and a block's length.", ge=1, le=1e12)
    noise_figure_db: float = key(7.0, "Added to -174 dBm/Hz.", ge=0, le=100)
    noise_power_w: float | None = key(
        None, "Replaces the thermal noise, or a file's noise_power.", 4e-13, ge=1e-40, le=1e40
    )
    file: str | None = key(
        None, "Statistics or samples in place of the generator. Sets M, N and K.", "mine.mat"
    )
    variables: dict[str, str | Parts] = key(
        {},
        "The file's names for our variables. Two are a real and an imaginary part.",
        {"R": "R_AP"},
    )
    axes: dict[str, str] = key({}, "The file's axis orders.", {"H": "sample,ue,ap,antenna"})
    units: dict[str, Unit] = key({}, "The file's units, if not linear and watts.", {"p": "dBm"})
    aps: Choice = key(None, "Which of the file's APs to use, from 0. Unset: all.", [0, "2-5"])
    ues: Choice = key(None, "Which of the file's UEs to use, from 0. Unset: all.", [5, 9])
    samples: Choice = key(
        None, 'Which to use along the last sample axis, from 0, as in [1, "8-55"].', [1, "8-55"]
    )
    subcarriers: Count | None = key(
        None, "With a path axis: the subcarriers on which the paths add up.", 64, le=100_000
    )
    subcarrier_spacing_hz: float | None = key(
        None, "The distance between those subcarriers.", 312.5e3, ge=1, le=1e12
    )
    drop_nan_samples: bool = key(False, "Leave out a file's samples that hold NaN.")

    @property
    def ages(self) -> bool:
        """Whether `doppler_hz` asks for any ageing."""
        return any(self.doppler_hz) if isinstance(self.doppler_hz, list) else bool(self.doppler_hz)


class FrameSection(Section):
    """The coherence block."""

    tau_c: Count = key(200, "Channel uses in a block.", le=100_000)
    tau_p: Count = key(1, "Pilot length, and the number of orthogonal pilots.", le=MAX_UES)
    tau_u: Index | None = key(
        None, "Uplink data uses. With tau_d unset too, a block is all one direction.", 99
    )
    tau_d: Index | None = key(None, "Downlink data uses. One left unset gets the rest.", 100)
    pilots: Literal["greedy", "round_robin"] | Plugin | list[Index] = key(
        "greedy", '"greedy", "round_robin", "module:function", or a list of K, from 0.'
    )


class ProcessingSection(Section):
    """Channel estimation and beamforming."""

    estimator: Name = key(
        "mmse", '"mmse", "gls", "approx_mmse", "custom" (a file\'s A), or "module:function".'
    )
    scheme: Name = key(
        "obe",
        ", ".join(f'"{name}"' for name in SCHEMES) + ' or "module:Class".',
    )
    fusion: Literal["auto", "sum", "lsfd", "partial_lsfd"] = key(
        "auto", '"sum", "lsfd", "partial_lsfd", or "auto": sum for obe and affine, else lsfd.'
    )
    estimator_file: str | None = key(
        None, 'Holds A for "custom", if the channel file does not.', "estimator.mat"
    )
    statistics: Literal["exact", "estimated"] = key(
        "exact", 'What the APs use and report: "exact", or "estimated" from observations.'
    )
    observations: Count = key(
        100, "Noisy observations of each link, for approx_mmse and estimates.", ge=2, le=100_000
    )
    shrinkage: float = key(0.1, "Weight of an estimated covariance's diagonal.", ge=0, le=1)
    training_draws: Count = key(1000, "Draws for moments that have no closed form.", ge=2)
    evaluation_draws: Count = key(1000, "Further draws for such a scheme's predicted SE.", ge=2)


class ClustersSection(Section):
    """Which AP serves which UE. With no key set, all serve all."""

    serving: list[list[Index]] | list[list[bool]] | None = key(
        None,
        "For each AP, the UEs that it serves, from 0, or true or false for each UE.",
        [[0, 1], [1]],
    )
    rule: Literal["dcc"] | Plugin | None = key(
        None, '"dcc" (the textbook\'s dynamic cooperation), or "module:function".', "dcc"
    )
    within_db: float | None = key(
        None, "Serve a UE by the APs within this of its strongest.", 20.0, ge=0, le=1000
    )
    aps_per_ue: Count | None = key(None, "Serve a UE by its strongest n APs.", 8)
    ues_per_ap: Count | None = key(None, "An AP serves at most its strongest n UEs.", 4)

    @property
    def is_matrix(self) -> bool:
        """Whether `serving` holds true and false, and not ids."""
        return any(isinstance(item, bool) for row in self.serving or () for item in row)

    @property
    def served_ues(self) -> list[list[int]] | None:
        """For each AP, the ids of the UEs that `serving` gives it, in either of its forms."""
        if self.serving is None:
            return None
        if self.is_matrix:
            return [[ue for ue, serves in enumerate(row) if serves] for row in self.serving]
        return [list(row) for row in self.serving]


class UplinkSection(Section):
    """The power of the UEs' data. Pilots always have network.power_w."""

    power: Name | Powers = key(
        "full", '"full", "fractional", "max_min", "sum_se", "module:function", or K watts.'
    )
    exponent: float = key(-0.5, 'For "fractional": power follows gain to this power.', ge=-1, le=1)


class DownlinkSection(Section):
    """Downlink power allocation."""

    power: RuleName | Plugin | Powers | list[Powers] = key(
        "per_ap",
        '"per_ap", "per_ue", or within a limit: "fractional", "duality", "max_min", '
        '"joint_max_min", "joint_sum_se", "joint_fair", "module:function", or watts.',
    )
    ap_power_w: Watts | None = key(None, "That limit for each AP. Unset: the mean UE power.", 0.2)
    exponent: float | None = key(
        None, 'For "fractional". Unset: 0.5, or -0.5 with one scale a UE.', 0.5, ge=-1, le=1
    )
    share_exponent: float = key(
        0.5, "With one scale a UE: the exponent of its largest share at one AP.", ge=0, le=1
    )


class TopologySection(Section):
    """Who is cabled to whom. With no key set, each AP has its own link to the CPU."""

    shape: Literal["star", "tree", "stripes"] = key(
        "star", '"star", "tree" (least cable), or "stripes" (chains).'
    )
    branches: Count = key(1, "Links into the CPU, for a tree or stripes.")
    hubs: Index = key(0, "Nodes without antennas, each adding up the APs nearest to it.")
    hub_at_cpu: bool = key(False, "One more hub, beside the CPU, joins the CPU's links into one.")
    parents: Annotated[list[Whole], Field(max_length=2 * MAX_APS)] | None = key(
        None, "In place of those: one for each AP, then each hub. -1 is the CPU.", [-1, 0, 0, 2]
    )
    cpu_position: Point | None = key(None, "[x, y] in metres. Unset: the centre.", [500, 500])
    on_loss: OnLoss = key(
        "bypass", 'A lost node\'s children move to its parent ("bypass"), or are lost ("cut").'
    )

    def nodes(self, aps: int) -> int:
        """Return the number of APs and hubs."""
        return aps + self.hubs + self.hub_at_cpu if self.parents is None else len(self.parents)


class FronthaulSection(Section):
    """The sockets between the APs and the CPU."""

    format: BuiltInFormat | Plugin = key(
        "complex64",
        '"complex64", "complex128", "bfp1" to "bfp16", "scaled1" to "scaled10", within a budget '
        '"adaptive" or "companded", or your own module:Class.',
    )
    link_budget_bps: Rate | None = key(None, "The uplink's budget on each link.", 1e9)
    total_budget_bps: Rate | None = key(None, "The uplink's budget on all links.", 16.5e9)
    downlink_format: BuiltInFormat | Plugin | None = key(
        None, 'Unset: as format, or "bfp9" if that has a budget.', "bfp9"
    )
    downlink_link_budget_bps: Rate | None = key(None, "The downlink's budget on each link.", 1e9)
    downlink_total_budget_bps: Rate | None = key(None, "The downlink's budget on all links.", 16e9)
    objective: ObjectiveName = key(
        "sum_se", 'What the bits of a budget serve: "sum_se", "fair" or "max_min".'
    )
    allocator: Plugin | None = key(
        None, 'Your own "module:function", which spends the budget.', "mine.py:allocate"
    )
    transform: Literal["none", "klt"] = key(
        "none", '"klt" whitens and rotates raw samples, and gives each row its own width.'
    )
    pilot_format: SampleFormat = key(
        "complex64", "Any fixed format, for the pilots that go with raw samples."
    )
    covariance_format: Literal["hermitian", "factor16"] = key(
        "hermitian", 'For sequential_mmse: exact "hermitian", or "factor16" in a quarter the bytes.'
    )
    transport: Literal["auto", "ipc", "tcp"] = key(
        "auto", '"ipc", loopback "tcp", or "auto": ipc where the system has it.'
    )
    bind: str | None = key(None, "The CPU's endpoint. Unset: private.", "tcp://127.0.0.1:5555")
    connect: str | None = key(
        None, "What launched APs dial, if not that: a relay, say.", "tcp://127.0.0.1:6000"
    )
    air_port: Index = key(0, "TCP port of the emulator's own socket. 0: any.", le=65535)
    cpu_port: Index = key(0, "Loopback port at which an outside CPU attaches. 0: any.", le=65535)
    extensions: dict[str, dict[str, str]] = key(
        {}, "Your own message types and fields.", {"csi_report": {"ue": "int", "h": "complex64"}}
    )


class LinkKeys(Section):
    rate_bps: float | None = key(None, "Rate in each direction. Unset: unlimited.", 25e9, ge=1)
    delay_s: float = key(0.0, "Fixed delay.", ge=0, le=1e3)
    jitter_s: float = key(0.0, "Further delay, uniform up to this.", ge=0, le=1e3)
    loss: float = key(0.0, "Probability that a block is lost.", ge=0, le=1)
    queue_blocks: Index | None = key(None, "Blocks that may wait. Unset: unlimited.", 16)


class ApLink(LinkKeys):
    """One AP's or hub's link. Keys that are left out come from [links]."""

    id: Index


class LinksSection(LinkKeys):
    """The fronthaul links, in emulated time. With no key set they are ideal."""

    deadline_s: Seconds | None = key(None, "A block that takes longer is late.", 1e-4)
    ap: list[ApLink] = key([], "Links that differ.", [{"id": 3, "delay_s": 2e-4}])

    @property
    def ideal(self) -> bool:
        """Whether there is nothing to model."""
        return not self.model_dump(exclude_defaults=True)

    def sets(self, *names: str) -> bool:
        """Return whether any link has a value for one of these keys."""
        return any(getattr(link, name, None) for link in (self, *self.ap) for name in names)


class MobilitySection(Section):
    """Moving UEs. With no key set they stand still."""

    every_blocks: Count | None = key(None, "The UEs move, and statistics change, this often.", 100)
    step_m: float = key(1.0, "How far each UE moves each time.", ge=0, le=1e6)
    speed_mps: float | None = key(
        None, "In place of step_m: their speed in emulated time.", 1.5, ge=0, le=1e4
    )
    redesign_blocks: Count | None = key(
        None, "The APs report and the CPU redesigns this often. Unset: at each move.", 500
    )


class EnergySection(Section):
    """The power that the network consumes, for consumed_w and bits_per_joule."""

    amplifier_efficiency: float = key(0.4, "Radiated over consumed power.", ge=1e-6, le=1)
    antenna_w: float = key(0.2, "For each antenna of an AP that is awake.", ge=0, le=1e6)
    link_w: float = key(0.825, "For each fronthaul link that is in use.", ge=0, le=1e6)
    traffic_w_per_gbps: float = key(0.25, "For the payload, summed over the links.", ge=0, le=1e6)


class RunSection(Section):
    """What `run` sends, and how it runs the processes."""

    blocks: Count = key(1000, "Coherence blocks in each direction.")
    direction: Literal["both", "uplink", "downlink"] = key("both", '"both", "uplink", "downlink".')
    modulation: Literal["gaussian", "qpsk", "16qam", "64qam"] = key(
        "gaussian", '"gaussian", "qpsk", "16qam" or "64qam".'
    )
    batch_blocks: Count | None = key(None, "Blocks in a message. Unset: chosen by size.", 32)
    backend: Literal["processes", "simulated"] = key(
        "processes", '"processes", or "simulated": all nodes in this process, on a virtual clock.'
    )
    schedule_seed: Index = key(0, 'With "simulated": sets how long each message and step takes.')
    start_method: Literal["auto", "forkserver", "spawn"] = key(
        "auto", '"forkserver", "spawn", or "auto": a fork server where there is one.'
    )
    min_aps: Count = key(1, "With fewer APs left, the run fails.")
    external_aps: list[Index] = key([], "APs that you start yourself.", [0, 1])
    external_cpu: bool = key(False, "The CPU is your own program.")
    heartbeat_s: float = key(
        1.0, "Wall time between the CPU's probes. Unset: more beyond 50 APs.", ge=0.01, le=3600
    )
    lost_after_s: Seconds | None = key(
        None, "Silence after which a node is lost. Unset: 5 heartbeats + 25 ms an AP.", 10.0
    )
    join_timeout_s: Seconds | None = key(
        None, "Longest wait for the next AP to join. Unset: 60, or 600 if you start nodes.", 60.0
    )
    stall_timeout_s: Seconds = key(600.0, "Longest wait for a node that is alive but stuck.")


FaultAction = Literal[
    "kill", "restart", "freeze", "thaw", "cut_off", "reconnect",
    "drop", "duplicate", "reorder", "corrupt", "delay",
]  # fmt: skip
Corruption = Literal["garbage", "truncate", "oversize", "version", "epoch", "shape", "nan"]


class Fault(Section):
    """Something that goes wrong on purpose, just before `block`. See docs/how-to/faults.md."""

    action: FaultAction
    block: Index = 0
    ap: Index | None = None
    cpu: bool = False
    for_blocks: Count | None = None
    message: Name | None = None
    direction: Way | None = None
    skip: Index = 0
    probability: Annotated[float, Field(gt=0, le=1)] | None = None
    count: Count | None = 1
    how: Corruption | None = None
    delay_s: Seconds | None = None
    wait: bool = True
    after: Name | None = None
    after_count: Count = 1

    @model_validator(mode="before")
    @classmethod
    def _without_a_limit(cls, keys: Any) -> Any:
        """With `probability`, an unset `count` becomes None, which a saved scenario keeps."""
        has_probability = isinstance(keys, dict) and keys.get("probability") is not None
        return {"count": None} | keys if has_probability else keys
