"""What the emulator and an outside CPU tell each other. docs/how-to/own-cpu.md specifies it."""

from typing import Annotated, Any, Literal

from pydantic import Field

from protocol.codec import Decoder, Encodable
from protocol.messages import Direction, Index, Size, Text
from protocol.samples.tensor import Tensor
from protocol.topology.graph import OnLoss

# With `relay`, these are the options that a CPU can list.
BFP = "bfp"
SCALED = "scaled"
DOWNLINK_FORMAT = "downlink_format"


class Attach(Encodable):
    """CPU to emulator: where it listens for APs. Repeated until `network` comes."""

    type = "attach"

    endpoint: Text
    pid: Index = 0
    options: tuple[Text, ...] | None = None


class Network(Encodable):
    """Emulator to CPU: the network that it is to serve."""

    type = "network"

    aps: Size
    min_aps: Size
    first_epoch: Size
    block: Index
    lost_after_s: float
    welcome: dict[str, Any]
    fusion: Literal["lsfd"] | None = None
    parents: tuple[int, ...] | None = None
    on_loss: OnLoss | None = None
    listen: dict[str, Any] | None = None


class Members(Encodable):
    """CPU to emulator: the APs and hubs that have joined and are not lost, after each change."""

    type = "members"

    aps: tuple[Index, ...]


class Design(Encodable):
    """Emulator to CPU: from now on, keep an epoch designed from the statistics of this block."""

    type = "design"

    block: Index


class Epoch(Encodable):
    """CPU to emulator: every AP and hub of a new epoch has acknowledged it."""

    type = "epoch"

    epoch: Index
    aps: tuple[Index, ...]
    block: Index
    design_s: Annotated[float, Field(ge=0, le=1e9)]


class Order(Encodable):
    """Emulator to CPU: run a batch. The downlink's comes with all UEs' symbols, (B, K, τ_d)."""

    type = "order"

    batch: Index
    direction: Direction
    first_block: Index
    blocks: Size
    symbols: Tensor | None = None
    ask_emulator: bool | None = None


class Outcome(Encodable):
    """CPU to emulator: a batch is over.

    `answered` are children of the CPU. In the uplink, `fused` is the sum of their soft estimates,
    (B, K, τ_u).
    """

    type = "outcome"

    batch: Index
    epoch: Index
    answered: tuple[Index, ...]
    fused: Tensor | None = None


class Ping(Encodable):
    """Emulator to CPU: an empty message, whose sending shows whether the connection has closed."""

    type = "ping"


class Stop(Encodable):
    """Emulator to CPU: the run is over. With a `reason`, it is because this CPU cannot serve."""

    type = "stop"

    reason: Text | None = None


FROM_THE_CPU: tuple[type[Encodable], ...] = Attach, Members, Epoch, Outcome
FROM_THE_EMULATOR: tuple[type[Encodable], ...] = Network, Design, Order, Ping, Stop
decode_from_cpu = Decoder(FROM_THE_CPU, max_message_bytes=2**27).decode
