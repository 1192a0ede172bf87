"""One start of the AP under check, and the steps from which the rules are built."""

import itertools
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from cellfree.testing.conformance.reference import Epoch, Reference, as_received, require_samples
from cellfree.testing.program import Program
from cellfree.testing.scripted_cpu import ScriptedCpu
from cellfree.testing.stand_in import BATCH_FIELDS, describe
from deploy.analysis.network import Network
from protocol.messages import SHARED_PILOTS, downlink_format
from radio.arrays import ComplexArray
from radio.equalizer import Equalizer
from radio.symbols import BITS_PER_SYMBOL, constellation

BLOCKS = 6
_LEAST_START_S = 10


def require(condition: object, failure: str) -> None:
    """Fail the rule unless this holds. Unlike `assert`, it survives `python -O`."""
    if not condition:
        raise AssertionError(failure)


def require_array(message: SimpleNamespace, name: str, format: str, shape: tuple[int, ...]) -> None:
    """Fail the rule unless an array has this format and shape."""
    got = message.formats[name], getattr(message, name).shape
    require(
        got == (format, shape),
        f"{message.type}.{name} is {got[0]} {got[1]}, and must be {format} {shape}",
    )


class CountingCpu(ScriptedCpu):
    """Also tells what a scripted CPU does by itself."""

    signs_of_life = 0

    @property
    def radio_endpoint(self) -> str:
        return self._air.router.endpoint

    @property
    def radio_messages(self) -> int:
        return self._air.messages

    def _passes_over(self, message: SimpleNamespace) -> bool:
        is_a_sign = super()._passes_over(message)
        self.signs_of_life += is_a_sign
        return is_a_sign


