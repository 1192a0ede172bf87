"""The fronthaul's messages. docs/reference/protocol.md specifies each field."""

from typing import Annotated, ClassVar, Literal, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from protocol.codec import Decoder, Encodable
from protocol.meter import Way
from protocol.samples.codecs import CODECS
from protocol.samples.scaled import MAX_BITS
from protocol.samples.tensor import BudgetFormat, SampleFormat, Tensor

Index = Annotated[int, Field(ge=0, lt=2**53)]
Size = Annotated[int, Field(ge=1, lt=2**31)]
Text = Annotated[str, Field(max_length=1000)]
Key = Annotated[str, Field(pattern=r"^[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}$")]
Widths = tuple[Annotated[int, Field(ge=0, le=MAX_BITS)], ...]
BuiltInFormat = Literal[SampleFormat, BudgetFormat]
Direction = Literal["uplink", "downlink"]
FLOWS = {"uplink": "uplink", "downlink": "downlink", "downlink_pilots": "pilot uplink"}
"""Data with one purpose and one way, and what to call its links. Pilots travel to the CPU."""
FLOWS_OF = {"uplink": ("uplink",), "downlink": ("downlink", "downlink_pilots")}
Phase = Literal["setup", "uplink", "downlink", "liveness"]
ReportKind = Literal["statistics", "moments"]
RefusalReason = Literal["not_joined", "unknown_ap", "id_taken", "wrong_version"]
AIR_TIMEOUT_S = 60
"""An AP's longest wait for the emulator, unless `welcome` gives another."""
FIRST_SESSIONS = 2**52
"""An AP's first session is below this, which leaves room to count on."""
FIRST_REPLAY = 2**52
"""A batch from this number on repeats an earlier one, for the modelled links. It is no load."""
MOST_PARAMETER_BYTES = 2**15


class Message(Encodable):
    """Every message names its AP, and the session that the AP opened with `hello`."""

    phase: ClassVar[Phase] = "setup"

    ap: Index
    session: Index

    @property
    def link_parent(self) -> int | None:
        """The node at the upper end of the link that it crosses, unless that is the CPU."""
        parent: int | None = self.__dict__.get("parent")
        return parent


class Hello(Message):
    """AP to CPU: asks to join. Repeated until it is answered."""

    type = "hello"

    pid: Index = 0
    options: tuple[Text, ...] | None = None


class Welcome(Message):
    """CPU to AP: admits it, and describes the air interface."""

    type = "welcome"

    antennas: Size
    tau_c: Size
    tau_p: Size
    tau_u: Index
    tau_d: Index
    split: bool
    pilots: Annotated[tuple[Index, ...], Field(min_length=1)]
    powers_w: tuple[Annotated[float, Field(gt=0)], ...]
    modulation: Literal["gaussian", "qpsk", "16qam", "64qam"]
    format: Literal[BuiltInFormat, "custom"]
    scheme: Text
    heartbeat_s: Annotated[float, Field(ge=0.01, le=3600)]
    air: Text
    air_timeout_s: Annotated[float, Field(gt=0)] | None = None
    downlink_format: Literal[BuiltInFormat, "custom"] | None = None
    unknown_phase: bool | None = None
    codec: Text | None = None
    downlink_codec: Text | None = None
    codec_parameters: Annotated[str, Field(max_length=MOST_PARAMETER_BYTES)] | None = None
    transform: Literal["klt"] | None = None
    pilot_format: SampleFormat | None = None
    covariance_format: Literal["factor16"] | None = None


class Refuse(Message):
    """CPU to AP: it is not a member. Only `not_joined` is cured by a new `hello`."""

    type = "refuse"
    phase = "liveness"

    reason: RefusalReason
    detail: Text


class Listen(Message):
    """CPU to a node with links to others: asks it to open a socket for its parent."""

    type = "listen"

    capture: Literal["headers", "payloads"] | None = None
    external_aps: tuple[Index, ...] | None = None


