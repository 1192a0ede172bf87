"""Sequential MMSE, after Shaik, Björnson and Larsson (IEEE Trans. Commun., 2021), on any tree.

Each node sends its estimate of all K symbols with that block's own error covariance, so the CPU
ends with the centralized MMSE estimate.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from radio import refinement as steps
from radio.arrays import ComplexArray, adjoint
from radio.design import Brief, Combining, Design
from radio.junction import Junction, Local, Post, Route
from radio.schemes.cascade import CascadeScheme
from radio.schemes.centralized import joint_norms
from radio.schemes.families import Scales
from radio.schemes.training import Training, local_widths


class SequentialMmse(CascadeScheme):
    """A parent knows each child's Q and widths, and so allows for the link's noise itself."""

    option = "sequential_mmse"
    sends_covariance = True
    takes_clusters = False

    def combining(self, report: Any, brief: Brief) -> Combining:
        knowledge = report.knowledge(brief.interface)
        widths = brief.allocated(lambda budget: local_widths(Training(knowledge, brief), budget))
        # Centralized MMSE estimates √q_k s_k, and this scheme the unit symbol.
        norms = cache(lambda: joint_norms(knowledge, brief) / knowledge.data_powers_w)
        return Combining(norms, widths=widths)

    def completed(self, brief: Brief, combining: Combining, scales: Scales) -> Design:
        design = super().completed(brief, combining, scales)
        return replace(design, root_scales=design.ue_scales)

    def mixes(self, at_cpu: bool) -> bool:
        return True

    def junction(
        self, post: Post, local: Local | None, covariances: Mapping[int, ComplexArray]
    ) -> Junction:
        inverses, intakes = [], []
        for child, covariance in covariances.items():
            intake = None
            if post.children[child].any():
                received = steps.after_link(*steps.gain_and_noise(covariance), post.children[child])
                intake, covariance = steps.best_estimate(*received)
            inverses.append(np.linalg.inv(covariance))
            intakes.append(inverses[-1] if intake is None else inverses[-1] @ intake)
        if local is None and not covariances:
            return Junction(None, [])
        ues = len(local.knowledge.data_powers_w) if local else inverses[0].shape[-1]
        own, covariance = None, steps.merged(inverses, ues)
        if local is not None:
            channel = steps.channel_matrix(local.knowledge, local.estimates)
            noise = local.knowledge.error_and_noise
            gain = steps.own_gain(covariance, channel, noise)
            through = np.eye(ues) - gain @ channel
            # Joseph's form of (I - B F) P, which rounding cannot make indefinite.
            covariance = through @ covariance @ adjoint(through) + gain @ noise @ adjoint(gain)
            own, covariance = gain.conj(), steps.hermitian(covariance)
        # (I - B F) P is the node's own Q, so child c's estimate goes on times Q Q_c⁻¹.
        outer = covariance if post.outer is None else post.outer[:, None] * covariance
        routes = [Route(outer @ x, (c,)) for c, x in zip(covariances, intakes, strict=True)]
        return Junction(own, routes, covariance)
