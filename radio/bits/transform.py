"""Transform coding of raw samples: `fronthaul.transform = "klt"`.

An AP's antennas hear much the same thing, so equal bits on each are wasted. It whitens its samples
y = F s + e, and rotates them by a Karhunen-Loève transform (KLT) that is weighted by what the CPU
needs. Each row then has a width of its own. Compare Wiffen and others, arXiv:2005.12894, and see
"Transform coding" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, adjoint, power, ratio
from radio.bits.adding import add_bits
from radio.bits.budget import Budget
from radio.bits.objective import Merit, Objective
from radio.network.clusters import shared_clusters
from radio.network.tree import Tree

_SHARE_IN_A_PASS = 0.1
_MOST_EXCHANGES = 20
_PROGRESS = 0.001


def klt_matrices(channels: ComplexArray, noise: ComplexArray, serving: BoolArray) -> ComplexArray:
    """Return each AP's matrix T = Uᴴ C⁻¹, (M, N, N), whose first row matters most to the CPU.

    `channels` are D draws of F, (D, M, N, K), and `noise` is the covariance E = C Cᴴ of e. With
    F' = C⁻¹ F, U holds the eigenvectors of the mean of F' Ω F'ᴴ, where

        P = (I + Σ_m F'ᴴ F')⁻¹        Ω = P diag(1 / mean P_kk) P

    Each cluster in `serving` (M, K) has its own P, and adds the terms of its own UEs to its APs.
    """
    draws, _, antennas, ues = channels.shape
    whitening = np.linalg.inv(np.linalg.cholesky(noise))
    white = whitening @ channels
    needs = np.zeros(noise.shape, complex)
    for aps, together in shared_clusters(serving, range(ues)):
        rows = white[:, aps].reshape(draws, -1, ues)
        errors = np.linalg.inv(np.eye(ues) + adjoint(rows) @ rows)
        mean_errors = errors[:, together, together].real.mean(axis=0)
        weighted = rows @ (errors[..., together] / np.sqrt(mean_errors))
        weighted = weighted.reshape(draws, -1, antennas, len(together))
        needs[aps] += (weighted @ adjoint(weighted)).sum(axis=0)
    vectors = np.linalg.eigh(needs).eigenvectors[..., ::-1]
    # Their phases are up to LAPACK, and would change the rounding.
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1)[:, None], axis=1)
    matrices: ComplexArray = adjoint(vectors * np.abs(largest) / largest) @ whitening
    return matrices


@dataclass(frozen=True)
class RowModel:
    """What widths (M, N) do to whitened rows, which the CPU combines by MMSE.

    `rows` (D, M N, K) are D draws of the rows' channels f. A row with the distortion ρ has the
    precision (1 - ρ) / (1 + ρ ‖f‖²), and over the rows of UE k's APs

        1 + SINR_k = 1 / mean P_kk        P = (I + Σ_rows precision fᴴ f)⁻¹
    """

    rows: ComplexArray
    serving: BoolArray
    tree: Tree

    @classmethod
    def of(cls, channels: ComplexArray, serving: BoolArray, tree: Tree) -> Self:
        """Return the model for draws of T F, (D, M, N, K)."""
        return cls(channels.reshape(len(channels), -1, channels.shape[-1]), serving, tree)

    def rates(self, widths: IntArray, budget: Budget) -> RealArray:
        """Return each UE's log(1 + SINR), (K,)."""
        rates = np.zeros(self.serving.shape[1])
        for _, ues, errors in self._errors(self._precisions(budget, widths.ravel())):
            rates[ues] = -np.log(errors[:, ues, ues].real.mean(axis=0))
        return rates

    def allocate(self, budget: Budget, objective: Objective) -> IntArray:
        """Take bits away from the widest rows until the budget holds, and spend what is left."""
        useful = budget.useful_widths()
        budget = budget.among(useful)
        carried = budget.carried(self.serving, self.tree)
        paths = self.tree.paths_of(len(carried))
        widths = self._within(carried * budget.widest, paths, budget, objective)
        filled = self._filled(widths, paths, budget, objective)

        def merit(widths: IntArray) -> Merit:
            return objective.merit(self.rates(widths, budget))

        best: IntArray = max(filled, budget.equal_widths(carried, self.tree), key=merit)
        reached = merit(best)
        for _ in range(_MOST_EXCHANGES):
            exchanged = self._filled(
                self._exchanged(best, budget, objective), paths, budget, objective
            )
            if not (found := merit(exchanged)).exceeds(reached, _PROGRESS):
                break
            best, reached = exchanged, found
        return useful[best]

    def _filled(
        self, widths: IntArray, paths: IntArray, budget: Budget, objective: Objective
    ) -> IntArray:
        """Add bits for as long as any fits."""
        steps = np.diff(budget.row_bytes, append=budget.row_bytes[-1] + 1)

        def next_bit(flat: IntArray) -> tuple[RealArray, IntArray]:
            wider = (flat + 1).clip(max=budget.widest)
            own = flat.reshape(widths.shape)
            extra = steps[own] + budget.pilot_bytes * ~own.any(axis=1, keepdims=True)
            gains = self._gains(flat, wider[:, None], budget, objective)[:, 0]
            return gains, (extra[..., None] * paths[:, None]).reshape(len(flat), -1)

        payloads = budget.payloads(widths, self.tree)
        return add_bits(widths.ravel(), payloads, next_bit, budget).reshape(widths.shape)

    def _exchanged(self, widths: IntArray, budget: Budget, objective: Objective) -> IntArray:
        """Move a bit, or all bits, from one of an AP's rows to another: the best move that fits."""
        aps, antennas = widths.shape
        flat = widths.ravel()
        # Each row may lose one bit or all, and may gain one bit or all those of another row.
        sums = (widths[:, :, None] + widths[:, None]).reshape(len(flat), antennas)
        targets = np.column_stack([flat - 1, 0 * flat, flat + 1, sums]).clip(0, budget.widest)
        gains = self._gains(flat, targets, budget, objective).reshape(aps, antennas, -1)
        one_bit = gains[:, :, 0, None] + gains[:, None, :, 2]
        all_bits = gains[:, :, 1, None] + gains[:, :, 3:].swapaxes(1, 2)
        is_possible = (widths > 0)[:, :, None] & ~np.eye(antennas, dtype=bool)
        worth = np.stack([one_bit, all_bits]) * is_possible
        for place in np.argsort(-worth, axis=None, stable=True)[: (worth > 0).sum()]:
            takes_all, ap, giver, taker = np.unravel_index(place, worth.shape)
            moved = widths.copy()
            bits = widths[ap, giver] if takes_all else 1
            moved[ap, giver] -= bits
            moved[ap, taker] = (moved[ap, taker] + bits).clip(max=budget.widest)
            if budget.allows(budget.payloads(moved, self.tree)):
                return moved
        return widths

    def _within(
        self, widths: IntArray, paths: IntArray, budget: Budget, objective: Objective
    ) -> IntArray:
        """In each pass, a few of the APs on overloaded paths give up the bytes that cost least."""
        payloads = budget.payloads(widths, self.tree)
        while not budget.allows(payloads):
            narrower, losses, saved = self._cheapest_steps(widths, budget, objective)
            relief = saved * _urgency(payloads, paths, budget)
            aps = np.flatnonzero(relief)
            aps = aps[np.argsort((losses[aps] / relief[aps]).astype(np.float32), stable=True)]
            for ap in aps[: max(1, int(_SHARE_IN_A_PASS * widths.astype(bool).sum()))].tolist():
                if _urgency(payloads, paths[ap], budget):
                    widths[ap] = narrower[ap]
                    payloads = payloads - saved[ap] * paths[ap]
        return widths

    def _cheapest_steps(
        self, widths: IntArray, budget: Budget, objective: Objective
    ) -> tuple[IntArray, RealArray, IntArray]:
        """Each AP's widths (M, N) after its cheapest step, with that step's loss and bytes (M,).

        A step takes one bit from a row, drops a row, or drops all rows and so the pilots too.
        """
        aps, antennas = widths.shape
        flat = widths.ravel()
        targets = np.column_stack([(flat - 1).clip(0), 0 * flat])
        by_row = -self._gains(flat, targets, budget, objective).reshape(aps, antennas, 2)
        losses = np.column_stack([by_row[..., 0], by_row[..., 1], by_row[..., 1].sum(axis=1)])
        each_row = np.eye(antennas, dtype=int)
        own = widths[:, None]
        options = np.hstack([(own - each_row).clip(0), own * (1 - each_row), 0 * own])

        def size(rows: IntArray) -> IntArray:
            pilots = budget.pilot_bytes * rows.any(axis=-1)
            return np.asarray(np.array(budget.row_bytes)[rows].sum(axis=-1) + pilots)

        saved = size(own) - size(options)
        best = np.where(saved > 0, ratio(losses, saved), np.inf).argmin(axis=1)
        chosen = np.arange(aps), best
        return options[chosen], losses[chosen], saved[chosen]

    def _gains(
        self, widths: IntArray, targets: IntArray, budget: Budget, objective: Objective
    ) -> RealArray:
        """What each row would gain by going from its width (R,) to each of its targets (R, J).

        A change δ of one row's precision changes P by -δ P fᴴ f P / (1 + δ f P fᴴ).
        """
        precisions = self._precisions(budget, widths)
        changes = np.stack([self._precisions(budget, to) - precisions for to in targets.T], -1)
        clusters = list(self._errors(precisions))
        mean_errors = np.ones(self.serving.shape[1])
        for _, ues, errors in clusters:
            mean_errors[ues] = errors[:, ues, ues].real.mean(axis=0)
        is_served = np.asarray(self.serving.any(axis=0))
        weights = objective.slopes(-np.log(mean_errors), is_served) / mean_errors
        gains = np.zeros(targets.shape)
        for own, ues, errors in clusters:
            rows = self.rows[:, own]
            mixed = rows @ errors
            spread = np.vecdot(rows, mixed).real[..., None]
            need = (power(mixed[..., ues]) @ weights[ues])[..., None]
            remaining = (1 + changes[:, own] * spread).clip(np.finfo(float).eps)
            gains[own] += (changes[:, own] * need / remaining).mean(axis=0)
        # A row that leaves a UE with a far larger error costs the logarithm of that.
        return np.where(gains < 0, -np.log1p(np.abs(gains)), gains)

    def _precisions(self, budget: Budget, widths: IntArray) -> RealArray:
        rho = np.array(budget.distortions)[widths]
        precisions: RealArray = (1 - rho) / (1 + rho * np.vecdot(self.rows, self.rows).real)
        return precisions

    def _errors(self, precisions: RealArray) -> Iterator[tuple[BoolArray, IntArray, ComplexArray]]:
        """Yield each cluster's rows as a mask, its UEs, and its P (D, K, K)."""
        aps, ues = self.serving.shape
        for cluster, together in shared_clusters(self.serving, range(ues)):
            own = np.repeat(cluster, self.rows.shape[1] // aps)
            rows = self.rows[:, own]
            known = adjoint(rows) @ (precisions[:, own, None] * rows)
            yield own, together, np.linalg.inv(np.eye(ues) + known)


def _urgency(payloads: IntArray, paths: IntArray, budget: Budget) -> IntArray:
    """How many times a byte on each path (..., links) counts against a limit that is exceeded."""
    on_a_full_link = (paths @ (payloads > budget.link_limit)).clip(max=1)
    urgency: IntArray = on_a_full_link + paths.sum(axis=-1) * (payloads.sum() > budget.total_limit)
    return urgency