class Listening(Message):
    """Node to CPU: where a parent can dial it and, with CURVE, its public key."""

    type = "listening"

    endpoint: Text
    key: Key | None = None


class ReportRequest(Message):
    """CPU to AP: asks for what the AP knows of its links as of `block`."""

    type = "report_request"

    block: Index
    kind: ReportKind


class Statistics(Message):
    """AP to CPU: ḡ (K, N), R (K, N, N) and the estimator's A (K, N, N)."""

    type = "statistics"

    block: Index
    mean: Tensor
    covariance: Tensor
    estimator: Tensor


class MomentsReport(Message):
    """AP to CPU: β (K,), and its own combiners' mean (K, K), variance (K, K) and norm (K,)."""

    type = "moments"

    block: Index
    gains: Tensor
    mean: Tensor
    variance: Tensor
    norm: Tensor


class Child(TypedDict):
    """How to reach a child, and the `rows` and widths of its own `equalizer`."""

    ap: Index
    session: Index
    endpoint: Text
    key: NotRequired[Key]
    rows: tuple[Index, ...]
    widths: NotRequired[Widths]
    downlink_widths: NotRequired[Widths]


class EqualizerUpdate(Message):
    """CPU to AP: opens an epoch, with the S UEs to serve, their η and, if any, W or (T, u).

    `rows` are the UEs, or for raw samples the APs, on the link to the parent.
    """

    type = "equalizer"

    epoch: Index
    ues: tuple[Index, ...]
    scales: Tensor
    matrices: Tensor | None = None
    offsets: Tensor | None = None
    rows: tuple[Index, ...] | None = None
    widths: Widths | None = None
    weights: Tensor | None = None
    filter: Tensor | None = None
    downlink_filter: Tensor | None = None
    parent_id: Index | None = None
    parent_key: Key | None = None
    children: tuple[Child, ...] | None = None
    data_powers_w: Tensor | None = None
    phases: Tensor | None = None
    downlink_matrices: Tensor | None = None
    downlink_offsets: Tensor | None = None
    virtual_powers_w: Tensor | None = None
    virtual_noise: Annotated[float, Field(gt=0)] | None = None
    downlink_widths: Widths | None = None
    transform: Tensor | None = None
    omits_covariance: bool | None = None


class EqualizerAck(Message):
    """AP to CPU: the epoch is installed."""

    type = "equalizer_ack"

    epoch: Index


class Prune(Message):
    """CPU to a relay: these children are lost, so no batch of the epoch is to wait for them."""

    type = "prune"
    phase = "liveness"

    epoch: Index
    lost: tuple[Index, ...]


class Unreachable(Message):
    """Relay to CPU: a child has never answered on its link."""

    type = "unreachable"
    phase = "liveness"

    epoch: Index
    child: Index


class BatchMessage(Message):
    """A message about consecutive blocks. No two batches of a run have the same `batch`."""

    epoch: Index
    batch: Index
    first_block: Index
    blocks: Size
    parent: Index | None = None
    nodes: tuple[Index, ...] | None = None
    ask_emulator: bool | None = None

    @property
    def speaks_for(self) -> tuple[int, ...]:
        """The nodes whose parts it holds."""
        return (self.ap,) if self.nodes is None else self.nodes

    @property
    def block_range(self) -> range:
        return range(self.first_block, self.first_block + self.blocks)


class UplinkGrant(BatchMessage):
    """CPU to AP: credit for one `soft_estimates`."""

    type = "ul_grant"
    phase = "uplink"


class SoftEstimates(BatchMessage):
    """AP to CPU: v_kᴴ y for each served UE, (B, S, τ_u)."""

    type = "soft_estimates"
    phase = "uplink"

    symbols: Tensor
    covariance: Tensor | None = None


class RawGrant(BatchMessage):
    """CPU to AP: credit for one `raw_samples`."""

    type = "raw_grant"
    phase = "uplink"


