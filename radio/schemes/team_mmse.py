"""Team MMSE on any tree: `processing.scheme = "team_mmse"`.

Each node refines its children's estimate ŝ⁻ of all K unit symbols with its own samples y:

    ŝ = ŝ⁻ + B (y - F ŝ⁻)        B = Π Fᴴ (F Π Fᴴ + E)⁻¹

Here F = [√q_l ĝ_l], E = Σ_l q_l C_l + I, and Π is the error covariance of ŝ⁻. Unlike
`sequential_mmse`, it knows only the mean of Π over the fading, which the CPU works out each epoch.

A node's filter is the K × K matrices [Π, M] or [Π, M, L]. It takes the children's sum as ŝ⁻, times
L if there is one, and sends M ŝ, so that its parent only adds.

The scheme is from Miretti, Björnson and Gesbert (IEEE Trans. Wireless Commun., 2022). See "Team and
sequential MMSE" in docs/explanation/mathematics.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from radio.arrays import ComplexArray, IntArray, RealArray, adjoint
from radio.bits.allocation import StreamModel
from radio.bits.budget import Budget
from radio.bits.model import WidthModel
from radio.bits.objective import Objective
from radio.combining import refinement
from radio.combining.stage import CombiningStage, LocalCombiners, Route, StageConfig
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Design
from radio.network.tree import ROOT
from radio.phy.frame import Direction
from radio.schemes.families.cascade import CascadeScheme
from radio.schemes.families.network import Scales
from radio.schemes.families.training import Estimate, Training, local_model, streams_of


def mixings(covariances: ComplexArray, distortions: RealArray) -> ComplexArray:
    """Return the matrices M_c (C, K, K) for which Σ_c M_c ŝ_c over C children has the least error.

    `covariances` (C, K, K) are the errors Q_c of their estimates, and `distortions` (C, K) the ρ of
    each row on their links. Row k of M_c is that of

        Π (Q_c + ε I)⁻¹        with Π = (I + Σ_c (I - Q_c) (Q_c + ε I)⁻¹)⁻¹

    Each child has the ε = ρ / (1 - ρ) of its row k, and the sum is over those that send that row.
    See "Team and sequential MMSE over quantised links" in docs/explanation/mathematics.md.
    """
    identity = np.eye(distortions.shape[1])
    parts = []
    _, firsts, kinds = np.unique(distortions, return_index=True, return_inverse=True, axis=1)
    known = np.tile(identity + 0j, (len(firsts), 1, 1))  # UEs with the same links share their Π.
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
    """Return each node's filter and E{‖v_k‖²} (K,), from the leaves up, for ρ (nodes, K)."""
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
        below = [estimates.pop(child) for child in children]
        covariances = np.array([estimate.covariance for estimate in below])
        corrections = np.array([estimate.correction for estimate in below])
        whites = np.array([estimate.white for estimate in below])
        losses = distortions[children]
        mixing = mixings(covariances, losses)
        applied = mixing @ corrections
        for child, matrix in zip(children, applied, strict=True):
            filters[child][1] = matrix
        white = (applied @ whites @ adjoint(applied)).sum(axis=0)
        if row == ROOT:
            break
        if losses.any():
            # The children's sum is then A s + n and no MMSE estimate, so L makes it one.
            gain, noise = refinement.gain_and_noise(covariances)
            sent = zip(mixing @ gain, mixing @ noise @ adjoint(mixing), losses, strict=True)
            arrived = [refinement.after_link(*link) for link in sent]
            summed_gain, summed_noise = np.sum(arrived, axis=0)
            intake, prior = refinement.best_estimate(summed_gain, summed_noise)
            filters[row] = np.array([prior, 0 * identity, intake])
            white = intake @ white @ adjoint(intake)
        else:
            prior = refinement.merged(list(np.linalg.inv(covariances)), ues)
            filters[row][0] = prior
        estimates[row] = training.refined(row, prior, white)
    return filters, np.diagonal(white).real.clip(0)


