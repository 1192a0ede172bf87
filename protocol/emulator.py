"""The emulator's own traffic between the nodes and the emulator. None of it is fronthaul load."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from protocol.codec import Decoder, Encodable
from protocol.messages import Direction, Index, Size
from protocol.meter import BlockLengths, MeterRow, Way
from protocol.samples.tensor import Tensor
from protocol.transport.sockets import Limits

EMULATOR_LIMITS = Limits(frame_bytes=2**31, queue_messages=0)
NO_LIMIT = 0
"""The `count` of a fault that never ends."""
IdleFaults = tuple[tuple[str, str | None], ...]
"""The `name` of each fault that has hit no message yet."""
Positions = tuple[tuple[float, ...], ...] | None
"""Each AP's or UE's [x, y] in metres, if they are known and needed."""


class FromAp(Encodable):
    ap: Index


# The radio of an AP that is not ours. docs/reference/protocol.md specifies these five.


class KnowledgeRequest(FromAp):
    type = "knowledge_request"

    block: Index


class KnowledgeReply(Encodable):
    type = "knowledge"

    block: Index
    mean: Tensor
    covariance: Tensor
    estimator: Tensor


class AirRequest(FromAp):
    type = "air_request"

    direction: Direction
    first_block: Index
    blocks: Size
    data_powers_w: Tensor | None = None


class AirSamples(Encodable):
    type = "air_samples"

    first_block: Index
    pilots: Tensor
    data: Tensor | None = None


class Transmission(FromAp):
    type = "transmission"

    batch: Index
    samples: Tensor


# The links below a relay. docs/reference/protocol.md specifies the first three.


class LinkRequest(FromAp):
    type = "link_request"

    batch: Index
    children: tuple[Index, ...]


class LinkState(Encodable):
    """`on_time` is as in `RunBatch`. `faults` are the fields of `WireFault`s for these children."""

    type = "link_state"

    batch: Index
    on_time: Tensor | None = None
    faults: tuple[dict[str, Any], ...] | None = None


class LinkTraffic(FromAp):
    type = "link_traffic"

    batch: Index
    rows: tuple[MeterRow, ...]
    idle_faults: IdleFaults | None = None
    lengths: tuple[BlockLengths, ...] | None = None


class ParentLinkRequest(FromAp):
    """Asks about the link to a parent that is an external AP."""

    type = "parent_link_request"

    parent: Index


class ParentLinkState(Encodable):
    """Whether the child is to tap the link, and if so the fields of the `WireFault`s for it."""

    type = "parent_link_state"

    is_yours: bool
    faults: tuple[dict[str, Any], ...] = ()


class ParentLinkTraffic(FromAp):
    """A child's meter of that link. It goes ahead of the last answer to the batches `answered`."""

    type = "parent_link_traffic"

    answered: tuple[Index, ...]
    rows: tuple[MeterRow, ...]
    idle_faults: IdleFaults
    lengths: tuple[BlockLengths, ...] | None = None


class Captured(FromAp):
    """For the CPU's capture: time, direction, the frames kept, all sizes, wire bytes and note."""

    type = "captured"

    record: tuple[float, Way, tuple[bytes, ...], tuple[Size | Literal[0], ...], Index, str]


# Our own APs draw their own air from their share of the scenario.


class ShareRequest(FromAp):
    """Release 0.2.0 sets neither flag. It lacks some faults, and taps no link to a parent."""

    type = "share_request"

    block: Index
    has_all_faults: bool = False
    can_age: bool = False


class Share(Encodable):
    """One AP's true links, which hold from `first_block` until just before `stop_block`."""

    type = "share"

    step: Index
    first_block: Index
    stop_block: Index
    learning: dict[str, Any]
    training_draws: Size
    mean: Tensor
    covariance: Tensor
    samples: Tensor | None = None
    estimator: Tensor | None = None
    board: tuple[str, bytes, Index] | None = None
    """The shared buffer of the uplink's symbols, as a `SymbolBufferAddress`."""
    doppler_hz: Tensor | None = None
    """This and the next two are the fields of an `Ageing`, if the channel ages."""
    los_shift_hz: Tensor | None = None
    use_s: float | None = None


class Heard(FromAp):
    """The UEs hear `gains` (B, K, R) times `streams` (B, R, τ_d), where R = min(N, K).

    `power_w` (B,) is the mean power at the AP's antennas in each block.
    """

    type = "heard"

    batch: Index
    gains: Tensor
    streams: Tensor
    power_w: Tensor | None = None


class ApDrops(FromAp):
    type = "ap_drops"

    drops: tuple[tuple[str, Index, str], ...]


