"""The arrays of one batch: those that the check makes up, and those that are then due."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cellfree.testing.conformance import steps
from cellfree.testing.conformance.epochs import NODES, SUBTREES, Epoch, Link
from cellfree.testing.conformance.harness import BLOCKS, ApHarness
from cellfree.testing.conformance.reference import Due
from cellfree.testing.formats import Format
from protocol.samples.codecs import CODECS
from protocol.samples.scaled import DISTORTIONS
from radio.arrays import ComplexArray, RealArray, adjoint
from radio.phy.frame import Direction
from radio.phy.symbols import BITS_PER_SYMBOL, constellation

Arrays = dict[str, Due]


def fields_of(arrays: Arrays) -> dict[str, Any]:
    """Return what a stand-in takes to send these arrays."""
    formats = {name: due.format for name, due in arrays.items()}
    return {name: due.values for name, due in arrays.items()} | {"formats": formats}


class BatchArrays(ABC):
    """Makes up the arrays that the AP gets in one batch, and works out those that it must send.

    `came` has what the AP has received from each child, and `on_time` the emulator's mask.
    """

    downlink_type: ClassVar[str]

    def __init__(
        self, harness: ApHarness, epoch: Epoch, direction: Direction, blocks: range
    ) -> None:
        self._harness = harness
        self._epoch = epoch
        self._direction = direction
        self._blocks = blocks
        self._air = harness.reference.air(harness.block)
        self._frame = harness.network.interface.frame
        usual = "bfp9" if harness.format == "adaptive" else harness.format
        self._downlink_format = harness.network.scenario.fronthaul.downlink_format or usual
        self.came: dict[int, dict[str, NDArray[Any]]] = {}
        self.on_time = np.ones((BLOCKS, NODES), bool)

    @abstractmethod
    def part(self, child: int) -> Arrays:
        """Make up a child's answer to a grant."""

    @abstractmethod
    def whole(self, nodes: Sequence[int]) -> Arrays:
        """Return the AP's answer to a grant, whose `nodes` are these."""

    @abstractmethod
    def downlink_fields(self) -> dict[str, Any]:
        """Return the data that the AP gets."""

    @abstractmethod
    def share(self, child: int, nodes: Sequence[int]) -> Arrays:
        """Return what a child must get of that, in a message whose `nodes` are these."""

    @abstractmethod
    def radiated(self) -> ComplexArray:
        """Return what the AP's antennas must send, (B, N, τ_d)."""

    def _data_samples(self) -> ComplexArray:
        return self._air.data_samples(self._blocks, self._epoch.csi.data_powers_w)

    def _uplink_format(self, widths: Sequence[int | None]) -> Format:
        return (
            list(filter(None, widths))
            if self._harness.format == "adaptive"
            else self._harness.format
        )


class StreamArrays(BatchArrays):
    """The arrays of a scheme whose links carry the UEs' streams."""

    downlink_type = "dl_symbols"

    def part(self, child: int) -> Arrays:
        harness = self._harness
        arrays = {}
        if self._direction == "uplink":
            # As large as the AP's own, or the absence of either could pass for rounding.
            own = self._step().own @ self._data_samples()
            sizes = np.where(own.any(axis=(0, 2)), own.std(axis=(0, 2)), 1)
            streams = sizes[:, None] * harness.gaussian(*own.shape)
            arrays["symbols"] = self._on_link(streams, self._epoch.children[child])
        if harness.scheme_name == "sequential_mmse":
            arrays["covariance"] = Due(harness.covariances(BLOCKS), "hermitian")
        return arrays

    def whole(self, nodes: Sequence[int]) -> Arrays:
        step = self._step()
        arrays = {}
        if self._direction == "uplink":
            streams = step.own @ self._data_samples()
            for child, came in self.came.items():
                rows = list(self._epoch.children[child].carried("uplink"))
                timely = came["symbols"] * self.on_time[:, child, None, None]
                streams = streams + step.routes[child][..., rows] @ timely
            arrays["symbols"] = self._on_link(streams, self._epoch.link)
        if step.covariance is not None:
            arrays["covariance"] = Due(step.covariance, "hermitian")
        return arrays

    def downlink_fields(self) -> dict[str, Any]:
        return fields_of({"symbols": self._data})

    def share(self, child: int, nodes: Sequence[int]) -> Arrays:
        rows = self._epoch.children[child].rows
        if self._harness.scheme_name in ("team_mmse", "sequential_mmse"):
            mixed = self._adjoint(self._step().routes[child])
            return {"symbols": Due(mixed[:, rows], self._downlink_format)}
        places = [self._epoch.link.rows.index(row) for row in rows]
        return {"symbols": Due(self._data.received[:, places], self._data.format, range(len(rows)))}

    def radiated(self) -> ComplexArray:
        return self._adjoint(self._step().own)

    @cached_property
    def _label_bits(self) -> int:
        scheme = self._harness.scheme_name
        has_parent = self._epoch.parent is not None
        is_mixed = scheme == "sequential_mmse" or (scheme == "team_mmse" and has_parent)
        return 0 if is_mixed else BITS_PER_SYMBOL[self._harness.network.interface.modulation]

    @cached_property
    def _data(self) -> Due:
        shape = BLOCKS, len(self._epoch.link.rows), self._frame.tau_d
        if bits := self._label_bits:
            return Due(self._harness.random.integers(2**bits, size=shape), f"uint{bits}")
        return Due(self._harness.gaussian(*shape), self._downlink_format)

    def _adjoint(self, matrix: ComplexArray) -> ComplexArray:
        data = self._data.received
        bits = self._label_bits
        streams = constellation(bits).take(data) if bits else data
        return adjoint(matrix[:, self._epoch.link.rows]) @ streams

    def _on_link(self, streams: ComplexArray, link: Link) -> Due:
        rows = link.carried("uplink")
        return Due(streams[:, list(rows)], self._uplink_format(list(rows.values())))

    def _step(self) -> steps.Step:
        harness = self._harness
        epoch = self._epoch
        arrays = self._epoch.arrays
        is_uplink = self._direction == "uplink"
        identity = np.eye(harness.network.interface.ues)
        csi = epoch.csi_for(self._direction)
        estimates = harness.reference.estimates(epoch, self._direction, self._blocks)
        if harness.scheme_name == "team_mmse":
            filter = (
                arrays["filter"] if is_uplink else arrays.get("downlink_filter", arrays["filter"])
            )
            local = steps.channel_and_noise(csi, estimates.channels)
            return steps.team_step(*local, filter, list(epoch.children))
        if harness.scheme_name == "sequential_mmse":
            children = {
                child: (
                    np.where(self.on_time[:, child, None, None], came["covariance"], identity),
                    self._distortions(child),
                )
                for child, came in self.came.items()
            }
            local = steps.channel_and_noise(csi, estimates.channels)
            return steps.sequential_step(*local, children)
        gains = np.zeros((len(identity), 1), complex)
        scales = arrays["scales"] * np.exp(1j * arrays.get("phases", 0))
        gains[epoch.ues, 0] = arrays.get("weights", 1) if is_uplink else scales
        equalizer = epoch.equalizer_for(self._direction)
        combiners = harness.network.designer.scheme.combine(csi, equalizer, estimates)
        return steps.Step((gains * combiners).conj(), dict.fromkeys(epoch.children, identity + 0j))

    def _distortions(self, child: int) -> RealArray:
        distortions = np.ones(self._harness.network.interface.ues)
        everywhere = CODECS[self._harness.format].distortion if self._direction == "uplink" else 0
        for row, width in self._epoch.children[child].carried(self._direction).items():
            distortions[row] = DISTORTIONS[width] if width else everywhere
        return distortions


