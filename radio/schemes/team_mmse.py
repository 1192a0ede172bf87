"""Team MMSE on any tree, after Miretti, Björnson and Gesbert (IEEE Trans. Wireless Commun., 2022).

Each node refines what its children send with its own antennas, knowing only the mean of their
error covariances. Its filter is [P, M] or [P, M, L]: it takes L times the children's sum as ŝ⁻,
whose error covariance is P, and sends M ŝ, so that its parent only adds.
"""

from dataclasses import dataclass, replace

import numpy as np

from radio.arrays import ComplexArray, IntArray, RealArray, adjoint
from radio.bits.allocation import allocate_streams, merit
from radio.bits.budget import Budget
from radio.bits.fusion import Streams
from radio.combining import refinement
from radio.combining.stage import CombiningStage, LocalCombiners, Route, StageConfig
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Design
from radio.network.tree import ROOT
from radio.phy.frame import Direction
from radio.schemes.families.cascade import CascadeScheme
from radio.schemes.families.network import Scales
from radio.schemes.families.training import Estimate, Training, local_widths, streams_of


def mixings(covariances: ComplexArray, distortions: RealArray) -> ComplexArray:
    """Return the M_c (C, K, K) for which Σ_c M_c ŝ_c has the least error, over links with these ρ.

    Row k is that of P (Q_c + ε I)⁻¹, with ε = ρ / (1 - ρ) for that row, and
    P = (I + Σ_c (I - Q_c) (Q_c + ε I)⁻¹)⁻¹ over the siblings that send it.
    """
    identity = np.eye(distortions.shape[1])
    parts = []
    _, firsts, kinds = np.unique(distortions, return_index=True, return_inverse=True, axis=1)
    known = np.tile(identity + 0j, (len(firsts), 1, 1))  # UEs with the same links share their P.
    for rho in np.unique(distortions[distortions < 1]):
        senders = np.flatnonzero((distortions == rho).any(axis=1))
        rows = distortions[senders] == rho
        own = covariances[senders]
        inverses = np.linalg.inv(own + rho / (1 - rho) * identity)
        known += np.tensordot(rows[:, firsts].T, (identity - own) @ inverses, 1)
        parts.append((senders, rows, inverses))
    priors = np.linalg.inv(known)[kinds.ravel(), np.arange(len(identity))]
    result = np.zeros(covariances.shape, complex)
    for senders, rows, inverses in parts:
        result[senders] += rows[..., None] * (priors @ inverses)
    return result


def _sweep(training: Training, distortions: RealArray) -> tuple[list[ComplexArray], RealArray]:
    """Design from the leaves up, for links with these ρ. Return the filters, and E‖v_k‖²."""
    tree = training.inputs.tree
    ues = training.inputs.interface.ues
    identity = np.eye(ues, dtype=complex)
    filters = [np.array([identity, 0 * identity]) for _ in range(len(tree))]
    estimates: dict[int, Estimate] = {}
    white = 0 * identity
    for row in (*tree.upward, ROOT):
        children = [child for child in tree.children[row] if (distortions[child] < 1).any()]
        if not children:
            estimates[row] = training.of_one(row) if row != ROOT else Estimate(*[identity] * 3)
            continue
        covariances, corrections, whites = map(np.array, zip(*map(estimates.pop, children)))  # noqa: B905
        mixing = mixings(covariances, losses := distortions[children])
        applied = mixing @ corrections
        for child, matrix in zip(children, applied, strict=True):
            filters[child][1] = matrix
        white = (applied @ whites @ adjoint(applied)).sum(axis=0)
        if row == ROOT:
            break
        if losses.any():
            gain, noise = refinement.gain_and_noise(covariances)
            each = map(
                refinement.after_link, mixing @ gain, mixing @ noise @ adjoint(mixing), losses
            )
            intake, prior = refinement.best_estimate(*np.sum(list(each), axis=0))
            filters[row] = np.array([prior, 0 * identity, intake])
            white = intake @ white @ adjoint(intake)
        else:
            filters[row][0] = prior = refinement.merged(list(np.linalg.inv(covariances)), ues)
        estimates[row] = training.refined(row, prior, white)
    return filters, np.diagonal(white).real.clip(0)


def _widths(training: Training, budget: Budget) -> IntArray:
    """The best rows depend on the widths, and the reverse. On a star a second round pays."""
    first = local_widths(training, budget)
    inputs = training.inputs
    if len(inputs.tree.levels) > 1:
        return first
    alone = training.local_covariances()
    rho = np.array(budget.distortions)

    def rows(widths: IntArray) -> Streams:
        return streams_of(alone, mixings(alone, rho[widths]))

    all_in_play = rows(first.clip(1) * inputs.serving)
    second = allocate_streams(all_in_play, inputs.serving, inputs.tree, budget)
    return max(first, second, key=lambda w: merit(rows(w), inputs.serving, inputs.tree, rho[w]))


@dataclass(frozen=True, kw_only=True)
class _TrainedCombining(Combining):
    """It keeps the Monte Carlo averages, which the choice of widths would otherwise repeat."""

    training: Training


class TeamMmse(CascadeScheme):
    """On a star this is local MMSE, and then a K × K matrix in place of each LSFD weight."""

    option = "team_mmse"
    needs_filter = True

    def design_combiners(self, inputs: DesignInput) -> Combining:
        training = Training(inputs)
        exact, norms = _sweep(training, 1.0 - inputs.streams)
        filters: dict[Direction, list[ComplexArray]] = {"uplink": exact, "downlink": exact}
        return _TrainedCombining(lambda: norms[None], filters=filters, training=training)

    def quantised(self, inputs: DesignInput, combining: Combining) -> Combining:
        """Design the uplink's filters anew, for the links' noise. The downlink keeps its own."""
        assert isinstance(combining, _TrainedCombining)
        training = combining.training
        widths = inputs.allocated(lambda budget: _widths(training, budget))
        uplink, _ = _sweep(training, inputs.quantisation.distortions(inputs.streams, widths))
        return replace(combining, widths=widths, filters={**combining.filters, "uplink": uplink})

    def complete_design(self, inputs: DesignInput, combining: Combining, scales: Scales) -> Design:
        """The CPU's children apply η, so that their links carry plain symbols."""
        design = super().complete_design(inputs, combining, scales)
        downlink = list(combining.filters["downlink"])
        for row in inputs.tree.children[ROOT]:
            downlink[row] = downlink[row].copy()
            downlink[row][1] *= design.ue_scales[:, None]
        filters = {**combining.filters, "downlink": downlink}
        return replace(design, combining=replace(combining, filters=filters))

    def mixes(self, at_cpu: bool) -> bool:
        return not at_cpu

    def combining_stage(
        self, config: StageConfig, local: LocalCombiners | None, covariances: object
    ) -> CombiningStage:
        children = tuple(config.children)
        if config.filter is None:
            return CombiningStage(None, [Route(None, children)])
        prior, mixing, *intake = config.filter
        own = None
        through = mixing[None]
        if local is not None:
            channel = refinement.channel_matrix(local.csi, local.estimates)
            gain = mixing @ refinement.own_gain(prior, channel, local.csi.error_and_noise)
            own = gain.conj()
            through = mixing - gain @ channel if children else through
        return CombiningStage(own, [Route(through @ intake[0] if intake else through, children)])
