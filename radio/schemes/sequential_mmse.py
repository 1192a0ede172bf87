"""Sequential MMSE on any tree: `processing.scheme = "sequential_mmse"`.

Each node sends its parent an estimate ŝ of all K unit symbols, with that block's own error
covariance Q. It merges those of its children c, and refines the result with its own samples y:

    Π = (I + Σ_c (Q_c⁻¹ - I))⁻¹        ŝ⁻ = Σ_c Π Q_c⁻¹ ŝ_c
    B = Π Fᴴ (F Π Fᴴ + E)⁻¹            ŝ = ŝ⁻ + B (y - F ŝ⁻)        Q = (I - B F) Π

Here F = [√q_l ĝ_l] and E = Σ_l q_l C_l + I. The CPU ends with the centralized MMSE estimate. The
scheme is from Shaik, Björnson and Larsson (IEEE Trans. Commun., 2021; arXiv:2012.13928). See "Team
and sequential MMSE" in docs/explanation/mathematics.md.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from radio.arrays import ComplexArray, adjoint
from radio.bits.model import WidthModel
from radio.combining import refinement
from radio.combining.stage import CombiningStage, LocalCombiners, Route, StageConfig
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Design
from radio.schemes.centralized_mmse import centralized_mmse
from radio.schemes.families.cascade import CascadeScheme
from radio.schemes.families.centralized import joint_norms
from radio.schemes.families.network import Scales
from radio.schemes.families.training import Training, local_model


class SequentialMmse(CascadeScheme):
    """Centralized MMSE, worked out node by node on the way to the CPU.

    A parent knows each child's Q and widths, and so allows for the link's noise itself.
    """

    option = "sequential_mmse"
    sends_covariance = True
    takes_clusters = False

    def design_combiners(self, inputs: DesignInput) -> Combining:
        """Return only the combiners' norms (1, K), since the nodes form them in each block."""
        # Centralized MMSE estimates √q_k s_k, and this scheme the unit symbol.
        return Combining(
            cache(lambda: joint_norms(inputs, centralized_mmse) / inputs.csi.data_powers_w)
        )

    def width_model(self, inputs: DesignInput, combining: Combining) -> WidthModel:
        """Return the model of the APs' own estimates."""
        return local_model(Training(inputs))

    def complete_design(self, inputs: DesignInput, combining: Combining, scales: Scales) -> Design:
        """Return a design in which the CPU applies the downlink's scales η (K,)."""
        design = super().complete_design(inputs, combining, scales)
        return replace(design, root_scales=design.ue_scales)

    def mixes(self, at_cpu: bool) -> bool:
        """Return True, since the CPU and the relays all pass down mixtures of the symbols."""
        return True

    def combining_stage(
        self,
        config: StageConfig,
        local: LocalCombiners | None,
        covariances: Mapping[int, ComplexArray],
    ) -> CombiningStage:
        """Return one node's step of the module's recursion, for each block of a batch.

        `covariances` has each child's Q_c, (blocks, K, K). The stage has the node's combiners
        (blocks, K, N), a matrix (blocks, K, K) for each child's ŝ_c, and the node's own Q.
        """
        if config.only_adds:
            return CombiningStage(None, [Route(None, tuple(config.children))])
        # A quantised ŝ_c is first made an MMSE estimate again, which has a larger Q_c.
        inverses = []
        intakes = []
        for child, covariance in covariances.items():
            intake = None
            if config.children[child].any():
                received = refinement.after_link(
                    *refinement.gain_and_noise(covariance), config.children[child]
                )
                intake, covariance = refinement.best_estimate(*received)
            inverses.append(np.linalg.inv(covariance))
            intakes.append(inverses[-1] if intake is None else inverses[-1] @ intake)
        if local is None and not covariances:
            return CombiningStage(None, [])
        ues = len(local.csi.data_powers_w) if local else inverses[0].shape[-1]
        own = None
        covariance = refinement.merged(inverses, ues)
        if local is not None:
            channel = refinement.channel_matrix(local.csi, local.estimates)
            noise = local.csi.error_and_noise
            gain = refinement.own_gain(covariance, channel, noise)
            through = np.eye(ues) - gain @ channel
            # Joseph's form of (I - B F) Π, which rounding cannot make indefinite.
            covariance = through @ covariance @ adjoint(through) + gain @ noise @ adjoint(gain)
            own = gain.conj()
            covariance = refinement.hermitian(covariance)
        # (I - B F) Π is the node's own Q, so child c's estimate goes on times Q Q_c⁻¹.
        outer = covariance if config.outer is None else config.outer[:, None] * covariance
        routes = [
            Route(outer @ intake, (child,))
            for child, intake in zip(covariances, intakes, strict=True)
        ]
        return CombiningStage(own, routes, covariance)
