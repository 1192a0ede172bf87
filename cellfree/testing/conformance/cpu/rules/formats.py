"""The rules for a CPU that lists `bfp`, `scaled` or `downlink_format`."""

import struct
from functools import partial
from types import SimpleNamespace

import numpy as np

from cellfree.testing.conformance.cpu.harness import PlayedAp
from cellfree.testing.conformance.cpu.rules.batches import (
    downlink,
    granted,
    require_dropped,
    uplink_values,
)
from cellfree.testing.conformance.cpu.rules.designing import matrices, moments_of
from cellfree.testing.conformance.cpu.rules.joining import welcome
from cellfree.testing.conformance.cpu.steps import APS, CpuSteps
from cellfree.testing.conformance.reference import ROUNDING, require, require_array, require_close
from cellfree.testing.conformance.registry import Rule, register
from cellfree.testing.stand_in import BATCH_FIELDS
from protocol.outside_cpu import BFP, DOWNLINK_FORMAT, SCALED
from radio.arrays import ComplexArray
from radio.bits.fusion import Streams, quantised_weights
from radio.network.tree import Tree

RULES: list[Rule[CpuSteps]] = []
_rule = partial(register, RULES)
_SUMMED = {"fronthaul.format": "scaled3", "processing.fusion": "sum"}
WEIGHTED = {"fronthaul.format": "scaled2"}


def _both_directions(harness: CpuSteps) -> None:
    uplink_values(harness)
    downlink(harness)


@_rule(
    "unpacks and packs block floating point",
    uplink_values,
    downlink,
    options=(BFP,),
    keys={"fronthaul.format": "bfp9"},
)
def bfp(harness: CpuSteps) -> None:
    _both_directions(harness)


@_rule(
    "does so at 2 bits too, where no level is zero",
    bfp,
    options=(BFP,),
    keys={"fronthaul.format": "bfp2"},
)
def coarse_bfp(harness: CpuSteps) -> None:
    _both_directions(harness)


@_rule(
    "packs the downlink in its own format",
    uplink_values,
    downlink,
    options=(DOWNLINK_FORMAT,),
    keys={"fronthaul.downlink_format": "complex128"},
)
def downlink_format(harness: CpuSteps) -> None:
    _both_directions(harness)


@_rule("unpacks and packs scaled rows", uplink_values, downlink, options=(SCALED,), keys=_SUMMED)
def scaled(harness: CpuSteps) -> None:
    _both_directions(harness)


@_rule("drops a row whose scale is negative or not finite", scaled, options=(SCALED,), keys=_SUMMED)
def bad_scale(harness: CpuSteps) -> None:
    def send_bad(node: PlayedAp, grant: SimpleNamespace, bad: ComplexArray) -> None:
        fields = {name: getattr(grant, name) for name in BATCH_FIELDS}
        header, data = node.frames("soft_estimates", symbols=bad, **fields)
        for scale in -1, np.nan, np.inf:
            node.send_frames([header, struct.pack("<f", scale) + data[4:]])

    require_dropped(harness, send_bad)


@_rule("refuses an AP that lacks the option scaled", welcome, options=(SCALED,), keys=_SUMMED)
def unscaled_ap(harness: CpuSteps) -> None:
    node = harness.newcomer(0)
    node.send("hello")
    harness.expect(node, "refuse", reason="unknown_ap")


@_rule("weights the soft estimates for lsfd", scaled, matrices, options=(SCALED,), keys=WEIGHTED)
def weights(harness: CpuSteps) -> None:
    require_best_weights(harness)


def require_best_weights(harness: CpuSteps) -> None:
    """Fail the rule unless each UE's weights are the best for the CPU's W, but for a factor."""
    got = _weights_in_effect(harness)
    network = harness.network
    streams = Streams.of(moments_of(harness), network.interface.data_powers_w)
    tree = Tree.of(harness.parents)
    distortions = np.full((len(tree), got.shape[1]), network.payloads.codec("uplink").distortion)
    best = quantised_weights(streams, np.ones(got.shape, bool), tree, distortions)
    for ue, (theirs, due) in enumerate(zip(got.T, best.T, strict=True)):
        factor = np.vdot(theirs, due) / (np.vdot(theirs, theirs) or 1)
        require_close(f"the vector of UE {ue}'s weights", factor * theirs, due, ROUNDING)


def _weights_in_effect(harness: CpuSteps) -> ComplexArray:
    """Return (M, K): what each AP was told to apply, times what the CPU applies to its branch."""
    grants = granted(harness)
    sent = harness.answer(grants, *grants)
    fused = harness.fused(grants[0], sent)
    ues = fused.shape[1]
    at_the_cpu = np.empty((len(sent), ues), complex)
    for ue in range(ues):
        terms = np.array([symbols[:, ue].ravel() for symbols in sent.values()]).T
        factors = np.linalg.lstsq(terms, fused[:, ue].ravel())[0]
        name = f"as a weighted sum of the answers, outcome.fused[:, {ue}]"
        require_close(name, fused[:, ue].ravel(), terms @ factors, ROUNDING)
        at_the_cpu[:, ue] = factors.conj()

    weights = np.empty((len(APS), ues), complex)
    for child, applied in zip(sent, at_the_cpu, strict=True):
        branch = harness.subtree(child)
        for ap in set(branch).intersection(APS):
            update = harness.equalizers[ap]
            weights[ap] = applied
            if update.weights is not None:
                require(branch != [ap], f"AP {ap} got weights, which the CPU is to apply for it")
                require_array(update, "weights", "complex128", (ues,))
                weights[ap] *= update.weights
    return weights
