"""Warnings of valid numbers that are not the channel. Each is given only for its cause."""

import numpy as np
import pytest
from scipy.io import netcdf_file

from cellfree import InputError, Scenario
from deploy.analysis.network import build_network
from tests.deploy.files.support import read_channels
from tests.support import EXAMPLES


def fading(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("factor", "kind"), [(1e-2, "far below"), (0.15, "far below"), (1e2, "far above")]
)
def test_subcarriers_that_hold_noise_or_junk_at_every_time(save_npz, factor, kind):
    samples = fading(5, 16, 4, 3, 2)
    samples[:, [0, 8, 9]] *= factor
    path = save_npz(H=samples)
    axes = {"H": "sample,sample,ap,ue,antenna"}
    [warning] = read_channels(path, axes=axes).warnings
    assert f"15 of its 80 samples {kind}" in warning
    assert 'channel.samples = ["1-7", "10-15"]' in warning
    assert read_channels(path, axes=axes, samples=["1-7", "10-15"]).warnings == ()


def test_a_lost_time_step_cannot_be_chosen_away(save_npz):
    samples = fading(5, 16, 3, 2, 2)
    samples[2] = 0
    axes = {"H": "sample,sample,ap,ue,antenna"}
    [warning] = read_channels(save_npz(H=samples), axes=axes).warnings
    assert '["32-47"]' in warning and "drop_nan_samples" in warning


def test_samples_are_named_as_the_file_counts_them_though_gaps_are_dropped(save_npz):
    samples = fading(16, 3, 2, 2)
    samples[1, 0, 0] = np.nan
    samples[5:] = 0
    _, warning = read_channels(save_npz(H=samples), drop_nan_samples=True).warnings
    assert '["5-15"]' in warning


@pytest.mark.parametrize("links", [(1, 1, 1), (2, 1, 1), (1, 2, 4), (4, 3, 2)])
def test_deep_fades_and_similar_gains_draw_no_warning(tmp_path, links):
    for seed in range(20):
        np.save(tmp_path / "a.npy", fading(500, *links, seed=seed))
        assert read_channels(tmp_path / "a.npy", axes={"H": "sample,ap,ue,antenna"}).warnings == ()


@pytest.mark.parametrize("name", ["etoile", "munich"])
def test_parts_of_ray_traced_files_draw_no_warning(name):
    for choice in ({}, {"aps": ["0-3"]}, {"ues": [0, 1]}, {"samples": ["0-99"]}):
        channel = {"file": EXAMPLES / f"data/{name}.mat"} | choice
        assert build_network(Scenario(channel=channel)).warnings == ()


@pytest.mark.parametrize(("scatter", "is_steady"), [(0.05, True), (0.2, False)])
def test_samples_that_hardly_vary(save_npz, scatter, is_steady):
    gains = np.arange(1, 7).reshape(3, 2, 1)
    samples = gains * (1 + scatter * fading(200, 3, 2, 2) / np.sqrt(2))
    warnings = read_channels(save_npz(H=samples)).warnings
    assert ["nearly perfect" in warning for warning in warnings] == [True] * is_steady


def test_axes_that_the_file_labels_the_other_way_round(tmp_path):
    (tmp_path / "a.csv").write_text(",ue0,ue1\nAP0,0.5,2\nAP1,7,3\n")
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name in "n_aps", "user":
            file.createDimension(name, 2)
        file.createVariable("R", "d", ("n_aps", "user"))[:] = [[0.5, 2], [7, 3]]
    for name, label in ("a.csv", "'AP0'"), ("a.nc", "'n_aps'"):
        assert read_channels(tmp_path / name, axes={"R": "ap,ue"}).warnings == ()
        [warning] = read_channels(tmp_path / name, axes={"R": "ue,ap"}).warnings
        assert f"labels {label} for the UEs" in warning


def test_losses_in_the_unit_of_gains_are_suspected_at_an_absurd_snr(save_npz):
    channel = {"file": save_npz(R=[[95, 120]]), "axes": {"R": "ap,ue"}, "units": {"R": "dB"}}
    with pytest.raises(InputError, match='"-dB"'):
        build_network(Scenario(channel=channel | {"noise_power_w": 6e-13}))


def test_correlation_matrices_without_their_gains(save_npz, network):
    unit = network["R"] / np.einsum("mkii->mk", network["R"])[..., None, None]
    unit[0, 0] = 0
    [warning] = read_channels(save_npz(R=unit.astype(np.complex64))).warnings
    assert "path loss is gone" in warning
    assert read_channels(save_npz(R=np.tile(np.eye(2), (5, 3, 1, 1)))).warnings == ()


@pytest.mark.parametrize(
    ("name", "values", "unit", "is_loss"),
    [
        ("beta", [[61, 140], [0, 99]], None, True),
        ("pathLoss", [[61, 300], [80, 99]], None, True),
        ("PL_dB", [[61, 90], [80, 99]], "dB", True),
        ("beta", [[61, 140], [80, 99]], "linear", False),
        ("snr", [[61, 90], [80, 99]], "dB", False),
        ("beta", [[6, 140], [80, 99]], None, False),
        ("pathloss", [[1e-9, 1e-8], [1e-11, 1e-10]], None, False),
    ],
)
def test_losses_taken_for_gains(save_npz, name, values, unit, is_loss):
    keys = {"variables": {"R": name}, "axes": {"R": "ap,ue"}, "units": {"R": unit} if unit else {}}
    warnings = read_channels(save_npz(**{name: values}), **keys).warnings
    assert ["look like losses" in warning for warning in warnings] == [True] * is_loss


@pytest.mark.parametrize(
    ("snr_db", "words"),
    [
        ([[85, 20, 3], [10, 90, 0]], ["AP 1, UE 1", "2 links in all"]),
        ([[130, 120, 110], [125, 105, 115]], ["unit mistake"]),
        ([[65, 20, 3], [10, 9, 0]], []),
        ([[70, -300, -300], [-300, 65, -300]], []),
    ],
)
def test_a_few_links_or_all_are_too_strong(save_npz, snr_db, words):
    channel = {"file": save_npz(R=snr_db, p=1), "axes": {"R": "ap,ue"}, "units": {"R": "dB"}}
    warnings = build_network(Scenario(channel=channel)).warnings
    assert len(warnings) == bool(words) and all(word in warnings[0] for word in words)
