"""The arrays of a channel file that have values for every link: R, g_los, H and A."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files import artefacts, multipath
from deploy.files.formats.variable import Cells
from deploy.files.loading import arrangement, load_arranged, usual_orders
from deploy.files.request import EXPONENTS, is_logarithmic
from deploy.files.source import Source
from radio.channel.covariance import CovarianceError, repair_covariance

_PERFECT_KNOWLEDGE = (
    "Each channel is then a mean that the APs know, with R = 0. That is perfect channel knowledge, "
    "with no estimation error or pilot contamination."
)
_LEAVE_OUT = "leave APs or UEs out with channel.aps or channel.ues"
# The orders in which others write H.
_TOOL_LAYOUTS = {
    "ue,1,antenna,sample": "DeepMIMO for one base station",
    "ap,ue,1,antenna,sample": "DeepMIMO with its base stations stacked",
    "ap,antenna,ue,1,sample,sample": "Sionna RT with the APs receiving",
    "ue,1,ap,antenna,sample,sample": "Sionna RT with the APs transmitting",
    "sample,ap,antenna,ue,1,sample,sample": "Sionna's OFDM channel",
}


def read_covariance(source: Source) -> NDArray[np.complex128]:
    """Return R, shape (M, K, N, N), Hermitian and positive semidefinite."""
    covariance = _read_finite(source, "R", [matrix_axes(source)])
    try:
        repair_covariance(covariance)
    except CovarianceError as problem:
        raise source.error(
            "R",
            f"at {source.describe_link(problem.ap, problem.ue)} {problem}, which is beyond "
            "rounding. Each matrix must be a covariance in linear units, not dB: for gains in dB, "
            'set channel.units.R = "dB". If the axes are in another order, give it in '
            "channel.axes.R.",
        ) from None
    if source.uses("g_los") and not covariance.any():
        source.warn("R", f"is all zero. {_PERFECT_KNOWLEDGE}")
    if covariance.shape[-1] == 1:
        artefacts.warn_of_losses(source, covariance[..., 0, 0].real)
    return covariance


def read_estimator_matrices(source: Source) -> NDArray[np.complex128]:
    """Return A, shape (M, K, N, N)."""
    return _read_finite(source, "A", [matrix_axes(source)])


def read_los(source: Source) -> NDArray[np.complex128]:
    """Return the channel means, shape (M, K, N)."""
    if not source.workspace.is_matlab:
        return _read_finite(source, "g_los", ["ap,ue,antenna"])
    layouts = ["antenna,ap,ue", "ap*antenna,ue"]
    sizes = source.sizes
    if sizes["ue"] == 1 or sizes["ap"] * sizes["antenna"] == 1:
        layouts.append("ue,ap*antenna")  # a vector, which may be a row or a column
    if _is_in_cells(source, "g_los"):
        layouts = ["antenna,1,ap,ue", "1,antenna,ap,ue", *layouts]
    return _read_finite(source, "g_los", layouts)


def read_samples(source: Source) -> NDArray[np.complex128]:
    """Return H, shape (S, M, K, N), with every value finite."""
    if source.request.has_paths:
        stored, delays_s = multipath.read_paths(source)
        _refuse_infinite(source, stored)
        by_axis = multipath.frequency_response(source, stored, delays_s)
    else:
        by_axis = _load_samples(source)
        stored = by_axis.reshape(-1, *by_axis.shape[2:])
        _refuse_infinite(source, stored)
    samples = _without_gaps(source, by_axis.reshape(-1, *by_axis.shape[2:]))
    artefacts.warn_of_unused_samples(source, by_axis)
    artefacts.warn_of_normalised_samples(source, stored)
    count = samples.shape[0]
    antennas = samples.shape[3]
    if samples.any() and (samples == samples[0]).all():
        found = "one sample" if count == 1 else f"{count} samples that are all the same"
        source.warn("H", f"has {found}. {_PERFECT_KNOWLEDGE} For fading, give more samples, or R.")
    elif artefacts.varies_little(samples):
        has_paths = source.request.has_paths
        remedy = " Check that channel.subcarrier_spacing_hz is in Hz." if has_paths else ""
        source.warn(
            "H",
            "has samples that are nearly the same, with 99% of each link's power in its mean. The "
            f"APs know that mean, so their channel knowledge is nearly perfect.{remedy}",
        )
    elif count <= antennas:
        source.warn(
            "H",
            f"gives S = {count} samples for N = {antennas} antennas an AP, too few for a sample "
            "covariance of full rank. If those numbers are wrong, set channel.axes.H.",
        )
    return samples


def _load_samples(source: Source) -> NDArray[np.complex128]:
    """Return shape (T, F, M, K, N), where F is the last sample axis and T joins the others."""
    is_matlab = source.workspace.is_matlab
    whole_network = "antenna,ap,ue,sample" if is_matlab else "sample,ap,ue,antenna"
    [default] = usual_orders(source.array("H"), [whole_network])
    if is_matlab and "H" not in source.request.axes and len(source.array("H").shape) < 4:
        raise source.error(
            "H",
            "has fewer axes than usual, so it is either a single sample or in another layout. Set "
            f'channel.axes.H to "{default}" for the first, or to a layout such as '
            '"ap*antenna=4,sample,ue".',
        )
    others = "" if "H" in source.request.axes else _other_layouts(source)
    try:
        samples = load_arranged(source, "H", [default])
    except InputError as error:
        raise InputError(f"{error}{others}") from None
    if others:
        source.warn(
            "H", f'is read as "{default}".{others} Setting channel.axes.H ends this warning.'
        )
    earlier_axes = arrangement(source, "H", [default]).lengths("sample")[:-1]
    return samples.reshape(math.prod(earlier_axes), -1, *samples.shape[1:])


def _refuse_infinite(source: Source, values: NDArray[np.complex128]) -> None:
    is_infinite = np.isinf(values).reshape(*values.shape[:3], -1).any(axis=(0, 3))
    _refuse_any(source, "H", np.asarray(is_infinite), "infinite values")


def _other_layouts(source: Source) -> str:
    """Return a sentence for each well-known order of axes that H has the shape for."""
    shape = source.shape("H")
    known = _TOOL_LAYOUTS
    if _is_in_cells(source, "H"):
        known = {"antenna,sample,ap,ue": "one cell for each link"}
    return "".join(
        f' Its shape fits the order of {tool}: channel.axes.H = "{layout}".'
        for layout, tool in known.items()
        if len(words := layout.split(",")) == len(shape)
        and not ("ap" in words and source.array("H").is_per_ap)
        and all(length == 1 for word, length in zip(words, shape, strict=True) if word == "1")
    )


def _is_in_cells(source: Source, name: str) -> bool:
    return isinstance(source.workspace.find(source.request.stored_names(name)[0]), Cells)


def _without_gaps(source: Source, samples: NDArray[np.complex128]) -> NDArray[np.complex128]:
    gaps = np.asarray(np.isnan(samples).any(axis=3))
    # Every AP replays the same sample in a block, so a gap on one link spoils it for all.
    spoiled = gaps.any(axis=(1, 2))
    if not spoiled.any():
        return samples
    ap, ue = np.unravel_index(gaps.sum(axis=0).argmax(), gaps.shape[1:])
    found = (
        f"has NaN in {spoiled.sum()} of its {len(samples)} samples, most often at "
        f"{source.describe_link(int(ap), int(ue))}."
    )
    if spoiled.all():
        raise source.error(
            "H",
            f"{found} channel.drop_nan_samples would leave none. Fill the gaps, "
            f"{_no_signal(source, 'H')}, or {_LEAVE_OUT}.",
        )
    if not source.request.drop_nan_samples:
        raise source.error("H", f"{found} To drop them, set channel.drop_nan_samples = true.")
    source.warn("H", f"{found} They are dropped, which leaves {(~spoiled).sum()}.")
    kept: NDArray[np.complex128] = samples[~spoiled]
    return kept


def matrix_axes(source: Source) -> str:
    """Return the order in which the file's own program keeps R and A."""
    return "antenna,antenna,ap,ue" if source.workspace.is_matlab else "ap,ue,antenna,antenna"


