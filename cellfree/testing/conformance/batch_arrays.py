"""The arrays of one batch: those that the check makes up, and those that are then due."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cellfree.testing.conformance import steps
from cellfree.testing.conformance.epochs import NODES, SUBTREES, Epoch, Link
from cellfree.testing.conformance.harness import BLOCKS, ApHarness
from cellfree.testing.conformance.reference import Due
from protocol.samples import companded, scaled
from protocol.samples.codecs import CODECS
from radio.arrays import ComplexArray, RealArray, adjoint
from radio.phy.frame import Direction
from radio.phy.symbols import BITS_PER_SYMBOL, constellation

Arrays = dict[str, Due]
_DISTORTIONS = {"adaptive": scaled.DISTORTIONS, "companded": companded.DISTORTIONS}


def fields_of(arrays: Arrays) -> dict[str, Any]:
    """Return what a stand-in takes to send these arrays."""
    formats = {name: due.widths or due.format for name, due in arrays.items()}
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
            arrays["covariance"] = self._covariance(harness.covariances(BLOCKS))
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
        is_omitted = self._direction == "uplink" and "omits_covariance" in self._epoch.arrays
        if step.covariance is not None and not is_omitted:
            arrays["covariance"] = self._covariance(step.covariance)
        return arrays

    def downlink_fields(self) -> dict[str, Any]:
        return fields_of({"symbols": self._data})

    def share(self, child: int, nodes: Sequence[int]) -> Arrays:
        link = self._epoch.children[child]
        if self._harness.mixes:
            due = self._on_link(self._adjoint(self._step().routes[child]), link)
            return {"symbols": replace(due, unit_gain=bool(due.widths))}
        places = [self._downlink_rows.index(row) for row in link.carried("downlink")]
        widths = [self._data.widths[place] for place in places] if self._data.widths else []
        values = self._data.received[:, places]
        return {"symbols": Due(values, self._data.format, range(len(places)), widths)}

    def radiated(self) -> ComplexArray:
        return self._adjoint(self._step().own)

    @cached_property
    def _downlink_rows(self) -> list[int]:
        return list(self._epoch.link.carried("downlink"))

    @cached_property
    def _label_bits(self) -> int:
        scheme = self._harness.scheme_name
        has_parent = self._epoch.parent is not None
        is_mixed = scheme == "sequential_mmse" or (scheme == "team_mmse" and has_parent)
        return 0 if is_mixed else BITS_PER_SYMBOL[self._harness.network.interface.modulation]

    @cached_property
    def _data(self) -> Due:
        shape = BLOCKS, len(self._downlink_rows), self._frame.tau_d
        if bits := self._label_bits:
            return Due(self._harness.random.integers(2**bits, size=shape), f"uint{bits}")
        return self._rounded(self._harness.gaussian(*shape), self._epoch.link)

    def _adjoint(self, matrix: ComplexArray) -> ComplexArray:
        data = self._data.received
        bits = self._label_bits
        streams = constellation(bits).take(data) if bits else data
        return adjoint(matrix[:, self._downlink_rows]) @ streams

    def _on_link(self, streams: ComplexArray, link: Link) -> Due:
        """Return a link's rows of the streams of all UEs."""
        return self._rounded(streams[:, list(link.carried(self._direction))], link)

    def _rounded(self, rows: ComplexArray, link: Link) -> Due:
        widths = [width for own in link.carried(self._direction).values() for width in own]
        return Due(rows, self._harness.formats[self._direction], widths=widths)

    def _covariance(self, values: ComplexArray) -> Due:
        return Due(values, self._harness.fronthaul.covariance_format)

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
        format = self._harness.formats["uplink"]
        for row, widths in self._epoch.children[child].carried(self._direction).items():
            if self._direction == "downlink":
                distortions[row] = 0
            elif widths:
                distortions[row] = _DISTORTIONS[format][widths[0]]
            else:
                distortions[row] = CODECS[format].distortion
        return distortions


