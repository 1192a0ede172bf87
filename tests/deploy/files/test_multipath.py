"""A `path` axis, against the discrete Fourier transform of the taps that the paths lie on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from deploy.errors import InputError
from tests.deploy.files.support import read_channels

AXES = {"H": "sample,ap,ue,antenna,path,sample", "delay": "sample,ap,ue,path"}
KEYS = {"axes": AXES, "subcarriers": 8, "subcarrier_spacing_hz": 1e6}


@pytest.fixture
def amplitudes():
    """2 drops, 3 APs, 2 UEs, 2 antennas, 4 paths and 3 time steps."""
    return np.random.default_rng(1).normal(size=(2, 3, 2, 2, 4, 3, 2)) @ [1, 1j]


@pytest.mark.parametrize(("count", "samples"), [(8, None), (7, None), (8, [6, "1-2"])])
def test_delays_for_each_drop(save_npz, amplitudes, count, samples):
    taps = np.random.default_rng(2).integers(-2, 5, (2, 3, 2, 4))
    response = np.zeros((2, 3, count, 3, 2, 2), complex)
    for drop, ap, ue, path in np.ndindex(taps.shape):
        response[drop, :, taps[drop, ap, ue, path], ap, ue] += amplitudes[drop, ap, ue, :, path].T
    expected = np.fft.fftshift(np.fft.fft(response, axis=2), axes=2)
    expected = expected[:, :, [6, 1, 2]] if samples else expected
    path = save_npz(H=amplitudes, delay=taps / (count * 1e6))
    file = read_channels(path, **KEYS | {"subcarriers": count}, samples=samples, ues=[1])
    assert_allclose(file.samples, expected.reshape(-1, 3, 2, 2)[:, :, [1]], atol=1e-13)


@pytest.mark.parametrize(("delay", "amplitude"), [(-1, 5), (-1, np.nan), (np.nan, np.nan)])
def test_marks_for_no_path(save_npz, amplitudes, delay, amplitude):
    delays = np.random.default_rng(3).uniform(0, 1e-6, (2, 3, 2, 4))
    expected = read_channels(save_npz(H=amplitudes[..., :3, :], delay=delays[..., :3]), **KEYS)
    amplitudes[..., 3, :] = amplitude
    delays[..., 3] = delay
    file = read_channels(save_npz(H=amplitudes, delay=delays), **KEYS)
    assert_allclose(file.samples, expected.samples)
    assert file.warnings == ()


def test_delays_in_nanoseconds_and_normalised_paths(save_npz, amplitudes):
    amplitudes /= np.linalg.norm(amplitudes, axis=4, keepdims=True)
    path = save_npz(H=amplitudes, delay=np.full((2, 3, 2, 4), 250))
    unit, normalised = read_channels(path, **KEYS).warnings
    assert "reaches 250, which is read as seconds" in unit and "path loss is gone" in normalised


@pytest.mark.parametrize(
    ("delay", "keys", "message"),
    [
        (np.zeros((2, 3, 2, 5)), {}, "has 4 paths"),
        (np.zeros((3, 3, 2, 4)), {}, "sample axes as they are there"),
        (np.full((2, 3, 2, 4), np.inf), {}, "infinite"),
        (np.full((2, 3, 2, 4), np.nan), {}, "has NaN"),
        (np.zeros((2, 3, 2, 4)), {"samples": [8]}, "has 8 samples .* holds 8"),
        (np.zeros((2, 3, 2, 4)), {"subcarriers": 10**7}, "above the limit of 4 GiB"),
        (0, {"variables": {"delay": ""}}, "no variable delay"),
        (0, {"subcarriers": None}, r"Set channel\.subcarriers\."),
        (0, {"axes": {}}, "subcarriers has no effect unless"),
    ],
)
def test_what_does_not_fit(save_npz, amplitudes, delay, keys, message):
    with pytest.raises(InputError, match=message):
        read_channels(save_npz(H=amplitudes, delay=delay), **KEYS | keys)
