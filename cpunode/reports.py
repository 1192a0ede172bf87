"""The APs' reports: checking one, and designing from a set of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.samples.tensor import Tensor
from radio.arrays import RealArray
from radio.covariance import CovarianceError, repair_covariance
from radio.estimators import Knowledge, stack_knowledge
from radio.moments import Moments, stack_moments
from radio.pilots import PilotPlan
from radio.pipeline import Design, Designer
from radio.statistics import LinkStatistics


@dataclass(frozen=True)
class Report:
    """What one AP said of its links as of `block`."""

    block: int
    gains: RealArray
    content: Knowledge | Moments

    @property
    def peak(self) -> float:
        """The largest magnitude in the report, by which to find the cause of an overflow."""
        content = self.content
        arrays = [content.estimator] if isinstance(content, Knowledge) else vars(content).values()
        return max(float(np.abs(values).max()) for values in (self.gains, *arrays))


def read_report(
    message: wire.Statistics | wire.MomentsReport, pilots: PilotPlan, antennas: int
) -> Report:
    """Unpack a report, or raise ProtocolError if no design could be made from it."""
    ues = len(pilots.assignment)
    if isinstance(message, wire.MomentsReport):
        gains = message.gains.unpack("float64", (ues,))
        moments = Moments(
            message.mean.unpack("complex128", (ues, ues)),
            message.variance.unpack("float64", (ues, ues)),
            message.norm.unpack("float64", (ues,)),
        )
        if min(gains.min(), moments.variance.min(), moments.norm.min()) < 0:
            raise ProtocolError("bad_value", "moments: a gain, variance or norm is negative")
        return Report(message.block, gains, moments)
    mean = message.mean.unpack("complex128", (ues, antennas))
    estimator = message.estimator.unpack("complex128", (ues, antennas, antennas))
    covariance = message.covariance.unpack("hermitian", (ues, antennas, antennas))
    try:
        repair_covariance(covariance[None])
    except CovarianceError as error:
        raise ProtocolError("bad_value", f"statistics: a covariance {error}") from None
    statistics = LinkStatistics(mean, covariance)
    return Report(message.block, statistics.gains, Knowledge(statistics, estimator, pilots))


def design_from(designer: Designer, reports: dict[int, Report]) -> Design:
    """Design for the APs that made these reports, which are all of one kind."""
    aps = np.array(sorted(reports))
    contents = [reports[ap].content for ap in aps]
    knowledge = [content for content in contents if isinstance(content, Knowledge)]
    if knowledge:
        return designer.from_statistics(aps, stack_knowledge(knowledge))
    moments = stack_moments([content for content in contents if isinstance(content, Moments)])
    return designer.from_moments(aps, np.stack([reports[ap].gains for ap in aps]), moments)


def equalizer_fields(design: Design, row: int) -> dict[str, Any]:
    """Return the fields of one AP's `equalizer` message: its served UEs' share of the design."""
    ues = np.flatnonzero(design.serving[row])
    fields = {
        "ues": tuple(ues.tolist()),
        "scales": Tensor.pack(design.precoder_scales[row, ues], "float64"),
    }
    if design.equalizer is not None:
        fields["matrices"] = Tensor.pack(design.equalizer.matrices[row, ues], "complex128")
        if design.equalizer.offsets is not None:
            fields["offsets"] = Tensor.pack(design.equalizer.offsets[row, ues], "complex128")
    return fields
