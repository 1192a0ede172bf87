"""Team MMSE on any tree, after Miretti, Björnson and Gesbert (IEEE Trans. Wireless Commun., 2022).

Each node refines what its children send with its own antennas, knowing only the mean of their
error covariances. Its filter is [P, M] or [P, M, L]: it takes L times the children's sum as ŝ⁻,
whose error covariance is P, and sends M ŝ, so that its parent only adds.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from radio import refinement as steps
from radio.arrays import BoolArray, ComplexArray, RealArray, adjoint
from radio.bits.allocation import allocate_streams
from radio.bits.fusion import Streams, quantised_weights
from radio.clusters import shared_clusters
from radio.design import Brief, Combining, Design
from radio.estimators import Knowledge, mmse_matrices
from radio.junction import Junction, Local, Post, Route
from radio.memo import remembered
from radio.moments import Draws
from radio.schemes.cascade import CascadeScheme
from radio.tree import ROOT, Tree


class Estimate(NamedTuple):
    """A node's ŝ, averaged over the fading: `correction` ŝ has the error covariance Q.

    `white` is the covariance that the antennas' noise alone gives ŝ.
    """

    covariance: ComplexArray
    correction: ComplexArray
    white: ComplexArray


@dataclass(frozen=True)
class Training:
    """The CPU's draws of the fading at each AP, from the reported statistics."""

    knowledge: Knowledge
    brief: Brief

    @cached_property
    def alone(self) -> dict[int, Estimate]:
        """The estimates of APs with no children, by row, as they are worked out."""
        return {}

    @cached_property
    def _conditional_mean(self) -> Knowledge | None:
        """MMSE estimation, unless that is what the APs do."""
        best = mmse_matrices(self.knowledge.statistics, self.knowledge.pilots)
        error = np.abs(self.knowledge.estimator - best).max(axis=(2, 3))
        is_mmse = (error <= 1e-6 * np.abs(best).max(axis=(2, 3))).all()
        return None if is_mmse else replace(self.knowledge, estimator=best)

    def of_one(self, row: int) -> Estimate:
        """Return the estimate that an AP makes from its own antennas."""
        if row not in self.alone:
            identity = np.eye(self.brief.interface.ues, dtype=complex)
            self.alone[row] = self.refined(row, identity, 0 * identity)
        return self.alone[row]

    def refined(self, row: int, prior: ComplexArray, white: ComplexArray) -> Estimate:
        """Return a node's estimate, given the P and the `white` of its ŝ⁻."""
        if row >= len(self.brief.aps):
            return Estimate(prior, np.eye(len(prior), dtype=complex), white)
        best, ap = self._conditional_mean and self._conditional_mean[row], int(self.brief.aps[row])
        return _refined(self.knowledge[row], best, self.brief.draws, ap, prior, white)


@remembered
def _refined(
    known: Knowledge,
    best: Knowledge | None,
    draws: Draws,
    ap: int,
    prior: ComplexArray,
    white: ComplexArray,
) -> Estimate:
    identity, sums = np.eye(len(prior), dtype=complex), np.zeros((4, *prior.shape), complex)
    for chunk in draws.chunks(prior.size):
        despread = draws.channels_and_pilots(known.statistics, known.pilots, ap, chunk)[1]
        channel = steps.channel_matrix(known, known.estimate(despread))
        gain = steps.own_gain(prior, channel, known.error_and_noise)
        # Σ B F and Σ B Bᴴ + (I - B F) W (I - B F)ᴴ, with no K × K matrix for each draw.
        wide, tall = _wide(gain), channel.reshape(-1, len(prior))
        taken, mixed = wide @ tall, wide
        if white.any():
            mixed = wide + _wide(gain @ ((tall @ white).reshape(channel.shape) @ adjoint(channel)))
        sums[0] += len(chunk) * identity - taken
        sums[1] += mixed @ adjoint(wide) + len(chunk) * white - 2 * steps.hermitian(taken @ white)
        if best:
            through = identity - gain @ channel
            miss = gain @ (channel - steps.channel_matrix(best, best.estimate(despread)))
            miss += through @ prior
            sums[2] += miss.sum(axis=0)
            sums[3] += _summed_outer(miss) + _summed_outer(gain, best.error_and_noise)
            sums[3] += _summed_outer(through, prior - prior @ prior)
    through, white, miss, spread = sums / draws.count
    if not best:
        return Estimate(steps.hermitian(through @ prior), identity, white)
    # With another estimator (I - B F) P is not the error's covariance, so take the true one.
    correction, covariance = steps.best_estimate(identity - miss, spread - miss @ adjoint(miss))
    return Estimate(covariance, correction, white)


def _wide(matrices: ComplexArray) -> ComplexArray:
    """Put the draws' matrices side by side."""
    return matrices.swapaxes(0, 1).reshape(matrices.shape[1], -1)


def _summed_outer(matrices: ComplexArray, middle: ComplexArray | None = None) -> ComplexArray:
    """Σ_d X_d C X_dᴴ, where no C means I."""
    wide = _wide(matrices)
    left = wide if middle is None else wide.reshape(-1, len(middle)) @ middle
    return left.reshape(wide.shape) @ adjoint(wide)


