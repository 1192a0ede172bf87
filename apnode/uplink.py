"""An uplink batch at an AP or a hub, in the order in which things happen.

The parent's grant starts a handler, and the session sends the handler's `answer` back when its
`_rounds` are over. On a star an AP has no children, so it runs straight through.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from apnode.batch_handler import NodeBatchHandler
from protocol import messages as wire
from protocol.payloads import StreamAllocation
from protocol.relay import samples
from protocol.relay.batches import Request
from protocol.relay.rows import Rows
from protocol.samples.tensor import Tensor
from radio.phy.frame import Direction


class SoftEstimatesUp(NodeBatchHandler):
    """Answers a `ul_grant`: the node combines its own samples, and adds its children's streams."""

    direction = "uplink"
    reply = wire.SoftEstimates

    def _rounds(self) -> Iterator[list[Request]]:
        # 1. Pass the grant on, and wait for any children. `accept` takes in their answers.
        yield self._grants()

        # 2. Receive the pilots and the data y at the antennas.
        pilots, data = self._received

        # 3. Estimate the channels ĝ from the pilots, and apply this AP's own W: v = W ĝ.
        local = self._baseband.form_combiners(pilots)

        # 4. Form each UE's soft estimate vᴴ y, and add what the children have sent.
        children = self._from_children
        stage = self._baseband.combining_stage(local, children.covariances)
        soft = stage.combine(self._parent_link.rows, data, children.streams, children.silence)

        # 5. Pack them in the fronthaul's format, for the parent.
        self.answer["symbols"] = Tensor.pack(soft, self._payloads.uplink, self._parent_link.widths)
        if self._scheme.sends_covariance and not self.config.update.omits_covariance:
            self.answer["covariance"] = self._packed_covariance(stage)

    def accept(self, message: wire.BatchMessage) -> None:
        """Keep a child's soft estimates."""
        link = self._child_links[message.ap]
        self._from_children.add(message, link, has_covariance=self._scheme.sends_covariance)


class RawSamplesUp(NodeBatchHandler):
    """Answers a `raw_grant`, for a centralized scheme: the node forwards samples uncombined."""

    carries = "samples"
    direction: ClassVar[Direction] = "uplink"
    reply: type[wire.BatchMessage] = wire.RawSamples

    def _rounds(self) -> Iterator[list[Request]]:
        # 1. Pass the grant on, and wait for any children. `accept` keeps their packed samples.
        self._childrens_arrays: dict[int, dict[str, Rows]] = {}
        yield self._grants()

        # 2. Receive and pack this AP's own samples.
        own = self._own_arrays

        # 3. Put the children's rows after them. In a built-in format, their bytes stay as they are.
        below = [arrays for _, arrays in sorted(self._childrens_arrays.items())]
        for name in own:
            self.answer[name] = Rows.join([part[name] for part in (own, *below)])

    def accept(self, message: wire.BatchMessage) -> None:
        """Check a child's samples by unpacking them, and keep them packed."""
        link = self._child_links[message.ap]
        self._childrens_arrays[message.ap] = samples.received_rows(self._payloads, message, link)

    def work_ahead(self) -> None:
        """Pack the antennas' samples while the children do theirs."""
        _ = self._own_arrays

    @cached_property
    def _own_arrays(self) -> dict[str, Rows]:
        """A node that sends no samples of its own has arrays with no rows."""
        payloads = self._payloads
        own = self._parent_link.only([self.request.ap])
        if own.rows and self.config.antennas is not None:
            pilots, data = self._received
            if data is not None and self.config.transform is not None:
                data = self.config.transform @ data
            parts = [part for part in (pilots, data) if part is not None]
            values = np.concatenate(parts, axis=-1, dtype=payloads.dtype)
        else:
            own = StreamAllocation((), own.widths and ())
            values = np.zeros((len(self.blocks), 0, payloads.tau_p + payloads.tau_u), complex)
        return samples.rows_to_send(payloads, self.reply, values, own)
