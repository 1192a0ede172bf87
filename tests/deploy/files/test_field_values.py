"""Files of tests/data/field, with the uplink SE of MR that the same numbers give if clean."""

import importlib.util
import sys

import numpy as np
import pytest

from cellfree import InputError, Scenario, analyze
from deploy.analysis.network import build_network
from tests.deploy.files.support import DATA
from tests.support import ROOT

FIELD = ROOT / "tests/data/field"
MR = {"scheme": "mr", "fusion": "sum"}
NOISE = {"noise_power_w": 6e-13}
GAINS = {"axes": {"R": "ap,ue"}}
LOSS = GAINS | {"variables": {"R": "PL"}}
PARTS = {"variables": {"H": ["re", "im"]}}
ONE_AP = {"axes": {"H": "sample,ue,antenna"}}
GROUPS = {"variables": {"H": "/ap{ap}/H"}}
RAGGED = {"variables": {"R": "beta"}, "axes": {"R": "ap,1,1,ue"}}

needs_h5py = pytest.mark.skipif(not importlib.util.find_spec("h5py"), reason="it needs h5py")


def scenario(file, channel):
    return Scenario(channel={"file": FIELD / file} | channel, processing=MR)


def site(aps, ues):
    network = {"ap_positions": FIELD / aps, "ue_positions": FIELD / ues, "wrap_around": False}
    return Scenario(network=network, processing=MR)


def mean_se(scenario):
    return round(float(np.mean(analyze(scenario).uplink.se_predicted)), 3)


@pytest.mark.parametrize(
    ("file", "channel", "expected"),
    [
        ("guard_band.npz", {"samples": ["8-55"]}, 2.716),
        ("guard_junk.npz", {"samples": ["1-28", "36-63"]}, 4.479),
        ("loss.mat", LOSS | NOISE | {"units": {"R": "-dB"}}, 0.984),
        ("unsigned.nc", PARTS, 0.356),
        ("station{ap}.npy", ONE_AP, 0.794),
        ("station{ap}.npy", {}, 0.794),
        pytest.param("groups.h5", ONE_AP | GROUPS, 0.794, marks=needs_h5py),
        ("radio_map.npz", NOISE | {"axes": {"R": "ap,ue,ue"}, "ues": [0, 7, 13]}, 0.637),
        ("gains.csv", GAINS | NOISE, 0.521),
        ("ragged.mat", RAGGED | {"aps": ["0-2"]}, 0.467),
        pytest.param("user_block.h5", {}, 0.386, marks=needs_h5py),
    ],
)
def test_the_right_value_with_no_warning(file, channel, expected):
    assert mean_se(scenario(file, channel)) == expected
    assert build_network(scenario(file, channel)).warnings == ()


@pytest.mark.parametrize(
    ("file", "channel", "words"),
    [
        ("guard_band.npz", {}, ["16 of its 64 samples zero", 'channel.samples = ["8-55"]']),
        ("guard_band.npz", {"samples": ["4-55"]}, ['["4-7"]', 'channel.samples = ["8-55"]']),
        ("guard_junk.npz", {}, ['[0, "29-35"]', 'channel.samples = ["1-28", "36-63"]']),
        ("unit_links.npz", {}, ["path loss is gone"]),
        ("unit_links.npz", {"samples": ["8-55"]}, ["path loss is gone"]),
        ("loss.mat", LOSS, ["from 95 to 120", 'channel.units.R = "-dB"']),
        ("outlier.npz", GAINS, ["AP 1, UE 0", "131 dB", "at most 20 dB"]),
        ("outlier.npz", GAINS | {"aps": [1, 2], "ues": [1, 0]}, ["AP 1, UE 0"]),
    ],
)
def test_the_one_warning(file, channel, words):
    [warning] = build_network(scenario(file, channel)).warnings
    assert [word for word in words if word not in warning] == []
    assert "unit mistake" not in warning


@needs_h5py
@pytest.mark.parametrize("file", ["unwritten.nc", "range.nc"])
def test_values_that_netcdf_marks_as_missing(file):
    with pytest.raises(InputError, match="NaN in 10 of its 200 samples"):
        analyze(scenario(file, PARTS))
    assert mean_se(scenario(file, PARTS | {"drop_nan_samples": True})) == 0.355


def test_no_path_in_decibels(save_npz):
    channel = GAINS | {"units": {"R": "dB"}}
    with pytest.raises(InputError, match=r"AP 0, UE 1 .* with -inf for a link that has no signal"):
        analyze(scenario("snr_nan_db.npz", channel))
    with pytest.raises(InputError, match="with inf for a link"):
        analyze(scenario("snr_nan_db.npz", GAINS | {"units": {"R": "-dB"}}))
    stored = np.load(FIELD / "snr_nan_db.npz")["R"]
    mended = save_npz(R=np.where(np.isnan(stored), -np.inf, stored))
    assert mean_se(scenario(mended, channel)) == 0.556


def test_a_ray_tracers_paths():
    channel = NOISE | {
        "variables": {"H": "a", "delay": "tau"},
        "axes": {"H": "ap,antenna,ue,1,path,sample", "delay": "ap,ue,path"},
        "subcarriers": 64,
        "subcarrier_spacing_hz": 312.5e3,
    }
    result = analyze(scenario("paths.npz", channel))
    assert np.round(result.uplink.se_predicted, 3).tolist() == [1.567, 1.199]
    assert result.warnings == [] and "6 paths" in " ".join(str(result).split())


def test_cells_of_unequal_length_need_a_choice():
    with pytest.raises(InputError, match=r"element 2 is \(4, 1\).*channel\.aps"):
        analyze(scenario("ragged.mat", RAGGED))


def test_one_site_in_each_form():
    assert mean_se(site("metres_aps.csv", "metres_ues.csv")) == 1.386
    assert mean_se(site("ap_positions.npy", "metres_ues.csv")) == 1.386
    in_degrees = site("latlon_aps.csv", "latlon_ues.csv")
    assert mean_se(in_degrees) == pytest.approx(1.386, abs=0.02)
    assert build_network(in_degrees).warnings == ()
    with pytest.raises(InputError, match="share no origin"):
        analyze(site("latlon_aps.csv", "metres_ues.csv"))


@pytest.mark.parametrize(
    ("aps", "ues", "named"),
    [
        ("deg_aps.csv", "deg_ues.csv", "ap_positions and ue_positions are"),
        ("metres_aps.csv", "deg_ues.csv", "ue_positions are"),
    ],
)
def test_degrees_under_the_headings_x_and_y(aps, ues, named):
    [warning] = build_network(site(aps, ues)).warnings
    assert warning.startswith(named) and "lat and lon" in warning


@needs_h5py
def test_a_filter_that_is_not_installed():
    if importlib.util.find_spec("hdf5plugin"):
        assert mean_se(scenario("zstd.nc", PARTS)) == 0.356
    else:
        with pytest.raises(InputError, match=r"zstd\.nc.*Zstandard.*pip install hdf5plugin"):
            analyze(scenario("zstd.nc", PARTS))


@pytest.mark.parametrize("file", ["groups.h5", "range.nc", DATA / "hdf5storage_v73.mat"])
def test_without_h5py_only_its_files_are_refused(monkeypatch, file):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=rf"{(FIELD / file).name} is .*pip install h5py"):
        analyze(scenario(file, {}))
    assert mean_se(scenario("unsigned.nc", PARTS)) == 0.356
