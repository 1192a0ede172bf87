"""Signs that valid numbers are not the channel: unused subcarriers, normalised links, losses."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.files.formats.workspace import leaf
from deploy.files.ranges import as_ranges
from deploy.files.request import decibels_named
from deploy.files.source import Source

_FAR_ABOVE = 100.0
_FAR_BELOW = 0.1
_FALSE_ALARMS = 1e-4
_FEWEST_FOR_A_CONSTANT = 4  # Fewer quantised values may be equal by chance.
_SAME_POWER = 1e-4  # well above the rounding of single precision
_STEADY_SHARE = 0.99
_LOSSES_DB = (40, 250)
_LOSS_NAME = re.compile(r"(?<![a-z])pl(?![a-z])|loss|attenuation", re.IGNORECASE)


def warn_of_unused_samples(source: Source, samples: NDArray[np.complex128]) -> None:
    """Point out samples that hold no channel, such as guard bands. They would count as fading.

    `samples` is (T, F, M, K, N), where F is the axis that `channel.samples` chooses along.
    """
    flat = samples.reshape(-1, *samples.shape[2:])
    kinds = _odd_samples(flat)
    is_odd = np.any(list(kinds.values()), axis=0).reshape(samples.shape[:2])
    if not is_odd.any() or is_odd.all():
        return
    found = (
        f"has {is_odd.sum()} of its {is_odd.size} samples "
        f"{' or '.join(kind for kind, where in kinds.items() if where.any())} on every link"
    )
    indices = np.array(source.request.choice.get("sample", range(samples.shape[1])))
    along_last = is_odd.any(axis=0)
    # Choosing along the last axis is no remedy if it would mostly drop good samples.
    if along_last.all() or is_odd[:, along_last].mean() <= 0.5:
        places = as_ranges(np.flatnonzero(is_odd))
        remedy = "make them NaN and set channel.drop_nan_samples = true"
    else:
        places = as_ranges(indices[along_last])
        remedy = f"set channel.samples = {as_ranges(indices[~along_last])}"
    source.warn(
        "H",
        f"{found}: {places}, counted from 0. They count as fading. If they are unused subcarriers "
        f"or were not measured, {remedy}.",
    )


def _odd_samples(samples: NDArray[np.complex128]) -> dict[str, NDArray[np.bool_]]:
    """Return which of the samples (S, M, K, N) are odd in each way. Those with NaN are not."""
    values = samples.reshape(len(samples), -1)
    is_zero = ~values.any(axis=1)
    is_constant = (values == values[:, :1]).all(axis=1) & ~is_zero
    if values.shape[1] < _FEWEST_FOR_A_CONSTANT or (is_constant | is_zero).all():
        is_constant[:] = False
    kinds = {"zero": is_zero, "equal to one constant": is_constant}
    powers = _power(samples, axis=3).reshape(len(samples), -1)
    is_other = ~(is_zero | is_constant | np.isnan(powers).any(axis=1))
    if is_other.any() and (medians := np.median(powers[is_other], axis=0)).any():
        ratios = powers[:, medians > 0] / medians[medians > 0]
        # L Rayleigh links average below x times their medians with a probability under (2x)^L.
        deep_fade = (_FALSE_ALARMS / len(samples)) ** (1 / ratios.shape[1]) / 2
        is_low = ratios.mean(axis=1) < min(deep_fade, _FAR_BELOW)
        kinds["far below the rest"] = is_other & is_low
        kinds["far above the rest"] = is_other & (ratios.min(axis=1) > _FAR_ABOVE)
    return kinds


def varies_little(samples: NDArray[np.complex128]) -> bool:
    """Tell whether every link of (S, M, K, N) has nearly all its power in its mean."""
    with np.errstate(over="ignore", invalid="ignore"):
        steady = _power(samples.mean(axis=0), axis=2)
        total = _power(samples, axis=3).mean(axis=0)
        return bool(total.any() and (steady >= _STEADY_SHARE * total).all())


def warn_of_normalised_samples(source: Source, values: NDArray[np.complex128]) -> None:
    """`values` is (S, M, K, ...), and holds samples or the amplitudes of paths."""
    by_sample = _power(values.reshape(*values.shape[:3], -1), axis=3)
    powers = np.nansum(by_sample, axis=0)
    is_normalised = _is_normalised(powers, np.moveaxis(values, 0, 2))
    if source.request.samples and not source.request.has_paths:
        # Some of the samples have only about the unit power that all of them have exactly.
        live = powers[powers > 0] / (len(values) * values.shape[3])
        is_normalised |= len(live) > 1 and bool((np.abs(np.log2(live)) < 1).all())
    if is_normalised:
        _warn_of_no_path_loss(source, "H")


def warn_of_normalised_statistics(
    source: Source, covariance: NDArray[np.complex128], los: NDArray[np.complex128] | None
) -> None:
    """Correlation matrices are often saved with a trace of N, and the gains apart from them."""
    scattered = np.einsum("mkii->mk", covariance).real
    powers = scattered if los is None else scattered + _power(los, axis=2)
    if _is_normalised(powers, covariance):
        _warn_of_no_path_loss(source, "R")


def _is_normalised(powers: NDArray[np.float64], values: NDArray[np.complex128]) -> bool:
    """Tell whether links (M, K, ...) that differ have one power. Equal links are meant to be so."""
    live = np.argwhere(powers > 0)
    if len(live) < 2 or np.ptp(powers[powers > 0]) > _SAME_POWER * powers.max():
        return False
    first = np.abs(values[*live[0]])
    tolerance = 10 * _SAME_POWER * np.nanmax(first)
    return any((np.abs(np.abs(values[*link]) - first) > tolerance).any() for link in live[1:])


def _warn_of_no_path_loss(source: Source, name: str) -> None:
    source.warn(
        name,
        "has the same mean power on every link, so it was probably normalised and the path loss "
        "is gone. Save it without normalisation, or scale each link by its gain.",
    )


def warn_of_losses(source: Source, gains: NDArray[np.float64]) -> None:
    """Point out single-antenna gains (M, K) that look like losses, by their values or name."""
    read = source.read["R"]
    live = gains[gains > 0]
    if read.unit == "dB":
        live = 10 * np.log10(live)
    elif read.unit is not None or decibels_named(source.describe("R")):
        return  # The unit is given, or the name draws a warning of its own.
    if not live.size:
        return
    lowest = live.min()
    highest = live.max()
    # Linear gains span orders of magnitude.
    by_values = read.unit is None and _LOSSES_DB[0] <= lowest < highest <= _LOSSES_DB[1]
    if by_values or (lowest > _LOSSES_DB[0] and _LOSS_NAME.search(leaf(read.stored_as))):
        ending = ', or "linear" if they are gains' if read.unit is None else ""
        source.warn(
            "R",
            f"holds values from {lowest:g} to {highest:g}, which look like losses but are taken as "
            f'gains. For losses in dB, set channel.units.R = "-dB"{ending}.',
        )


def _power(values: NDArray[Any], axis: int) -> NDArray[np.float64]:
    with np.errstate(over="ignore"):  # Absurd values are refused later, by their SNR.
        return np.asarray((np.abs(values) ** 2).sum(axis=axis))
