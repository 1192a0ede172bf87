"""The test harness around an AP under check, and the steps from which the rules are built."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from cellfree.testing.conformance.epochs import (
    LEAF,
    PARENT,
    SUBTREES,
    Epoch,
    Link,
    downlink_widths,
    uplink_widths,
)
from cellfree.testing.conformance.reference import Reference, require
from cellfree.testing.scripted_cpu import ScriptedCpu
from cellfree.testing.scripted_links import ScriptedChild, ScriptedParent
from cellfree.testing.stand_in import BATCH_FIELDS, Asker, Recorder, describe
from deploy.analysis.network import Network
from deploy.errors import InputError
from deploy.processes.program import Program
from protocol.samples.codecs import CODECS
from radio.arrays import ComplexArray, adjoint
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import StatisticalCsi

BLOCKS = 6
_LEAST_START_S = 10


def require_fields(message: SimpleNamespace, **fields: Any) -> None:
    """Fail the rule unless a message has these values."""
    wrong = {n: getattr(message, n) for n in fields if getattr(message, n) != fields[n]}
    due, got = (describe(message.type, {n: each[n] for n in wrong}) for each in (fields, wrong))
    require(not wrong, f"expected {due}, and got {got}")


class CountingCpu(ScriptedCpu):
    """A scripted CPU that also counts the AP's signs of life and its messages to the emulator."""

    def __init__(self, network: Network, recorder: Recorder | None) -> None:
        super().__init__(network.scenario, network.aps - 1)
        self._recorder = recorder
        self.signs_of_life = 0

    @property
    def radio_endpoint(self) -> str:
        return self._air.router.endpoint

    @property
    def radio_messages(self) -> int:
        return self._air.messages

    def _passes_over(self, message: SimpleNamespace) -> bool:
        is_a_sign = super()._passes_over(message)
        if is_a_sign:
            self.signs_of_life += 1
        return is_a_sign


