"""One batch through the AP under check, with the check as its parent and as its children."""

from types import SimpleNamespace
from typing import Any

from cellfree.testing.conformance.batch_arrays import Arrays, SampleArrays, StreamArrays, fields_of
from cellfree.testing.conformance.epochs import SUBTREES, Epoch
from cellfree.testing.conformance.harness import BLOCKS, ApHarness, require_fields
from cellfree.testing.conformance.reference import Due, require
from cellfree.testing.stand_in import Asker
from radio.arrays import ComplexArray
from radio.phy.frame import Direction

_REPLIES = {
    "ul_grant": "soft_estimates",
    "raw_grant": "raw_samples",
    "pilot_grant": "pilot_samples",
    "covariance_grant": "covariances",
    "dl_symbols": "dl_ack",
    "dl_samples": "dl_ack",
}


class Batch:
    """Takes one batch through the AP, in one or more rounds of a request and its answer.

    A round is `ask`, the children's `answer`, and `finish`. Each checks all but the values.
    `children` are those that the AP must ask, and `rounds` counts its answers.
    """

    def __init__(self, harness: ApHarness, epoch: Epoch, direction: Direction) -> None:
        self._harness = harness
        self._epoch = epoch
        self.fields = harness.new_batch(epoch)
        self._blocks = range(self.fields["first_block"], self.fields["first_block"] + BLOCKS)
        kind = SampleArrays if harness.forwards_samples else StreamArrays
        self.arrays = kind(harness, epoch, direction, self._blocks)
        self.above: Asker = harness.cpu if epoch.parent is None else harness.parent
        self.children = [c for c, link in epoch.children.items() if link.carried(direction)]
        self.rounds = 0
        self._comparisons: list[tuple[str, ComplexArray, Due]] = []

    def ask(self, type: str, **more: Any) -> None:
        """Send a request, which must reach each of the children."""
        harness = self._harness
        self._reply = _REPLIES[type]
        self._requests: dict[int, SimpleNamespace] = {}
        self._nodes = [harness.cpu.ap]
        self.above.send(type, **self.fields, **more)
        for child in self.children:
            node = harness.children[child]
            try:
                request = self._requests[child] = node.expect(type, timeout_s=harness.timeout_s)
                link = {"ap": child, "session": node.session, "parent": harness.cpu.ap}
                require_fields(request, **link, **self.fields)
                if more.get("ask_emulator"):
                    require_fields(request, ask_emulator=True)
            except (AssertionError, TimeoutError) as error:
                raise AssertionError(f"child {child} {error}") from None
            if self._reply == "dl_ack":
                self._note(request, self.arrays.share(child, request.nodes or [child]))

    def answer(self, *children: int) -> None:
        """Have these children answer."""
        for child in children:
            arrays = {} if self._reply == "dl_ack" else self.arrays.part(child)
            if arrays:
                self.arrays.came[child] = {name: due.received for name, due in arrays.items()}
            nodes = SUBTREES[child].nodes
            fields = fields_of(arrays) | {"nodes": nodes if len(nodes) > 1 else None}
            self._harness.children[child].answer(self._requests[child], self._reply, **fields)
            self._nodes += nodes

    def finish(self) -> None:
        """Take the AP's answer."""
        harness = self._harness
        fields = self.fields | {"parent": self._epoch.parent}
        if self._epoch.children:  # With no probe, because a relay's echo has its own rule.
            reply = self.above.expect(self._reply, timeout_s=harness.timeout_s)
            require_fields(reply, ap=harness.cpu.ap, session=harness.cpu.session, **fields)
        else:
            reply = harness.reply(self._reply, self.above, **fields)
        nodes = list(reply.nodes or [reply.ap])
        due = sorted(self._nodes)
        require(sorted(nodes) == due, f"{reply.type}.nodes is {nodes}, and must hold {due}")
        for child in self._epoch.children:
            for surplus in harness.children[child].unread():
                raise AssertionError(f"child {child} got a {surplus.type} that was not due")
        if self._reply != "dl_ack":
            self._note(reply, self.arrays.whole(nodes))
        if reply.type == "soft_estimates" and "omits_covariance" in self._epoch.arrays:
            failure = "soft_estimates has a covariance, though the equalizer has omits_covariance"
            require("covariance" not in reply.formats, failure)
        self.rounds += 1

    def run(self, type: str, **more: Any) -> None:
        """Run a round in which all children answer, the last one first."""
        self.ask(type, **more)
        self.answer(*reversed(self.children))
        self.finish()

    def prepare(self) -> None:
        """Run the round that comes before the downlink's data, if the scheme has one."""
        if self._harness.forwards_samples:
            self.run("pilot_grant")
        elif self._harness.scheme_name == "sequential_mmse":
            self.run("covariance_grant")

    def transmit(self) -> None:
        """Run the round of the downlink's data."""
        harness = self._harness
        self.run(self.arrays.downlink_type, **self.arrays.downlink_fields())
        if self._epoch.ues:
            heard = harness.cpu.heard(self.fields["batch"], timeout_s=harness.timeout_s)
            due = harness.reference.air(harness.block).at_the_ues(
                self._blocks, self.arrays.radiated()
            )
            is_unprepared = harness.forwards_samples and self.rounds == 1
            which = "with no pilot_grant" if is_unprepared else "at the UEs"
            self._comparisons.append((f"the signal {which}", heard, Due(due, "complex128")))

    def require_right_values(self) -> None:
        """Compare every array that the AP has sent with the reference."""
        for name, got, due in self._comparisons:
            due.require_values(name, got)

    def _note(self, message: SimpleNamespace, arrays: Arrays) -> None:
        whose = "" if message.ap == self._harness.cpu.ap else f"child {message.ap}'s "
        for name, due in arrays.items():
            due.require_form(message, name)
            self._comparisons.append((f"{whose}{message.type}.{name}", getattr(message, name), due))


def run_uplink(harness: ApHarness, epoch: Epoch, **more: Any) -> Batch:
    """Run an uplink batch, with these further fields in its grant."""
    batch = Batch(harness, epoch, "uplink")
    batch.run(harness.grant_type, **more)
    return batch


def run_downlink(harness: ApHarness, epoch: Epoch, *, grants_pilots: bool = True) -> Batch:
    """Run a downlink batch."""
    batch = Batch(harness, epoch, "downlink")
    if grants_pilots:
        batch.prepare()
    batch.transmit()
    return batch
