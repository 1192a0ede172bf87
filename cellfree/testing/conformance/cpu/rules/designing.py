"""The rules for a CPU's first epoch: its equalizers, their values, and its announcement."""

from functools import partial

import numpy as np

from cellfree.testing.conformance.cpu.rules.joining import members
from cellfree.testing.conformance.cpu.steps import (
    FIRST_EPOCH,
    CpuSteps,
)
from cellfree.testing.conformance.reference import ROUNDING, require, require_array, require_close
from cellfree.testing.conformance.registry import Rule, register
from radio.arrays import ComplexArray, RealArray, power
from radio.combining.equalizer import Equalizer
from radio.prediction.moments import Moments, closed_form_moments
from radio.schemes.obe import optimal_bilinear

RULES: list[Rule[CpuSteps]] = []
_rule = partial(register, RULES)


@_rule("answers design with an equalizer for each member, from first_epoch on", members)
def equalizer(harness: CpuSteps) -> None:
    harness.join()
    harness.design()
    harness.expect_equalizers()
    size = harness.network.scenario.network
    for update in harness.equalizers.values():
        require(update.epoch >= FIRST_EPOCH, f"equalizer.epoch is below first_epoch, {FIRST_EPOCH}")
        require(update.ues == tuple(range(size.ues)), f"equalizer.ues is {update.ues}, not all K")
        require_array(update, "scales", "float64", (size.ues,))
        require_array(update, "matrices", "complex128", (size.ues, size.antennas, size.antennas))


@_rule("announces the epoch to the emulator", equalizer)
def epoch(harness: CpuSteps) -> None:
    harness.serve()


def moments_of(harness: CpuSteps, matrices: ComplexArray | None = None) -> Moments:
    """Return the moments of the equalizers W in `matrices`, by default the CPU's."""
    aps = harness.epoch_aps
    csi = harness.csi(aps)
    if matrices is None:
        matrices = np.array([harness.equalizers[ap].matrices for ap in aps])
    return closed_form_moments(csi, Equalizer(matrices), csi.statistics)


def _uplink_sinr(moments: Moments, powers_w: RealArray) -> RealArray:
    coherent = power(moments.mean.sum(axis=0)) * powers_w
    rest = (moments.variance @ powers_w + moments.norm).sum(axis=0)
    noise = coherent.sum(axis=1) - coherent.diagonal() + rest
    return np.asarray(coherent.diagonal() / noise.clip(np.finfo(float).tiny))


def require_optimal(harness: CpuSteps) -> None:
    """Fail the rule unless the CPU's equalizers give every UE the uplink SINR of the OBE."""
    csi = harness.csi(harness.epoch_aps)
    best = optimal_bilinear(csi, np.ones(csi.statistics.gains.shape, bool)).matrices
    got, due = (_uplink_sinr(moments_of(harness, W), csi.data_powers_w) for W in (None, best))
    ue = int(np.argmin(got / due))
    failure = f"its W give UE {ue} an uplink SINR of {got[ue]:.4g}, and the OBE's is {due[ue]:.4g}"
    require(got[ue] >= due[ue] * (1 - ROUNDING), failure)


@_rule("its matrices reach the SINR of the OBE", epoch)
def matrices(harness: CpuSteps) -> None:
    harness.serve()
    require_optimal(harness)


@_rule("its scales give each precoder its share of the power", epoch)
def scales(harness: CpuSteps) -> None:
    harness.serve()
    csi = harness.csi()
    norms = moments_of(harness).norm
    for ap, gains in enumerate(csi.statistics.gains):
        due = np.sqrt(csi.data_powers_w * gains / gains.sum())
        got = harness.equalizers[ap].scales * np.sqrt(norms[ap])
        require_close(f"at AP {ap}, each precoder's amplitude", got / due, due / due, ROUNDING)