class ApHarness:
    """Drives one start of the AP under check, by playing its CPU, its parent and its children.

    Each step first brings the AP into the state that the step needs.
    """

    def __init__(
        self, network: Network, cpu: CountingCpu, program: Program, timeout_s: float
    ) -> None:
        self.network = network
        self.cpu = cpu
        self.program = program
        self.timeout_s = timeout_s
        self.reference = Reference(network, cpu.ap)
        self.fronthaul = fronthaul = network.scenario.fronthaul
        usual = "bfp9" if CODECS[fronthaul.format].has_widths else fronthaul.format
        self.formats = {"uplink": fronthaul.format, "downlink": fronthaul.downlink_format or usual}
        self.has_transform = fronthaul.transform == "klt"
        self.scheme_name = network.scenario.processing.scheme
        self.mixes = self.scheme_name in ("team_mmse", "sequential_mmse")
        scheme = network.designer.scheme
        self.forwards_samples = scheme.carries == "samples"
        self.report_kind = scheme.report_kind
        self.grant_type = "raw_grant" if self.forwards_samples else "ul_grant"
        self.block = 0
        self.random = np.random.default_rng(network.scenario.seed)
        self._batches = itertools.count(100)
        self._has_spoken = False
        self.forget_session()

    def forget_session(self) -> None:
        """Start again from `welcome`, and from epoch 1."""
        self._is_welcome = False
        self._reported_block: int | None = None
        self._epochs = itertools.count(1)
        self._parent: ScriptedParent | None = None

    def await_hello(self) -> None:
        """Wait for the program to start."""
        if not self._has_spoken:
            timeout_s = max(self.timeout_s, _LEAST_START_S)
            hello = self.cpu.expect("hello", timeout_s=timeout_s, ap=self.cpu.ap)
            self.options: tuple[str, ...] = hello.options or ()
            self._has_spoken = True

    def listed_options(self) -> tuple[str, ...]:
        self.await_hello()
        return self.options

    def join(self, **changes: Any) -> None:
        """Admit the AP, with these fields of `welcome` changed."""
        self.await_hello()
        if not self._is_welcome:
            self.cpu.welcome(**changes)
            self._is_welcome = True

    def replies(self) -> list[SimpleNamespace]:
        """Return the answers to all that has been sent."""
        return self.cpu.replies(timeout_s=self.timeout_s)

    def reply(self, type: str, on: Asker | None = None, **fields: Any) -> SimpleNamespace:
        """Return the one answer that is due on a link, which must have this type and values."""
        replies = (on or self.cpu).replies(timeout_s=self.timeout_s)
        came = ", ".join(reply.type for reply in replies[:5]) or "nothing"
        require(came == type, f"expected {type} before the next probe's echo, and got {came}")
        require_fields(replies[0], ap=self.cpu.ap, session=self.cpu.session, **fields)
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

    def listen(self) -> str:
        """Return the endpoint at which the AP waits for a parent."""
        self.join()
        self.cpu.send("listen")
        return str(self.reply("listening").endpoint)

    @property
    def parent(self) -> ScriptedParent:
        """The AP's parent, in the epochs in which that is not the CPU."""
        if self._parent is None:
            try:
                self._parent = self.cpu.play_parent(PARENT, self.listen())
            except InputError as error:
                raise AssertionError(f"listening.endpoint: {error}") from None
        return self._parent

    @cached_property
    def children(self) -> dict[int, ScriptedChild]:
        return {child: self.cpu.play_child(child) for child in SUBTREES}

    def new_epoch(self, *, ues: list[int] | None = None, affine: bool = False) -> Epoch:
        """Make up an epoch. Its matrices are random, so that no mistake hides in a symmetry."""
        if self._reported_block is None:
            self.report()
        csi = self.reference.csi(self._reported_block or 0)
        count = len(csi.data_powers_w)
        ues = list(range(count)) if ues is None else ues
        scheme = self.network.designer.scheme
        equalizer = for_downlink = None
        arrays = {}
        reals = self._powers(len(ues))
        powers_w = reals.get("data_powers_w", csi.data_powers_w)
        csi = replace(csi, data_powers_w=powers_w, serving=np.isin(range(count), ues))
        if scheme.sends_equalizer:
            equalizer = self._equalizer(csi, affine)
            arrays = dict(vars(equalizer[np.array(ues, int)]))
            if self.network.designer.aps_get_own_precoders:
                for_downlink = self._equalizer(csi, affine)
                served = vars(for_downlink[np.array(ues, int)])
                arrays |= {f"downlink_{name}": values for name, values in served.items()}
        elif self.scheme_name == "team_mmse":
            arrays = {"filter": self._filter(2), "downlink_filter": self._filter(2)}
        else:
            equalizer = scheme.own_equalizer(csi)
        arrays = {"scales": self.random.uniform(0.5, 2, len(ues)), **reals, **arrays}
        own_samples = [self.cpu.ap] if ues else []
        if self.has_transform and ues:
            antennas = self.network.scenario.network.antennas
            arrays["transform"] = self.gaussian(antennas, antennas)
        number = next(self._epochs)
        link = self._link(own_samples if self.forwards_samples else ues, number)
        return Epoch(number, ues, csi, equalizer, arrays, link, downlink_equalizer=for_downlink)

    def _equalizer(self, csi: StatisticalCsi, affine: bool) -> Equalizer:
        count, antennas = csi.statistics.mean.shape
        # Offsets as large as the other term, or their absence could pass for rounding.
        size = np.sqrt(csi.statistics.gains)[:, None]
        offsets = size * self.gaussian(count, antennas) if affine else None
        return Equalizer(self.gaussian(count, antennas, antennas), offsets)

    def _powers(self, served: int) -> dict[str, Any]:
        """Make up what power control adds to an epoch, if the scenario has it."""
        designer = self.network.designer
        most_w = self.network.interface.data_powers_w
        arrays: dict[str, Any] = {}
        if designer.settings.uplink.controls:
            arrays["data_powers_w"] = most_w * self.random.uniform(0.05, 1, len(most_w))
        if designer.precoders_have_phases:
            arrays["phases"] = self.random.uniform(-np.pi, np.pi, served)
        if designer.aps_get_own_precoders and not designer.scheme.sends_equalizer:
            arrays["virtual_powers_w"] = most_w * self.random.uniform(0.05, 3, len(most_w))
            # As much as the AP receives, or the noise of 1 could pass for rounding.
            received = self.reference.csi(self.block).statistics.gains @ most_w
            arrays["virtual_noise"] = float(2 + received)
        return arrays

    def relaying_epoch(
        self, parent: int | None, children: Mapping[int, list[int]], ues: list[int] | None = None
    ) -> Epoch:
        """Make up an epoch with this parent, and children whose subtrees serve these UEs."""
        _ = self.parent  # A node that has links to others is always asked to listen first.
        epoch = self.new_epoch(ues=ues)
        if self.forwards_samples:
            children = {c: sorted(SUBTREES[c].aps) if rows else [] for c, rows in children.items()}
        link = self._link(sorted(set(epoch.link.rows).union(*children.values())), epoch.number)
        below = {c: self._link(rows, epoch.number, c) for c, rows in children.items()}
        arrays = dict(epoch.arrays)
        if self.scheme_name == "team_mmse":
            arrays["filter"] = self._filter(3 if children else 2)
            if parent is not None:
                del arrays["downlink_filter"]
        elif self.network.designer.scheme.fusions and not self.forwards_samples:
            arrays["weights"] = self.gaussian(len(epoch.ues))
        return replace(epoch, arrays=arrays, link=link, parent=parent, children=below)

    def _link(self, rows: list[int], epoch: int, child: int | None = None) -> Link:
        """Make up the widths of the link to a child, or else of the AP's own."""
        has_childs_streams = child is not None and not self.forwards_samples
        up = down = None
        if CODECS[self.formats["uplink"]].has_widths:
            each = self.network.scenario.network.antennas if self.has_transform else 1
            up = uplink_widths(rows, each, packed_anew=has_childs_streams)
        if CODECS[self.formats["downlink"]].has_widths:
            down = downlink_widths(rows, epoch, packed_anew=has_childs_streams and self.mixes)
            if has_childs_streams and child == LEAF:
                down[0] = 0  # A row that the AP gets, and must keep from this child.
        return Link(rows, up, down)

    def _filter(self, matrices: int) -> ComplexArray:
        ues = self.network.interface.ues
        return np.concatenate([self.covariances(1), self.gaussian(matrices - 1, ues, ues)])

    def equalizer_fields(self, epoch: Epoch) -> dict[str, Any]:
        """Return the `equalizer` message that opens an epoch."""
        fields = {"epoch": epoch.number, "ues": epoch.ues, **epoch.arrays}
        fields |= {"widths": epoch.link.widths, "downlink_widths": epoch.link.downlink_widths}
        fields["parent_id"] = epoch.parent
        if epoch.children:
            entries = [self.children[c].entry(**vars(link)) for c, link in epoch.children.items()]
            fields |= {"rows": epoch.link.rows, "children": entries}
        return fields

    def install(self, epoch: Epoch | None = None) -> Epoch:
        """Have the AP enter an epoch, by default a new one."""
        epoch = epoch or self.new_epoch()
        self.cpu.send("equalizer", **self.equalizer_fields(epoch))
        self.reply("equalizer_ack", epoch=epoch.number)
        return epoch

    def require_dropped(self, epoch: Epoch, what: str, **changes: Any) -> None:
        """Fail the rule unless the AP drops an epoch's `equalizer` with these changes."""
        self.cpu.send("equalizer", **(self.equalizer_fields(epoch) | changes))
        self.require_silence(f"an equalizer {what}")

    def new_batch(self, epoch: Epoch) -> dict[str, Any]:
        """Return the fields of a batch that the AP has not seen."""
        values = epoch.number, next(self._batches), self.block + 2, BLOCKS
        return dict(zip(BATCH_FIELDS, values, strict=True))

    def gaussian(self, *shape: int) -> ComplexArray:
        return self.random.normal(size=shape) + 1j * self.random.normal(size=shape)

    def covariances(self, count: int) -> ComplexArray:
        """Make up K × K error covariances, which lie between 0 and I."""
        ues = self.network.interface.ues
        roots = self.gaussian(count, ues, ues)
        return np.linalg.inv(np.eye(ues) + roots @ adjoint(roots) / ues).astype(complex)