class SampleArrays(BatchArrays):
    """The arrays of a scheme whose links carry the antennas' raw samples."""

    downlink_type = "dl_samples"

    def part(self, child: int) -> Arrays:
        rows = self._epoch.children[child].carried(self._direction)
        return _piled(self._of_the_others[ap] for ap in SUBTREES[child].nodes if ap in rows)

    def whole(self, nodes: Sequence[int]) -> Arrays:
        rows = self._epoch.link.carried(self._direction)
        return _piled(self._due_for(ap) for ap in nodes if ap in rows)

    def downlink_fields(self) -> dict[str, Any]:
        nodes = list(self._data) if self._epoch.children else None
        return fields_of({"samples": Due.piled(list(self._data.values()))}) | {"nodes": nodes}

    def share(self, child: int, nodes: Sequence[int]) -> Arrays:
        aps = list(self._epoch.children[child].carried("downlink"))
        if sorted(nodes) != aps:
            raise AssertionError(f"dl_samples for child {child} is for {list(nodes)}, not {aps}")
        return {"samples": Due.piled([self._data[ap].passed_on() for ap in nodes])}

    def radiated(self) -> ComplexArray:
        return self._data[self._harness.cpu.ap].received

    @cached_property
    def _data(self) -> dict[int, Due]:
        format = self._harness.formats["downlink"]
        return {
            ap: Due(self._made_up(self._frame.tau_d), format, widths=width * self._antennas)
            for ap, width in self._epoch.link.carried("downlink").items()
        }

    @cached_property
    def _of_the_others(self) -> dict[int, Arrays]:
        """What each AP below sends toward the CPU."""
        frame = self._frame
        return {
            ap: self._sent_by(ap, self._made_up(frame.tau_p), self._made_up(frame.tau_u))
            for ap in self._epoch.link.carried(self._direction)
            if ap != self._harness.cpu.ap
        }

    @property
    def _antennas(self) -> int:
        return self._harness.network.scenario.network.antennas

    def _made_up(self, columns: int) -> ComplexArray:
        return self._harness.gaussian(BLOCKS, self._antennas, columns)

    def _due_for(self, ap: int) -> Arrays:
        """Return one AP's part of the answer: the AP's own samples, or what it has passed on."""
        if ap != self._harness.cpu.ap:
            return {name: due.passed_on() for name, due in self._of_the_others[ap].items()}
        data = self._data_samples()
        if self._harness.has_transform:
            data = np.einsum("ij,bjt->bit", self._epoch.arrays["transform"], data)
        return self._sent_by(ap, self._air.pilot_samples(self._direction, self._blocks), data)

    def _sent_by(self, ap: int, pilots: ComplexArray, data: ComplexArray) -> Arrays:
        """Return the arrays in which an AP sends its pilots and, in the uplink, its data."""
        harness = self._harness
        format = harness.formats["uplink"]
        is_uplink = self._direction == "uplink"
        if (pilot_format := harness.fronthaul.pilot_format) != "complex64":
            apart = Due(pilots.reshape(BLOCKS, 1, -1), pilot_format, unit_gain=True)
        elif harness.has_transform or CODECS[format].assumes_gaussian:
            apart = Due(pilots, "complex64")
        else:
            parts = [pilots, data] if is_uplink else [pilots]
            return {"samples": Due(np.concatenate(parts, axis=-1), format)}
        if not is_uplink:
            return {"samples": apart}
        widths = self._epoch.link.carried("uplink")[ap]
        if not harness.has_transform:
            widths = widths * self._antennas
        rows = data[:, np.flatnonzero(widths)] if widths else data
        return {"samples": Due(rows, format, widths=list(filter(None, widths))), "pilots": apart}


def _piled(each_ap: Iterable[Arrays]) -> Arrays:
    parts = list(each_ap)
    return {name: Due.piled([part[name] for part in parts]) for name in parts[0]}