class Bench:
    """Each step first brings the AP into the state that the step needs."""

    def __init__(
        self, network: Network, cpu: CountingCpu, program: Program, timeout_s: float
    ) -> None:
        self.network, self.cpu, self.program, self.timeout_s = network, cpu, program, timeout_s
        self.reference = Reference(network, cpu.ap)
        self.format = network.scenario.fronthaul.format
        scheme = network.designer.scheme
        self.forwards_samples = scheme.carries == "samples"
        self.report_kind = scheme.report_kind
        self.gets_matrices = scheme.report_kind == "statistics" and not self.forwards_samples
        self.grant_type = "raw_grant" if self.forwards_samples else "ul_grant"
        self.block = 0
        self._random = np.random.default_rng(network.scenario.seed)
        self._batches = itertools.count(100)
        self._has_spoken = False
        self.forget_session()

    def forget_session(self) -> None:
        """Start again from `welcome`, and from epoch 1."""
        self._is_welcome = False
        self._reported_block: int | None = None
        self._epochs = itertools.count(1)

    def await_hello(self) -> None:
        """Wait for the program to start."""
        if not self._has_spoken:
            timeout_s = max(self.timeout_s, _LEAST_START_S)
            self.options = self.cpu.expect("hello", timeout_s=timeout_s, ap=self.cpu.ap).options
            self._has_spoken = True

    def join(self, **changes: Any) -> None:
        """Admit the AP, with these fields of `welcome` changed."""
        self.await_hello()
        if not self._is_welcome:
            self.cpu.welcome(**changes)
            self._is_welcome = True

    def replies(self) -> list[SimpleNamespace]:
        """Return the answers to all that has been sent."""
        return self.cpu.replies(timeout_s=self.timeout_s)

    def reply(self, type: str, **fields: Any) -> SimpleNamespace:
        """Return the one answer that is due, which must have this type and these values."""
        replies = self.replies()
        fields = {"ap": self.cpu.ap, "session": self.cpu.session} | fields
        came = ", ".join(reply.type for reply in replies[:5]) or "nothing"
        require(came == type, f"expected {type} before the next probe's echo, and got {came}")
        wrong = {n: getattr(replies[0], n) for n in fields if getattr(replies[0], n) != fields[n]}
        right = {name: fields[name] for name in wrong}
        require(not wrong, f"expected {describe(type, right)}, and got {describe(type, wrong)}")
        return replies[0]

    def require_silence(self, what: str) -> None:
        """Fail the rule if the AP has answered, or does not live through, what was just sent."""
        try:
            replies = self.replies()
        except (AssertionError, TimeoutError) as error:
            raise AssertionError(f"after {what}, {error}") from None
        if replies:
            raise AssertionError(f"it answered {what} with {replies[0].type}")

    def request_report(self) -> None:
        """Ask for a report as of `block`."""
        self.join()
        self.cpu.send("report_request", block=self.block, kind=self.report_kind)
        self._reported_block = self.block

    def report(self) -> SimpleNamespace:
        """Return the AP's report as of `block`."""
        self.request_report()
        return self.reply(self.report_kind, block=self.block)

    def new_epoch(self, *, ues: list[int] | None = None, affine: bool = False) -> Epoch:
        """Make up an epoch. Its matrices are random, so that no mistake hides in a symmetry."""
        if self._reported_block is None:
            self.report()
        knowledge = self.reference.knowledge(self._reported_block or 0)
        count, antennas = knowledge.statistics.mean.shape
        ues = list(range(count)) if ues is None else ues
        equalizer = None
        if self.gets_matrices:
            # Offsets as large as the other term, or their absence could pass for rounding.
            size = np.sqrt(knowledge.statistics.gains)[:, None]
            offsets = size * self._gaussian(count, antennas) if affine else None
            equalizer = Equalizer(self._gaussian(count, antennas, antennas), offsets)
        elif not self.forwards_samples:
            equalizer = self.network.designer.scheme.design_alone(knowledge)
        scales = self._random.uniform(0.5, 2, len(ues))
        return Epoch(next(self._epochs), ues, scales, knowledge, equalizer)

    def equalizer_fields(self, epoch: Epoch) -> dict[str, Any]:
        """Return the `equalizer` message that opens an epoch."""
        fields = {"epoch": epoch.number, "ues": epoch.ues, "scales": epoch.scales}
        if self.gets_matrices and epoch.equalizer is not None:
            served = epoch.equalizer[np.array(epoch.ues, int)]
            fields |= {"matrices": served.matrices, "offsets": served.offsets}
        return fields

    def install(self, epoch: Epoch | None = None) -> Epoch:
        """Have the AP enter an epoch, by default a new one."""
        epoch = epoch or self.new_epoch()
        self.cpu.send("equalizer", **self.equalizer_fields(epoch))
        self.reply("equalizer_ack", epoch=epoch.number)
        return epoch

    def new_batch(self, epoch: Epoch) -> dict[str, Any]:
        """Return the fields of a batch that the AP has not seen."""
        values = epoch.number, next(self._batches), self.block + 2, BLOCKS
        return dict(zip(BATCH_FIELDS, values, strict=True))

    def uplink(self, epoch: Epoch, **more: Any) -> tuple[str, ComplexArray, ComplexArray]:
        """Run an uplink batch. Return the name of its array, what came, and what was due."""
        batch = self.new_batch(epoch)
        blocks, air = _blocks(batch), self.reference.air(self.block)
        self.cpu.send(self.grant_type, **batch, **more)
        if self.forwards_samples:
            reply, name = self.reply("raw_samples", **batch), "samples"
            parts = air.pilot_samples("uplink", blocks), air.data_samples(blocks)
            wanted = np.concatenate(parts, axis=-1)
        else:
            reply, name = self.reply("soft_estimates", **batch), "symbols"
            combiners = self.reference.combiners(epoch, "uplink", blocks)
            wanted = combiners.conj() @ air.data_samples(blocks)
        require_array(reply, name, self.format, wanted.shape)
        return f"{reply.type}.{name}", getattr(reply, name), wanted

    def require_right_uplink(self, epoch: Epoch) -> None:
        """Run an uplink batch, and check its values."""
        require_samples(*self.uplink(epoch), self.format)

    def downlink_request(self, epoch: Epoch) -> tuple[str, dict[str, Any], ComplexArray]:
        """Return a downlink message's type and fields, and the antenna samples that it means."""
        batch, interface = self.new_batch(epoch), self.network.interface
        if self.forwards_samples:
            antennas = self.network.scenario.network.antennas
            samples = self._gaussian(BLOCKS, antennas, interface.frame.tau_d)
            return "dl_samples", batch | {"samples": samples}, as_received(samples, self.format)
        bits = BITS_PER_SYMBOL[interface.modulation]
        shape = (BLOCKS, len(epoch.ues), interface.frame.tau_d)
        sent = self._random.integers(2**bits, size=shape) if bits else self._gaussian(*shape)
        data = as_received(sent, downlink_format(self.format, bits))
        combiners = self.reference.combiners(epoch, "downlink", _blocks(batch))
        precoders = (combiners * epoch.scales[:, None]).swapaxes(1, 2)
        samples = precoders @ (constellation(bits).take(data) if bits else data)
        return "dl_symbols", batch | {"symbols": sent}, samples

    def downlink(
        self, epoch: Epoch, grants_pilots: bool = True
    ) -> tuple[ComplexArray, ComplexArray]:
        """Run a downlink batch. Return what the UEs heard, and what they should have."""
        type, fields, samples = self.downlink_request(epoch)
        batch = {name: fields[name] for name in BATCH_FIELDS}
        blocks, air = _blocks(batch), self.reference.air(self.block)
        if self.forwards_samples and grants_pilots:
            self.cpu.send("pilot_grant", **batch)
            reply = self.reply("pilot_samples", **batch)
            pilots = air.pilot_samples("downlink", blocks)
            require_array(reply, "samples", self.format, pilots.shape)
            require_samples("pilot_samples.samples", reply.samples, pilots, self.format)
        self.cpu.send(type, **fields)
        self.reply("dl_ack", **batch)
        heard = self.cpu.heard(batch["batch"], timeout_s=self.timeout_s)
        return heard, air.at_the_ues(blocks, samples)

    def require_right_downlink(self, epoch: Epoch) -> None:
        """Run a downlink batch, and check its values."""
        require_samples("the signal at the UEs", *self.downlink(epoch), "complex128")
        if self.forwards_samples and SHARED_PILOTS in (self.options or ()):
            got, wanted = self.downlink(epoch, False)
            require_samples("the signal with no pilot_grant", got, wanted, "complex128")

    def _gaussian(self, *shape: int) -> ComplexArray:
        return self._random.normal(size=shape) + 1j * self._random.normal(size=shape)


def _blocks(batch: Mapping[str, Any]) -> range:
    return range(batch["first_block"], batch["first_block"] + batch["blocks"])
