"""Which UEs a power rule takes care of."""

import numpy as np

from radio.arrays import BoolArray, RealArray

FAINT_SNR = 1e-3
"""Below this, summed over its APs, a UE's SE is near 0 whatever the powers."""
_HOPELESS_SINR = 1e-2


def covered(gains: RealArray, serving: BoolArray, powers_w: RealArray) -> BoolArray:
    """Return the UEs (K,) that are worth others' power. If all are faint, none is the worse."""
    snr = (gains * serving).sum(axis=0) * powers_w
    return np.asarray(snr >= FAINT_SNR if snr.max() >= FAINT_SNR else snr > 0)


def worth_equalising(alone: RealArray) -> BoolArray:
    """Return the UEs (K,) that would not pull a common SINR to nothing, from their SINRs alone.

    A fair SNR does not ensure that: a stronger UE on the same pilot can spoil the estimate.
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
