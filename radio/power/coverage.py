"""Which UEs a power rule takes care of, and which it leaves out.

docs/explanation/power.md gives the thresholds under "A UE with no coverage".
"""

import numpy as np

from radio.arrays import BoolArray, RealArray

FAINT_SNR = 1e-3
"""Below this, summed over its APs, a UE's SE is near 0 whatever the powers."""
_HOPELESS_SINR = 1e-2


def covered(gains: RealArray, serving: BoolArray, powers_w: RealArray) -> BoolArray:
    """Return whether each UE (K,) is heard well enough to be given power.

    That is p_k Σ_m β_mk ≥ FAINT_SNR over its serving APs, for `gains` β and `serving` (M, K), and
    `powers_w` p (K,). If no UE reaches that, every UE with any signal counts.
    """
    snr = (gains * serving).sum(axis=0) * powers_w
    return np.asarray(snr >= FAINT_SNR if snr.max() >= FAINT_SNR else snr > 0)


def worth_equalising(alone: RealArray) -> BoolArray:
    """Return whether each UE (K,) can share a common SINR without pulling it to nothing.

    `alone` (K,) is its SINR with all others silent, which must exceed -20 dB, or else be within
    20 dB of the best. A fair SNR does not ensure that: a stronger UE on the same pilot can spoil
    the estimate.
    """
    return np.asarray(alone > _HOPELESS_SINR * min(1, alone.max()))


def raised(values: RealArray, exponent: float, where: BoolArray) -> RealArray:
    """Return values ** exponent, and 0 wherever they are zero or not chosen."""
    chosen = where & (values > 0)
    powers: RealArray = np.where(chosen, values, 1) ** exponent * chosen
    return powers


def ids(ues: BoolArray) -> tuple[int, ...]:
    """Return the UEs that a mask marks."""
    return tuple(np.flatnonzero(ues).tolist())
