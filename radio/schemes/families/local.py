"""Schemes that each AP designs alone."""

import time
from dataclasses import replace
from typing import Literal

import numpy as np

from radio.arrays import IntArray, stacked
from radio.combining.equalizer import Equalizer
from radio.design.inputs import DesignInput
from radio.design.reports import MomentsReport, StatisticsReport
from radio.design.result import Combining
from radio.phy.estimators import StatisticalCsi
from radio.prediction.moments import Draws
from radio.runtime.errors import InputError
from radio.schemes.families.network import ApReports, NetworkScheme


class LocalScheme(NetworkScheme):
    """A scheme whose APs each design and apply their own combiners, and report their moments.

    A subclass overrides `design`, `combine` or both.

    Where the combiners depend on what the CPU has yet to decide, the APs report statistics, and
    the CPU works out the moments that they would have sent. So a subclass whose `combine` reads
    `knowledge.serving` must set `report_kind = "statistics"`.
    """

    report_kind: Literal["statistics", "moments"] = "moments"
    fusions = ("lsfd", "sum", "partial_lsfd")

    def allow_for_power_control(self) -> None:
        """Have the APs report statistics, since their moments depend on the data powers."""
        self.report_kind = "statistics"

    def reports(self, csi: StatisticalCsi, training: Draws, aps: IntArray) -> ApReports:
        """Return the APs' stacked reports, of whichever kind the CPU asks for."""
        if self.report_kind == "statistics":
            return super().reports(csi, training, aps)
        return self._moments_reports(csi, training, aps)

    def own_equalizer(self, csi: StatisticalCsi) -> Equalizer | None:
        """Return what `design` makes of this AP's own links."""
        return self.design_alone(csi)

    def design_combiners(self, inputs: DesignInput) -> Combining:
        """Take the APs' moments from their reports, or work them out from their statistics."""
        report = inputs.report
        own = None
        if isinstance(report, StatisticsReport):
            csi = replace(inputs.csi, serving=inputs.serving)
            report, own, _ = self._moments_reports(csi, inputs.draws, inputs.aps)
        assert isinstance(report, MomentsReport)
        return Combining(lambda: report.norm, own=own, moments=lambda: report)

    def _moments_reports(self, csi: StatisticalCsi, training: Draws, aps: IntArray) -> ApReports:
        each_ap = []
        times = [time.perf_counter()]
        for row, ap in enumerate(aps.tolist()):
            each_ap.append(self.report("moments", csi[row], training, ap))
            times.append(time.perf_counter())
        reports, own = zip(*each_ap, strict=True)
        forms_given = {one and one.offsets is None for one in own}  # None, bilinear or affine
        if len(forms_given) > 1:
            forms = "None, Equalizer(W) or Equalizer(T, u)"
            raise InputError(f"processing.scheme: design() must give one form at all APs: {forms}.")
        slowest_s = float(np.diff(times).max())
        return ApReports(stacked(reports), stacked(own) if own[0] else None, slowest_s)
