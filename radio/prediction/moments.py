"""The moments of a combiner, on which every predicted SE rests."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from radio.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    adjoint,
    outer,
    power,
    times,
    trace,
)
from radio.channel.ageing import STILL, Ages
from radio.channel.statistics import ApIndex, LinkStatistics, UnknownPhase
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.phy.pilots import PilotPlan
from radio.runtime.generators import BlockGenerator, Purpose

_PRODUCTS_IN_A_CHUNK = 2**19
_PRODUCTS_IN_THE_CACHE = 2**15


@dataclass(frozen=True)
class Moments:
    """The three moments of the APs' combiners v_k that decide the SINR in both directions.

        mean_kl = E{v_kᴴ g_l}    (..., K, K)
        var_kl  = Var{v_kᴴ g_l}  (..., K, K)
        norm_k  = E{‖v_k‖²}      (..., K)

    The leading axis, where there is one, counts APs. Indexing selects along it.

    Source: docs/explanation/mathematics.md, "SE from three moments".
    """

    mean: ComplexArray
    variance: RealArray
    norm: RealArray

    def __getitem__(self, aps: ApIndex) -> "Moments":
        return Moments(self.mean[aps], self.variance[aps], self.norm[aps])


def closed_form_moments(
    csi: StatisticalCsi, equalizer: Equalizer | None, truth: LinkStatistics
) -> Moments:
    """Return the exact moments of the combiners v = u + T ỹ over the true channel.

    With S = τ_p T Ψ_k Tᴴ, which is the covariance of v_k:

        mean_kl = uᴴ ḡ_l + [l∈P_k] √p_l τ_p tr(Tᴴ R_l)    (..., K, K)
        var_kl  = tr((S + u uᴴ) R_l) + ḡ_lᴴ S ḡ_l         (..., K, K)
        norm_k  = ‖u‖² + tr S                             (..., K)

    u (..., K, N) and T (..., K, N, N) are the equalizer's `affine_form`. No equalizer means v = ĝ.
    ḡ, R and Ψ are those of `truth`. If `csi` has a wrong mean ȳ of the pilot, u gains T times the
    true ȳ less that one.

    A LoS ḡ_l of unknown phase is part of R_l, but does not fade, which takes
    [l∈P_k] p_l τ_p² |ḡ_lᴴ T ḡ_l|² off var_kl: see docs/explanation/coherence.md, "The closed form".

    Source: the paper, Theorems 1 and 3, with their misprints corrected as in
    docs/explanation/mathematics.md, "The moments in closed form".
    """
    return aged_closed_form_moments(csi, equalizer, truth, STILL)[0]


def aged_closed_form_moments(
    csi: StatisticalCsi, equalizer: Equalizer | None, truth: LinkStatistics, ages: Ages
) -> list[Moments]:
    """Return the moments of `closed_form_moments` for the channels of each later instant.

    With the turn a_l of UE l's LoS, and the correlation ρ_l of the rest with the pilots:

        mean_kl = a_l uᴴ ḡ_l + ρ_l [l∈P_k] √p_l τ_p tr(Tᴴ R_l)

    The term that an unknown phase takes off var_kl has the factor ρ_l². All else stays. See "The
    prediction" in docs/explanation/ageing.md.
    """
    pilots = csi.pilots
    offsets, matrices, spread = _mean_and_spread(csi, equalizer, truth)
    los = offsets.conj() @ truth.mean.swapaxes(-1, -2)
    contamination = pilots.amplitudes[pilots.assignment] * _inner(matrices, truth.covariance)
    variance = _inner(spread + outer(offsets), truth.covariance).real
    variance += _inner(spread, outer(truth.mean)).real
    steady: RealArray = np.zeros(1)
    if isinstance(truth, UnknownPhase):
        steady = power(pilots.amplitudes[pilots.assignment] * _inner(matrices, outer(truth.los)))
    norm = power(offsets).sum(-1) + trace(spread)
    return [
        Moments(
            mean=turn[..., None, :] * los + correlation[..., None, :] * contamination,
            variance=(variance - correlation[..., None, :] ** 2 * steady).clip(0),
            norm=norm,
        )
        for turn, correlation in ages
    ]


def combiner_norms(csi: StatisticalCsi, equalizer: Equalizer | None) -> RealArray:
    """Return the combiners' mean squared norms as the APs expect them, shape (..., K).

        E{‖v_k‖²} = ‖u‖² + τ_p tr(T Ψ_k Tᴴ)

    This is the norm of `closed_form_moments` alone, at a cost that is linear in K.
    """
    offsets, _, spread = _mean_and_spread(csi, equalizer, csi.statistics)
    norms: RealArray = power(offsets).sum(-1) + trace(spread)
    return norms


def _mean_and_spread(
    csi: StatisticalCsi, equalizer: Equalizer | None, truth: LinkStatistics
) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """u = E{v}, T and S = Cov{v}."""
    pilots = csi.pilots
    believed = csi.statistics
    if equalizer:
        offsets, matrices = equalizer.affine_form(csi)
    else:
        offsets = believed.mean
        matrices = csi.estimator
    if truth is not believed:
        # An AP that centres its pilots on a wrong mean adds a constant to its combiners.
        bias = pilots.mean(truth) - pilots.mean(believed)
        offsets = offsets + times(matrices, bias[..., pilots.assignment, :])
    psi = pilots.covariance(truth)[..., pilots.assignment, :, :]
    return offsets, matrices, pilots.length * matrices @ psi @ adjoint(matrices)


def _inner(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """tr(left_kᴴ right_l) for every pair, shape (..., K, K)."""
    flat = (*left.shape[:-2], -1)
    return left.reshape(flat).conj() @ right.reshape(flat).swapaxes(-1, -2)


@dataclass(frozen=True)
class Draws:
    """A set of Monte Carlo draws of the channels and pilots, for schemes with no closed form.

    They share no generator with the measured blocks. In the shapes below, D counts a chunk's draws.

    Source: docs/explanation/mathematics.md, "The moments by Monte Carlo".
    """

    count: int
    seed: int
    purpose: Purpose

    def chunks(self, products_per_draw: int) -> list[range]:
        """Split the draws so that memory does not grow with their number."""
        size = max(1, _PRODUCTS_IN_A_CHUNK // products_per_draw)
        return [range(at, min(at + size, self.count)) for at in range(0, self.count, size)]

    def channels_and_pilots(
        self, truth: LinkStatistics, pilots: PilotPlan, aps: int | IntArray, chunk: range
    ) -> tuple[ComplexArray, ComplexArray]:
        """Draw these APs' true channels g (D, ..., K, N) and despread pilots y (D, ..., τ_p, N).

            y_t = Σ_{l on t} √p_l τ_p g_l + n_t,  n_t ~ CN(0, τ_p I)

        `aps` is one id, or M ids that give the arrays an axis M. `truth` has their links alone.

        Source: docs/explanation/mathematics.md, "The received pilots".
        """
        ues, antennas = truth.mean.shape[-2:]
        shape = (ues + pilots.length, antennas)
        white = self._at_each_ap(aps, lambda rng: rng.gaussian(chunk, shape))
        fading, noise = np.split(white.astype(complex), [ues], axis=-2)
        channels = truth.channels(
            fading, lambda: self._at_each_ap(aps, lambda rng: rng.los_phases(chunk, ues))
        )
        despread = np.tensordot(channels, pilots.amplitudes + 0j, (-2, 1)).swapaxes(-1, -2)
        return channels, despread + np.sqrt(pilots.length) * noise

    def channels_and_pilots_at_the_cpu(
        self, truth: LinkStatistics, csi: StatisticalCsi, aps: IntArray, chunk: range
    ) -> tuple[ComplexArray, ComplexArray]:
        """Draw `channels_and_pilots`, and round the pilots if `csi` says that the links do."""
        pilots = csi.pilots
        channels, despread = self.channels_and_pilots(truth, pilots, aps, chunk)
        if csi.round_pilots is None:
            return channels, despread
        samples = despread.swapaxes(-1, -2) @ pilots.sequences / pilots.length
        return channels, pilots.despread(csi.round_pilots(samples))

    def at_most(self, count: int) -> "Draws":
        """Return the first so many of these draws."""
        return replace(self, count=min(self.count, count))

    def aged(
        self,
        channels: ComplexArray,
        truth: LinkStatistics,
        aps: int | IntArray,
        chunk: range,
        ages: Ages,
    ) -> Iterator[ComplexArray]:
        """Yield what these draws of the channels, (D, ..., K, N), have become at each instant."""
        if ages is STILL:
            yield channels
            return
        shape = truth.mean.shape[-2:]

        def again(draw: Callable[[BlockGenerator], ComplexArray]) -> ComplexArray:
            return self._at_each_ap(aps, lambda rng: draw(rng.branch(Purpose.AGEING)))

        white = again(lambda rng: rng.gaussian(chunk, shape)).astype(complex)
        fresh = truth.channels(white, lambda: again(lambda rng: rng.los_phases(chunk, shape[0])))
        fresh -= truth.mean
        scattered = channels - truth.mean
        for age in ages:
            later = scattered * age.correlation[..., None]
            later += fresh * age.renewal[..., None]
            later += truth.mean * age.turn[..., None]
            yield later

    def miscalibrated(
        self, channels: ComplexArray, aps: int | IntArray, chunk: range, deviation_rad: float
    ) -> ComplexArray:
        """Return the channels as the downlink has them, (D, ..., K, N) in and out.

            g ← exp(jφ) g,  φ ~ N(0, deviation²)

        Each AP has one φ in each draw. Source: docs/explanation/coherence.md, "Calibration".
        """
        if not deviation_rad:
            return channels
        errors = self._at_each_ap(aps, lambda rng: rng.calibration_errors(chunk, deviation_rad))
        return channels * errors[..., None, None]

    def _at_each_ap(
        self, aps: int | IntArray, draw: Callable[[BlockGenerator], ComplexArray]
    ) -> ComplexArray:
        each_ap = [
            draw(BlockGenerator(self.seed, self.purpose, ap)) for ap in np.ravel(aps).tolist()
        ]
        return np.stack(each_ap, axis=1) if np.ndim(aps) else each_ap[0]

    def moments(
        self,
        combine: Callable[[Estimates], ComplexArray],
        csi: StatisticalCsi,
        truth: LinkStatistics,
        ap: int,
        ages: Ages,
    ) -> list[Moments]:
        """Return the sample `Moments` of one AP's combiners at each instant.

        `combine` turns the AP's estimates of D draws into its combiners (D, K, N).
        """
        ues, antennas = truth.mean.shape
        each_instant = [MomentSums(ues) for _ in ages]
        for chunk in self.chunks(antennas * max(ues, antennas)):
            channels, despread = self.channels_and_pilots(truth, csi.pilots, ap, chunk)
            combiners = combine(csi.estimate(despread))
            aged = self.aged(channels, truth, ap, chunk, ages)
            for sums, later in zip(each_instant, aged, strict=True):
                sums.add(combiners, later)
        return [sums.moments() for sums in each_instant]


class MomentSums:
    """Adds up Monte Carlo draws of combiners and channels, a chunk at a time, into `Moments`."""

    def __init__(self, ues: int) -> None:
        self._count = 0
        self._sum = np.zeros((ues, ues), complex)
        self._square_sum = np.zeros((ues, ues))
        self._norm_sum = np.zeros(ues)

    def add(self, combiners: ComplexArray, channels: ComplexArray) -> None:
        """Add D draws of the combiners v and the channels g, each (D, K, antennas)."""
        conjugates = np.conjugate(combiners, order="C", dtype=complex)
        columns = np.ascontiguousarray(channels).swapaxes(1, 2)
        self._count += len(conjugates)
        self._norm_sum += _summed_power(conjugates).sum(-1)
        step = max(1, _PRODUCTS_IN_THE_CACHE // self._sum.size)
        for first in range(0, len(conjugates), step):
            products = conjugates[first : first + step] @ columns[first : first + step]
            self._sum += products.sum(0)
            self._square_sum += _summed_power(products)

    def moments(self) -> Moments:
        """Return the sample moments of all D draws so far.

            mean_kl = Σ v_kᴴ g_l / D                  (K, K)
            var_kl  = Σ |v_kᴴ g_l|² / D - |mean_kl|²  (K, K)
            norm_k  = Σ ‖v_k‖² / D                    (K,)

        The sums run over the draws.
        """
        mean: ComplexArray = np.divide(self._sum, self._count)
        variance = (self._square_sum / self._count - power(mean)).clip(0)
        return Moments(mean, variance, self._norm_sum / self._count)


def _summed_power(values: ComplexArray) -> RealArray:
    """Σ |values|² over the first axis of a contiguous (D, R, C), in one pass."""
    parts = values.view(float)
    squares = np.einsum("dij,dij->ij", parts, parts)
    total: RealArray = squares[:, ::2] + squares[:, 1::2]
    return total
