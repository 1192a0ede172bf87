"""Samples from the paths that a ray tracer or a channel model gives."""

import math

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files.limits import MAX_FILE_BYTES, describe_bytes
from deploy.files.loading import arrangement, load_arranged, require_choice_within
from deploy.files.request import Request
from deploy.files.source import Source

_NO_PATH = -1
_LONGEST_PLAUSIBLE_DELAY_S = 1e-3


def check_path_keys(request: Request) -> None:
    """The keys of the subcarriers and of the delays go with a `path` axis, and only with one."""
    needed = {
        "channel.subcarriers": request.subcarriers is not None,
        "channel.subcarrier_spacing_hz": request.subcarrier_spacing_hz is not None,
    }
    if request.has_paths:
        if missing := [key for key, is_set in needed.items() if not is_set]:
            raise InputError(
                "channel.axes.H has a path axis, and the paths are added up on each subcarrier. "
                f"Set {' and '.join(missing)}."
            )
        return
    for key, is_set in (needed | {"the variable delay": request.asks_for("delay")}).items():
        if is_set:
            raise InputError(
                f"{key} has no effect unless channel.axes.H has a path axis. Name that axis, or "
                "remove the key."
            )


def read_paths(source: Source) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """Return amplitudes (S, M, K, N, P), and delays in seconds that broadcast to them.

    Where the file marks that there is no path, both are 0.
    """
    amplitudes = load_arranged(source, "H", [])
    if not source.has("delay"):
        raise InputError(source.describe_absence("delay"))
    delays_s = _read_delays(source, amplitudes.shape)
    is_unknown = np.isnan(delays_s)
    is_absent = (delays_s == _NO_PATH) | (is_unknown & (np.nan_to_num(amplitudes) == 0))
    amplitudes[is_absent] = 0
    amplitudes[is_unknown & ~is_absent] = np.nan  # A path without its delay is a gap.
    delays_s[is_unknown | (delays_s == _NO_PATH)] = 0
    if (longest_s := np.abs(delays_s).max()) > _LONGEST_PLAUSIBLE_DELAY_S:
        source.warn(
            "delay",
            f"reaches {longest_s:g}, which is read as seconds. If it is in ns, µs or taps, "
            f"convert it. Only {_NO_PATH} and NaN mean that there is no path.",
        )
    return amplitudes, delays_s


def _read_delays(source: Source, shape: tuple[int, ...]) -> NDArray[np.float64]:
    defaults = ["path,ap,ue" if source.workspace.is_matlab else "ap,ue,path"]
    delays_s = load_arranged(source, "delay", defaults)
    if np.isinf(delays_s).any() or np.nan_to_num(delays_s.imag).any():
        raise source.error(
            "delay", f"has complex or infinite values. Give seconds, and {_NO_PATH} for no path."
        )
    samples, _, _, antennas, paths = shape
    # Delays may change between drops, and yet stay the same over the time steps of each.
    own = arrangement(source, "delay", defaults).lengths("sample")
    leading = arrangement(source, "H", []).lengths("sample")[: len(own)]
    fits_samples = len(delays_s) in (1, samples) or own == leading
    if not fits_samples or delays_s.shape[3] not in (1, antennas) or delays_s.shape[4] != paths:
        raise source.error(
            "delay",
            f"does not fit {source.describe('H')}, which has {paths} paths. It needs as many, and "
            "any antenna or sample axes as they are there. Correct channel.axes.delay.",
        )
    return np.repeat(delays_s.real, samples // len(delays_s) if len(delays_s) > 1 else 1, axis=0)


def frequency_response(
    source: Source, amplitudes: NDArray[np.complex128], delays_s: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """Return H(f) = Σ a exp(-j 2π f τ) on the F chosen subcarriers, shape (S, F, M, K, N).

    Of C subcarriers, number i lies at f = (i - ⌊C / 2⌋) Δf from the carrier.
    """
    request = source.request
    assert request.subcarriers and request.subcarrier_spacing_hz
    require_choice_within(source, "H", "sample", request.subcarriers)
    kept = request.choice.get("sample", range(request.subcarriers))
    shape = (len(amplitudes), len(kept), *amplitudes.shape[1:-1])
    if (needed_bytes := 16 * math.prod(shape)) > MAX_FILE_BYTES:
        raise source.error(
            "H",
            f"would take {describe_bytes(needed_bytes)} on {len(kept):,} subcarriers, above the "
            f"limit of {describe_bytes(MAX_FILE_BYTES)}. Choose fewer with channel.samples.",
        )
    response = np.empty(shape, np.complex128)
    for place, subcarrier in enumerate(kept):
        offset_hz = (subcarrier - request.subcarriers // 2) * request.subcarrier_spacing_hz
        response[:, place] = (amplitudes * np.exp(-2j * np.pi * offset_hz * delays_s)).sum(axis=-1)
    return response