def _read_finite(source: Source, name: str, defaults: Sequence[str]) -> NDArray[np.complex128]:
    values = load_arranged(source, name, defaults)
    finite_links = np.isfinite(values).reshape(*values.shape[:2], -1).all(axis=2)
    _refuse_any(source, name, np.asarray(~finite_links), "NaN or infinite values")
    return values


def _refuse_any(source: Source, name: str, bad_links: NDArray[np.bool_], what: str) -> None:
    if bad_links.any():
        ap, ue = np.argwhere(bad_links)[0]
        raise source.error(
            name,
            f"has {what} on {bad_links.sum()} of its {bad_links.size} links, first at "
            f"{source.describe_link(ap, ue)}. Replace them, {_no_signal(source, name)}, "
            f"or {_LEAVE_OUT}.",
        )


def _no_signal(source: Source, name: str) -> str:
    """Say how to write a link that has no signal. In dB, 0 would be a strong one."""
    unit = source.request.units.get(name)
    if unit is not None and is_logarithmic(unit):
        return f"with {'inf' if unit == '-dB' else '-inf'} for a link that has no signal, in {unit}"
    advice = "with 0 for a link that has no signal"
    if name in EXPONENTS and not unit:
        return f"{advice} (in dB that is -inf, and needs channel.units.{name})"
    return advice
