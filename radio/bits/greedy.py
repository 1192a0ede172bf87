"""The widths of streams on a star, given out one bit at a time."""

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray, power, ratio
from radio.bits.budget import Budget
from radio.bits.filling import NEGLIGIBLE_GAIN
from radio.bits.fusion import Streams
from radio.bits.objective import Objective

_TIE = 1 - 1e-9


def greedy_widths(
    streams: Streams, serving: BoolArray, budget: Budget, objective: Objective
) -> IntArray:
    """Return widths (M, K), each bit going where it fits and raises the objective most.

    Over UE k's APs in `serving` (M, K), with the gains h and the noise d of their `streams`:

        1 + SINR_k = 1 / Q_kk        Q = (I + Σ_m (1 - ρ) hᴴ h / (d + ρ ‖h‖²))⁻¹

    A bit lowers one stream's ρ, which is a rank-one change of one UE's error covariance Q. See
    "Allocation of bits" in docs/explanation/mathematics.md.
    """
    aps, ues = serving.shape
    rho = np.array(budget.distortions)
    noise = streams.noise.T[..., None] + rho * streams.coherent_power.T[..., None]
    precisions = ratio(serving.T[..., None] * (1 - rho), noise)
    # By the present width. The widest has a step too, which adds nothing.
    rises = np.diff(precisions, append=precisions[..., -1:])
    step_bytes = np.diff(budget.row_bytes, append=0).tolist()

    # These are indexed by UE first. For a stream with gains h, they hold h, h Q and h Q hᴴ.
    gains = np.ascontiguousarray(streams.gains.swapaxes(0, 1))
    mixed = gains.copy()
    spreads = streams.coherent_power.T.copy()
    errors = np.ones(ues)
    widths = np.zeros((ues, aps), int)
    rise = rises[..., 0].copy()
    loads = [0] * aps
    overheads = budget.overheads(aps).tolist()
    total = 0

    # The share of its UE's error that each stream's next bit would remove.
    shares = rise * power(np.einsum("kmk->km", gains)) / (1 + rise * spreads)
    best_shares = shares.max(axis=1)
    while (can_gain := best_shares > NEGLIGIBLE_GAIN).any():
        worth = best_shares
        if objective.name != "sum_se":
            worth = -np.log1p(-worth) * can_gain * objective.slopes(-np.log(errors), can_gain)
        ue = _first_of_the_best(worth)
        ap = _first_of_the_best(shares[ue])
        extra = step_bytes[widths[ue, ap]]
        if not loads[ap]:
            extra += overheads[ap]
        if loads[ap] + extra > budget.link_limit or total + extra > budget.total_limit:
            rise[ue, ap] = shares[ue, ap] = 0
            best_shares[ue] = shares[ue].max()
            continue
        loads[ap] += extra
        total += extra
        scale = rise[ue, ap] / (1 + rise[ue, ap] * spreads[ue, ap])
        overlaps = gains[ue] @ mixed[ue, ap].conj()
        mixed[ue] -= (scale * overlaps)[:, None] * mixed[ue, ap]
        spreads[ue] -= scale * power(overlaps)
        errors[ue] *= 1 - shares[ue, ap]
        widths[ue, ap] += 1
        rise[ue, ap] = rises[ue, ap, widths[ue, ap]]
        shares[ue] = rise[ue] * power(mixed[ue, :, ue]) / (1 + rise[ue] * spreads[ue]) / errors[ue]
        best_shares[ue] = shares[ue].max()
    return widths.T


def _first_of_the_best(values: RealArray) -> int:
    return int((values >= _TIE * values.max()).argmax())
