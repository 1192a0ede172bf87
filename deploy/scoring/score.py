"""What a run measures: SE from the symbols received and sent, and the power that APs radiate."""

import numpy as np

from deploy.scoring.strata import Strata
from radio.arrays import BoolArray, ComplexArray, RealArray, parts_in_cache, ratio
from radio.phy.symbols import Labels, mutual_information, nearest_labels


class BitErrors:
    """Counts each UE's wrong bits among those of nearest-point decisions."""

    def __init__(self, ues: int) -> None:
        self.bits = 0
        self.wrong = np.zeros(ues)

    def add(self, labels: Labels, equalized: ComplexArray, bits: int) -> None:
        """Add decisions on symbols (B, K, τ) of unit gain, which carry these labels."""
        self.wrong += np.bitwise_count(nearest_labels(equalized, bits) ^ labels).sum(axis=(0, 2))
        self.bits += bits * labels.shape[0] * labels.shape[2]


class Score:
    """Measures each UE's use-and-then-forget SINR, from running sums that do not grow with a run.

    With c = E{r s*}, e = E{|r|²} and q = E{|s|²}, SINR = |c|² / (q e - |c|²). At a high SINR that
    difference is lost to rounding. So the sums are those of r - g s, which has the same difference,
    for a gain g that the first block gives. Each block gives (Re c, Im c, e, q, 1) of that
    residual, or zeros if it is lost, and their spread gives the standard error.

    The estimate is too high by a term in 1 / blocks. In one long interval that is far below the
    standard error, but it adds up over many short ones, so `debias` takes it off.
    """

    def __init__(self, gains: RealArray, data_share: float) -> None:
        self._gains = gains
        self._data_share = data_share
        self._blocks = 0
        self._gain = np.zeros(gains.shape[1], complex)
        self._sums = np.zeros((gains.shape[1], 5))
        self._strata = Strata(gains, 5)

    def emptied(self) -> "Score":
        """Return a score of the same kind that has no blocks."""
        return Score(self._gains, self._data_share)

    def add(
        self,
        sent: ComplexArray,
        received: ComplexArray,
        arrived: BoolArray,
        chances: RealArray,
        first_block: int = 0,
    ) -> None:
        """Add blocks of symbols, each (B, K, τ). `chances` are those that `Strata` takes."""
        if not self._sums[:, 4].any() and arrived.any():
            first = arrived.argmax()
            s = sent[first].astype(complex)
            r = received[first].astype(complex)
            self._gain = ratio(np.vecdot(s, r), np.vecdot(s, s).real)
        values = np.ones((*sent.shape[:2], 5))
        for part in parts_in_cache(len(sent), 16 * sent[0].size):
            s = sent[part].astype(complex)
            r = received[part] - self._gain[:, None] * s
            cross = np.vecdot(s, r)
            energies = (np.vecdot(r, r).real, np.vecdot(s, s).real)
            values[part, :, :4] = np.dstack([cross.real, cross.imag, *energies]) / s.shape[-1]
        values[~arrived] = 0
        self._blocks += len(sent)
        self._sums += values.sum(axis=0)
        self._strata.add(values, chances)

    def close(self) -> None:
        """Free what only further blocks would need."""
        self._strata.close()

    def spectral_efficiency(self, *, debias: bool = False) -> tuple[RealArray, RealArray]:
        """Return each UE's SE in bit/s/Hz and, by the delta method, its standard error."""
        mean = self._sums[:, :4] / self._blocks
        arrived = self._sums[:, 4] / self._blocks
        real, imaginary, residual, sent = mean.T
        cross = real + 1j * imaginary + self._gain * sent
        signal = cross.real**2 + cross.imag**2
        distortion = np.maximum(sent * residual - real**2 - imaginary**2, 1e-15 * signal)
        sinr = ratio(signal, distortion)
        total = signal + distortion
        nats = np.log1p(sinr)
        covariance = self._strata.covariance() / self._blocks**2
        # The gradient of arrived × ln(1 + signal / distortion), over `arrived`.
        along_q = (cross * self._gain.conj()).real
        of_signal = 2 * np.column_stack([cross.real, cross.imag, np.zeros_like(sent), along_q])
        of_distortion = np.column_stack([-2 * real, -2 * imaginary, sent, residual])
        gradient = ratio(of_signal - sinr[:, None] * of_distortion, total[:, None])
        gradient = np.column_stack([gradient, ratio(nats, arrived)])
        variance = np.einsum("ki,kij,kj->k", gradient, covariance, gradient).clip(0)
        # Near SINR 0 the gradient vanishes, and the noise of the gain c / q is what is left.
        gain = ratio(mean[:, :2], sent[:, None])
        gain_noise = covariance[:, 0, 0] + covariance[:, 1, 1]
        gain_noise += np.vecdot(gain, gain * covariance[:, 3, 3:4] - 2 * covariance[:, :2, 3])
        variance += ratio(gain_noise, distortion) ** 2
        if debias:
            spread = covariance[:, :4, :4]
            restore = _adding_gain(self._gain)
            whole_mean = np.einsum("kij,kj->ki", restore, mean)
            whole_spread = restore @ spread @ restore.swapaxes(1, 2)
            nats -= _log_bias(total, whole_mean, whole_spread, 0)
            nats += _log_bias(distortion, mean, spread, 1)
        scale = arrived * self._data_share / np.log(2)
        return scale * nats, scale * np.sqrt(variance)

    def with_constellation(self, efficiency: RealArray, bits: int) -> RealArray:
        """Return what QAM carries at the SINR behind the measured SE. Lost blocks carry nothing."""
        prelog = self._data_share * self._sums[:, 4] / self._blocks
        sinr = np.exp2(ratio(efficiency, prelog)).clip(1) - 1
        carried: RealArray = prelog * mutual_information(sinr, bits)
        return carried