class CodecFailed(Encodable):
    """A user's codec has failed at a node, which may be the CPU. The emulator ends the run."""

    type = "codec_failed"

    error: str


# The CPU process and the emulator.


class CpuReady(Encodable):
    """`token` shows that this is the process which the emulator has just started."""

    type = "cpu_ready"

    token: str
    endpoint: str
    pid: int


class ProxyReady(Encodable):
    """An outside CPU can attach at `cpu_endpoint`. `CpuReady` follows when one has."""

    type = "wiretap_ready"

    token: str
    endpoint: str
    cpu_endpoint: str


class CpuGone(Encodable):
    """The outside CPU's connection has closed."""

    type = "cpu_gone"


class CpuStatus(Encodable):
    """Sent on every heartbeat, when there is news, and in answer to `Sync`."""

    type = "cpu_status"

    events: tuple[dict[str, Any], ...] = ()
    drops: tuple[tuple[str, int, str, int | None, str | None], ...] = ()
    meter: tuple[MeterRow, ...] = ()
    idle_faults: IdleFaults = ()
    waiting_for: str = ""
    synced: int = 0


class Silences(Encodable):
    """Which APs that the emulator watches are silent. It is sent whenever that changes."""

    type = "silences"

    quiet: tuple[int, ...] = ()
    overdue: tuple[int, ...] = ()


class GiveUp(Encodable):
    """The emulator's verdict on an overdue AP."""

    type = "give_up"

    ap: Index


class BatchDone(Encodable):
    type = "batch_done"

    batch: Index
    epoch: Index
    answered: tuple[int, ...]
    missing: tuple[int, ...] = ()
    relays: tuple[int, ...] = ()
    """A node for each `link_traffic` that it has sent."""
    meter: tuple[MeterRow, ...] = ()
    fused: Tensor | None = None
    lengths: tuple[BlockLengths, ...] | None = None


class UseStatistics(Encodable):
    """`ue_positions` are those at that block, for a user's rule at the CPU."""

    type = "use_statistics"

    block: Index
    ue_positions: Positions = None


class Reconfigure(Encodable):
    """An update, after which the CPU designs as `UseStatistics` would have it.

    `settings` is JSON, with the fields of `CpuSettings` that have changed.
    """

    type = "reconfigure"

    settings: str
    renews_sessions: bool
    block: Index
    ue_positions: Positions = None


class RunBatch(Encodable):
    """`on_time` (B, all nodes) marks what came from the APs by the deadline. `keep_pilots` says
    that uplink and downlink have the same coherence blocks, in the same batches.
    """

    type = "run_batch"

    batch: Index
    direction: Direction
    first_block: Index
    blocks: Size
    on_time: Tensor | None = None
    keep_pilots: bool = False
    ask_emulator: bool | None = None

    @property
    def block_range(self) -> range:
        return range(self.first_block, self.first_block + self.blocks)


class WireFault(Encodable):
    """A fault for the end of a link, with the keys of a scenario's fault.

    The action `lift` ends all faults there, and releases what they hold. The draws for
    `probability` follow from the scenario's `seed` and the fault's `number` in the run.
    """

    type = "wire_fault"

    action: str
    ap: int | None = None
    message: str | None = None
    count: int = 1
    how: str | None = None
    delay_s: float | None = None
    direction: Way | None = None
    skip: int = 0
    probability: float | None = None
    seed: int = 0
    number: int = 0

    @property
    def name(self) -> tuple[str, str | None]:
        """Its action, and the type or else the direction of the messages that it hits."""
        return self.action, self.message or self.direction


class Sync(Encodable):
    """Asks for the counters. With `stop`, the CPU first sends the APs away, and then exits."""

    type = "sync"

    number: Index
    stop: bool = False


def unpacked_mask(mask: Tensor | None) -> NDArray[np.bool_] | None:
    """Return the booleans of an `on_time`."""
    return None if mask is None else mask.unpack("uint1", mask.shape).astype(bool)


def _decoder(*types: type[Encodable]) -> Decoder[Encodable]:
    return Decoder(types, max_header_bytes=2**27, max_message_bytes=2**33)


TYPES_FROM_AN_AP = {kind.type for kind in FromAp.__subclasses__()}
decode_at_emulator = _decoder(
    *FromAp.__subclasses__(),
    CpuReady,
    ProxyReady,
    CpuGone,
    CpuStatus,
    Silences,
    BatchDone,
    CodecFailed,
).decode
decode_at_node = _decoder(
    Share,
    LinkState,
    ParentLinkState,
    UseStatistics,
    Reconfigure,
    RunBatch,
    WireFault,
    Sync,
    GiveUp,
    Captured,
).decode
