"""What the uplink's and the downlink's batch handlers have in common, at an AP or a hub."""

from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from apnode.config import NodeConfig
from protocol import messages as wire
from protocol.relay.batches import BatchHandler, Request
from protocol.relay.streams import ChildAnswers
from protocol.samples.tensor import Tensor
from radio.arrays import BoolArray, ComplexArray
from radio.combining.stage import CombiningStage
from radio.phy.frame import Direction


class Received(NamedTuple):
    """What a node's antennas receive of B blocks: pilots (B, N, τ_p), and data y (B, N, τ_u).

    A downlink batch has no such data, and a node without antennas receives nothing.
    """

    pilots: ComplexArray | None = None
    data: ComplexArray | None = None


class NodeBatchHandler(BatchHandler):
    """A node's work on one request from its parent. `uplink.py` and `downlink.py` have the kinds.

    A subclass writes its steps in `_rounds`, and leaves the arrays of its reply in `answer`. It
    may refuse the request in `_check`, before anything has been done.

    `on_time` (B, nodes) marks the blocks that the modelled links let through, unless all pass.
    """

    direction: ClassVar[Direction]
    carries: ClassVar[str] = "streams"

    def __init__(
        self, config: NodeConfig, request: wire.BatchMessage, on_time: BoolArray | None
    ) -> None:
        super().__init__(request.epoch, request.batch, request.block_range, request.ask_emulator)
        self.config = config
        self.request = request
        self.answer: dict[str, Any] = {}
        self._payloads = config.payloads
        self._baseband = config.basebands[self.direction]
        self._scheme = self._baseband.scheme
        self._parent_link = config.links.parent[self.direction]
        self._child_links = config.links.children[self.direction]
        addends = () if self._scheme.mixes(at_cpu=False) else self._child_links
        self._from_children = ChildAnswers(self._payloads, request.blocks, on_time, addends)
        self._check()

    @property
    def nodes(self) -> tuple[int, ...]:
        """The nodes that the reply speaks for: this one, and then those of its children."""
        below = (node for child in sorted(self.reached) for node in self.reached[child])
        return self.request.ap, *below

    def work_ahead(self) -> None:
        """Do the antennas' part while the children do theirs."""
        _ = self._received

    def _check(self) -> None:
        """Raise ProtocolError if the request cannot be served."""

    def _grants(self) -> list[Request]:
        """The parent's grant, passed on to each child."""
        return [(child, type(self.request), {}) for child in self._child_links]

    @cached_property
    def _received(self) -> Received:
        antennas = self.config.antennas
        if antennas is None:
            return Received()
        pilots = antennas.pilot_samples(self.direction, self.blocks)
        if self.direction == "downlink":
            return Received(pilots)
        return Received(pilots, antennas.data_samples(self.blocks))

    def _packed_covariance(self, stage: CombiningStage) -> Tensor:
        """The error covariance of each block. A node that knows nothing sends the identity."""
        ues = self._payloads.ues
        known = np.eye(ues) if stage.covariance is None else stage.covariance
        each_block = np.broadcast_to(known, (len(self.blocks), ues, ues))
        return Tensor.pack(each_block, self._payloads.covariance_format)