class RawSamples(BatchMessage):
    """AP to CPU: an uplink batch as received, pilots then data, (B, N, τ_p + τ_u)."""

    type = "raw_samples"
    phase = "uplink"

    samples: Tensor
    pilots: Tensor | None = None


class PilotGrant(BatchMessage):
    """CPU to AP: credit for one `pilot_samples`."""

    type = "pilot_grant"
    phase = "downlink"


class PilotSamples(BatchMessage):
    """AP to CPU: the pilots of a downlink batch as received, (B, N, τ_p)."""

    type = "pilot_samples"
    phase = "downlink"

    samples: Tensor


class CovarianceGrant(BatchMessage):
    """CPU to AP: credit for one `covariances`."""

    type = "covariance_grant"
    phase = "downlink"


class Covariances(BatchMessage):
    """AP to CPU: the error covariance Q of each block of a downlink batch, (B, K, K)."""

    type = "covariances"
    phase = "downlink"

    covariance: Tensor


class DownlinkSymbols(BatchMessage):
    """CPU to AP: the served UEs' symbols, or their QAM labels, (B, S, τ_d)."""

    type = "dl_symbols"
    phase = "downlink"

    symbols: Tensor


class DownlinkSamples(BatchMessage):
    """CPU to AP: precoded antenna samples, (B, N, τ_d)."""

    type = "dl_samples"
    phase = "downlink"

    samples: Tensor


class DownlinkAck(BatchMessage):
    """AP to CPU: the batch is on the air."""

    type = "dl_ack"
    phase = "downlink"


class Heartbeat(Message):
    """Both ways. The AP echoes each probe in turn, and sends probe 0 to say that it is alive."""

    type = "heartbeat"
    phase = "liveness"

    probe: Index
    parent: Index | None = None


class Shutdown(Message):
    """CPU to AP: the run is over."""

    type = "shutdown"
    phase = "liveness"


class Goodbye(Message):
    """AP to CPU: it leaves, unasked or in answer to `shutdown`."""

    type = "goodbye"
    phase = "liveness"

    reason: Text | None = None


MESSAGE_TYPES: dict[str, type[Message]] = {
    kind.type: kind
    for kind in (*Message.__subclasses__(), *BatchMessage.__subclasses__())
    if kind is not BatchMessage
}
decode = Decoder(MESSAGE_TYPES.values()).decode
_FROM_THE_AP = (
    Hello, Statistics, MomentsReport, EqualizerAck, SoftEstimates,
    RawSamples, PilotSamples, DownlinkAck, Goodbye, Listening, Unreachable, Covariances,
)  # fmt: skip


def way_of(message_type: str) -> Way:
    """Return the direction in which a type travels. A heartbeat travels in both."""
    return "ap_to_cpu" if MESSAGE_TYPES[message_type] in _FROM_THE_AP else "cpu_to_ap"


def flow_of(message_type: str) -> str:
    """Return the flow whose load a type adds to, or else its phase. The invalid is upkeep."""
    kind = MESSAGE_TYPES.get(message_type, Heartbeat)
    goes_ahead = kind in (PilotGrant, PilotSamples, CovarianceGrant, Covariances)
    return "downlink_pilots" if goes_ahead else kind.phase


def is_data(message_type: str) -> bool:
    """Return whether a type goes from link to link. All others pass between a node and the CPU."""
    return issubclass(MESSAGE_TYPES.get(message_type, Heartbeat), BatchMessage)


def default_downlink_format(format: str) -> str:
    """Return the format of downlink samples, unless `welcome` names another."""
    codec = CODECS.get(format)  # A saved result may name any.
    return (codec and codec.in_the_downlink) or format


def downlink_format(sample_format: str, bits_per_symbol: int) -> str:
    """Return the format of `dl_symbols`: QAM travels as bits, which the AP maps."""
    return f"uint{bits_per_symbol}" if bits_per_symbol else sample_format