def _adding_gain(gain: ComplexArray) -> RealArray:
    """The matrices (K, 4, 4) that turn (Re c, Im c, e, q) of r - g s into those of r."""
    matrices = np.tile(np.eye(4), (len(gain), 1, 1))
    parts = np.column_stack([gain.real, gain.imag])
    matrices[:, :2, 3] = parts
    matrices[:, 2, :2] = 2 * parts
    matrices[:, 2, 3] = np.abs(gain) ** 2
    return matrices


def _log_bias(value: RealArray, mean: RealArray, covariance: RealArray, weight: int) -> RealArray:
    """The second-order bias of ln(value), where value = q e - weight |c|²."""
    hessian = np.zeros((4, 4))
    hessian[[0, 1, 2, 3], [0, 1, 3, 2]] = -2 * weight, -2 * weight, 1, 1
    gradient = ratio(mean @ hessian, value[:, None])
    curvature = ratio(np.einsum("ij,kij->k", hessian, covariance), value)
    bias: RealArray = (curvature - np.einsum("ki,kij,kj->k", gradient, covariance, gradient)) / 2
    return bias


class PowerMeter:
    """Measures each AP's radiated power, from running sums over the blocks of one interval."""

    def __init__(self) -> None:
        self.blocks = 0
        self.total: RealArray = np.zeros(1)
        self._squares: RealArray = np.zeros(1)

    def add(self, powers_w: RealArray) -> None:
        """Add each AP's mean power in B blocks, (B, M). NaN stands for one that is not known."""
        self.blocks += len(powers_w)
        with np.errstate(over="ignore"):
            self.total = self.total + powers_w.sum(axis=0)
            self._squares = self._squares + (powers_w**2).sum(axis=0)

    @property
    def variance_of_total(self) -> RealArray:
        """The variance of `total`, from the spread between the blocks, which are independent."""
        with np.errstate(over="ignore", invalid="ignore"):
            spread = (self._squares - self.total**2 / self.blocks).clip(0)
        variance: RealArray = spread * self.blocks / max(1, self.blocks - 1)
        return variance