def mixings(covariances: ComplexArray, streams: BoolArray) -> ComplexArray:
    """Return each sibling's P Q_c⁻¹ (C, K, K), with row k taken over those that carry k."""
    inverses, result = np.linalg.inv(covariances), np.zeros(covariances.shape, complex)
    for carriers, ues in shared_clusters(streams, range(streams.shape[1])):
        prior = steps.merged(list(inverses[carriers]), streams.shape[1])
        result[np.flatnonzero(carriers)[:, None], ues] = prior[ues] @ inverses[carriers]
    return result


def streams_of(covariances: ComplexArray, mixing: ComplexArray) -> Streams:
    """Return the gains and noise of the rows of M ŝ, for estimates with these Q."""
    gain, noise = steps.gain_and_noise(covariances)
    return Streams(mixing @ gain, np.vecdot(mixing, mixing @ noise).real.clip(0))


def _sweep(training: Training, distortions: RealArray) -> tuple[list[ComplexArray], RealArray]:
    """Design from the leaves up, for links with these ρ. Return the filters, and E‖v_k‖²."""
    tree, ues = training.brief.tree, training.brief.interface.ues
    streams, identity = training.brief.streams, np.eye(ues, dtype=complex)
    filters = [np.array([identity, 0 * identity]) for _ in range(len(tree))]
    estimates: dict[int, Estimate] = {}
    white = 0 * identity
    for row in (*tree.upward, ROOT):
        children = [child for child in tree.children[row] if (distortions[child] < 1).any()]
        if not children:
            estimates[row] = training.of_one(row) if row != ROOT else Estimate(*[identity] * 3)
            continue
        covariances, corrections, whites = map(np.array, zip(*map(estimates.pop, children)))  # noqa: B905
        mixing, losses = mixings(covariances, streams[children]), distortions[children]
        if (losses[streams[children]] > 0).any():
            star, sent = Tree.star(np.array(children)), losses < 1
            weights = quantised_weights(streams_of(covariances, mixing), sent, star, losses)
            mixing = weights.conj()[..., None] * mixing
        applied = mixing @ corrections
        for child, matrix in zip(children, applied, strict=True):
            filters[child][1] = matrix
        white = (applied @ whites @ adjoint(applied)).sum(axis=0)
        if row == ROOT:
            break
        if losses.any():
            gain, noise = steps.gain_and_noise(covariances)
            each = map(steps.after_link, mixing @ gain, mixing @ noise @ adjoint(mixing), losses)
            intake, prior = steps.best_estimate(*np.sum(list(each), axis=0))
            filters[row] = np.array([prior, 0 * identity, intake])
            white = intake @ white @ adjoint(intake)
        else:
            filters[row][0] = prior = steps.merged(list(np.linalg.inv(covariances)), ues)
        estimates[row] = training.refined(row, prior, white)
    return filters, np.diagonal(white).real.clip(0)


class TeamMmse(CascadeScheme):
    """On a star this is local MMSE, and then a K × K matrix in place of each LSFD weight."""

    option = "team_mmse"
    needs_filter = True

    def combining(self, report: Any, brief: Brief) -> Combining:
        training, quantisation = (
            Training(report.knowledge(brief.interface), brief),
            brief.quantisation,
        )
        exact, norms = _sweep(training, 1.0 - brief.streams)
        uplink, widths = exact, None
        if quantisation.budget is not None:
            alone = np.array([training.of_one(row).covariance for row in range(len(brief.aps))])
            streams = streams_of(alone, mixings(alone, brief.serving))
            widths = allocate_streams(streams, brief.serving, brief.tree, quantisation.budget)
        if quantisation.affects_uplink:
            uplink, _ = _sweep(training, quantisation.distortions(brief.streams, widths))
        return Combining(norms[None], widths=widths, filters={"uplink": uplink, "downlink": exact})

    def completed(self, brief: Brief, combining: Combining, powers_w: RealArray) -> Design:
        """The CPU's children apply η, so that their links carry plain symbols."""
        design = super().completed(brief, combining, powers_w)
        scales, downlink = design.precoder_scales.max(axis=0), list(combining.filters["downlink"])
        for row in brief.tree.children[ROOT]:
            downlink[row] = downlink[row].copy()
            downlink[row][1] *= scales[:, None]
        filters = {**combining.filters, "downlink": downlink}
        return replace(design, combining=replace(combining, filters=filters))

    def mixes(self, at_cpu: bool) -> bool:
        return not at_cpu

    def junction(self, post: Post, local: Local | None, covariances: object) -> Junction:
        children = tuple(post.children)
        if post.filter is None:
            return Junction(None, [Route(None, children)])
        prior, mixing, *intake = post.filter
        own, through = None, mixing[None]
        if local is not None:
            channel = steps.channel_matrix(local.knowledge, local.estimates)
            gain = mixing @ steps.own_gain(prior, channel, local.knowledge.error_and_noise)
            own, through = gain.conj(), mixing - gain @ channel if children else through
        return Junction(own, [Route(through @ intake[0] if intake else through, children)])