@dataclass(frozen=True)
class _StarModel:
    """What widths (nodes, K) do on a star, where the best rows depend on them, and the reverse."""

    training: Training

    def rates(self, widths: IntArray, budget: Budget) -> RealArray:
        """Return each UE's log(1 + SINR), (K,)."""
        return self._with_rows_for(widths, budget).rates(widths, budget)

    def allocate(self, budget: Budget, objective: Objective) -> IntArray:
        """Allocate for the APs' own estimates, and again for the rows that those widths give."""
        local = local_model(self.training)
        first = local.allocate(budget, objective)
        all_in_play = first[: len(local.serving)].clip(1) * local.serving
        second = self._with_rows_for(all_in_play, budget).allocate(budget, objective)
        return max(first, second, key=lambda widths: objective.merit(self.rates(widths, budget)))

    def _with_rows_for(self, widths: IntArray, budget: Budget) -> StreamModel:
        inputs = self.training.inputs
        alone = self.training.local_covariances()
        mixing = mixings(alone, np.array(budget.distortions)[widths[: len(alone)]])
        return StreamModel(streams_of(alone, mixing), inputs.worth_bits, inputs.tree)


@dataclass(frozen=True, kw_only=True)
class _TrainedCombining(Combining):
    """A combining that keeps its Monte Carlo averages, for the choice of widths to reuse."""

    training: Training


class TeamMmse(CascadeScheme):
    """MMSE combining in which each node knows its own channels, and only statistics of the rest.

    On a star this is local MMSE, and then a K × K matrix in place of each LSFD weight.
    """

    option = "team_mmse"
    needs_filter = True

    def design_combiners(self, inputs: DesignInput) -> Combining:
        """Return each node's filter, (2 or 3, K, K), from the means over the training draws."""
        training = Training(inputs)
        exact, norms = _sweep(training, 1.0 - inputs.streams)
        filters: dict[Direction, list[ComplexArray]] = {"uplink": exact, "downlink": exact}
        return _TrainedCombining(lambda: norms[None], filters=filters, training=training)

    def width_model(self, inputs: DesignInput, combining: Combining) -> WidthModel:
        """Return the model of the rows on a star, and on a tree that of the APs' own estimates."""
        assert isinstance(combining, _TrainedCombining)
        is_star = inputs.tree.is_star_of(len(inputs.aps))
        return _StarModel(combining.training) if is_star else local_model(combining.training)

    def quantised(self, inputs: DesignInput, combining: Combining) -> Combining:
        """Design the uplink's filters anew, for the links' noise. The downlink keeps its own."""
        assert isinstance(combining, _TrainedCombining)
        distortions = inputs.quantisation.distortions(inputs.streams, combining.widths)
        uplink, _ = _sweep(combining.training, distortions)
        return replace(combining, filters={**combining.filters, "uplink": uplink})

    def complete_design(self, inputs: DesignInput, combining: Combining, scales: Scales) -> Design:
        """Have the CPU's children apply η, so that their links carry plain symbols."""
        design = super().complete_design(inputs, combining, scales)
        downlink = list(combining.filters["downlink"])
        for row in inputs.tree.children[ROOT]:
            downlink[row] = downlink[row].copy()
            downlink[row][1] *= design.ue_scales[:, None]
        filters = {**combining.filters, "downlink": downlink}
        return replace(design, combining=replace(combining, filters=filters))

    def mixes(self, at_cpu: bool) -> bool:
        """Return whether the node is a relay, since the CPU passes down plain symbols."""
        return not at_cpu

    def combining_stage(
        self, config: StageConfig, local: LocalCombiners | None, covariances: object
    ) -> CombiningStage:
        """Return one node's step, in which it sends M ŝ = M B y + M (I - B F) L Σ_c ŝ_c.

        The stage has the node's combiners (blocks, K, N), and one matrix (blocks or 1, K, K) for
        the sum of what its children send. The CPU has no filter, and only adds.
        """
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
            if children:
                through = mixing - gain @ channel
        if intake:
            through = through @ intake[0]
        return CombiningStage(own, [Route(through, children)])