class SampleArrays(BatchArrays):
    """The arrays of a scheme whose links carry the antennas' raw samples."""

    downlink_type = "dl_samples"

    def part(self, child: int) -> Arrays:
        rows = self._epoch.children[child].carried(self._direction)
        aps = [ap for ap in SUBTREES[child].nodes if ap in rows]
        columns = self._frame.tau_p
        if self._direction == "uplink":
            columns += self._frame.tau_u
        return self._arrays({ap: self._antennas(columns) for ap in aps}, ())

    def whole(self, nodes: Sequence[int]) -> Arrays:
        rows = self._epoch.link.carried(self._direction)
        me = self._harness.cpu.ap
        own = [self._air.pilot_samples(self._direction, self._blocks)]
        if self._direction == "uplink":
            own.append(self._data_samples())
        each = {me: np.concatenate(own, axis=-1)}
        for child, came in self.came.items():
            aps = [ap for ap in SUBTREES[child].nodes if ap in rows]
            joined = np.concatenate([came[name] for name in sorted(came)], axis=-1)
            each |= dict(zip(aps, np.split(joined, len(aps), axis=1), strict=True))
        return self._arrays({ap: each[ap] for ap in nodes if ap in rows}, set(rows) - {me})

    def downlink_fields(self) -> dict[str, Any]:
        nodes = list(self._data) if self._epoch.children else None
        samples = np.concatenate([due.values for due in self._data.values()], axis=1)
        return fields_of({"samples": Due(samples, self._downlink_format)}) | {"nodes": nodes}

    def share(self, child: int, nodes: Sequence[int]) -> Arrays:
        aps = self._epoch.children[child].rows
        if sorted(nodes) != aps:
            raise AssertionError(f"dl_samples for child {child} is for {list(nodes)}, not {aps}")
        samples = np.concatenate([self._data[ap].received for ap in nodes], axis=1)
        return {"samples": Due(samples, self._downlink_format, range(samples.shape[1]))}

    def radiated(self) -> ComplexArray:
        return self._data[self._harness.cpu.ap].received

    @cached_property
    def _data(self) -> dict[int, Due]:
        aps = self._epoch.link.rows
        tau_d = self._frame.tau_d
        return {ap: Due(self._antennas(tau_d), self._downlink_format) for ap in aps}

    def _antennas(self, columns: int) -> ComplexArray:
        return self._harness.gaussian(
            BLOCKS, self._harness.network.scenario.network.antennas, columns
        )

    def _arrays(self, each: Mapping[int, ComplexArray], others: Collection[int]) -> Arrays:
        """Pile up these APs' samples, of which the `others` are only passed on."""
        format = self._harness.format
        tau_p = self._frame.tau_p
        values = np.concatenate(list(each.values()), axis=1)
        owners = np.repeat(list(each), values.shape[1] // len(each)).tolist()
        passed = [row for row, ap in enumerate(owners) if ap in others]
        if not CODECS[format].assumes_gaussian:
            return {"samples": Due(values, format, passed)}
        pilots = Due(values[..., :tau_p], "complex64", passed)
        if self._direction == "downlink":
            return {"samples": pilots}
        widths = self._epoch.link.carried("uplink")
        data = Due(values[..., tau_p:], self._uplink_format([widths[ap] for ap in owners]), passed)
        return {"samples": data, "pilots": pilots}
