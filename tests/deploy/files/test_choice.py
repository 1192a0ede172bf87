"""`channel.aps`, `channel.ues` and `channel.units`, and what keys replace in a file."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cellfree import InputError, Scenario, analyze
from deploy.files.request import decibels_named
from tests.deploy.files.support import read_channels

h5py = pytest.importorskip("h5py")


def save_hdf5(path, H):
    with h5py.File(path, "w") as file:
        file["H"] = H


def save_netcdf(path, H):
    with scipy.io.netcdf_file(path, "w") as file:
        for axis, length in zip("abcd", H.shape, strict=True):
            file.createDimension(axis, length)
        file.createVariable("H", "d", tuple("abcd"))[:] = H


WRITERS = {
    "a.npy": lambda path, H: np.save(path, np.asfortranarray(H)),
    "a.npz": lambda path, H: np.savez(path, before=[1], H=H),
    "b.npz": lambda path, H: np.savez_compressed(path, H=H),
    "a.mat": lambda path, H: scipy.io.savemat(path, {"H": H}),
    "a.h5": save_hdf5,
    "a.nc": save_netcdf,
}


def some_of(count):
    return st.none() | st.lists(st.integers(0, count - 1), min_size=1, unique=True)


@settings(max_examples=80)
@given(
    name=st.sampled_from(list(WRITERS)),
    order=st.permutations(range(4)),
    aps=some_of(4),
    ues=some_of(5),
)
def test_any_choice_from_any_layout_and_format(tmp_path_factory, name, order, aps, ues):
    samples = np.arange(3.0 * 4 * 5 * 2).reshape(3, 4, 5, 2)
    merged = np.einsum("smkn->smnk", samples).reshape(3, 8, 5)
    stored = np.stack([np.nan * merged, merged], -1).transpose(order)
    path = tmp_path_factory.getbasetemp() / name
    WRITERS[name](path, stored)
    words = ["sample", "ap*antenna=2", "ue", f"pick={1 + name.endswith('.mat')}"]
    file = read_channels(path, axes={"H": ",".join(words[i] for i in order)}, aps=aps, ues=ues)
    assert_array_equal(file.samples, samples[:, aps or slice(None)][:, :, ues or slice(None)])


@settings(max_examples=40)
@given(name=st.sampled_from(list(WRITERS)), ues=some_of(12), samples=some_of(5))
def test_any_choice_from_a_grid_of_ues_and_from_the_last_sample_axis(
    tmp_path_factory, name, ues, samples
):
    stored = np.arange(2.0 * 3 * 5 * 4).reshape(2, 3, 5, 4)
    path = tmp_path_factory.getbasetemp() / name
    WRITERS[name](path, stored)
    file = read_channels(path, axes={"H": "sample,ue,sample,ue"}, ues=ues, samples=samples)
    expected = [
        [stored[time, ue // 4, sample, ue % 4] for ue in ues or range(12)]
        for time in range(2)
        for sample in samples or range(5)
    ]
    assert_array_equal(file.samples[:, 0, :, 0], expected)


def test_ranges_also_choose_among_the_positions(save_npz, network):
    places = np.arange(10).reshape(5, 2)
    channel = {"file": save_npz(R=network["R"]), "aps": ["3 - 4", "0"], "ues": ["1-2"]}
    result = analyze(Scenario(channel=channel, network={"ap_positions": places}))
    assert result.network.ap_positions == [(6, 7), (8, 9), (0, 1)]
    listed = channel | {"aps": [3, 4, 0], "ues": [1, 2]}
    assert result.uplink == analyze(Scenario(channel=listed)).uplink


def test_the_choice_applies_to_all_that_is_indexed(tmp_path, network):
    aps = [4, 0, 2]
    ues = [2, 0]
    by_link = {name: network[name] for name in ("R", "g_los", "A")}
    by_link["serving"] = np.arange(15).reshape(5, 3) % 4 > 0
    by_ue = {"p": np.array([0.1, np.nan, 0.3]), "pilot": np.array([0, 7, 1])}
    by_ue["ue_positions"] = np.array([1 + 2j, np.nan, 5 + 6j])
    places = np.arange(10).reshape(5, 2)
    by_link["R"][1] = np.nan
    np.savez(tmp_path / "all.npz", **by_link, **by_ue, ap_positions=places)
    np.savetxt(tmp_path / "all.csv", places)
    chosen = {name: values[aps][:, ues] for name, values in by_link.items()}
    chosen |= {name: values[ues] for name, values in by_ue.items()}
    np.savez(tmp_path / "few.npz", **chosen, ap_positions=places[aps])

    few = Scenario(channel={"file": tmp_path / "few.npz"}, processing={"estimator": "custom"})
    expected = analyze(few)
    for keys in (
        {},
        {"network.ap_positions": tmp_path / "all.csv"},
        {"network.ap_positions": places[aps]},
        {"processing.estimator_file": tmp_path / "all.npz"},
        {"processing.estimator_file": tmp_path / "few.npz"},
    ):
        channel = {"file": tmp_path / "all.npz", "aps": aps, "ues": ues}
        result = analyze(few.updated({"channel": channel} | keys))
        assert (result.uplink, result.downlink) == (expected.uplink, expected.downlink)
        for name in ("ap_positions", "ue_positions", "pilots", "serving"):
            assert getattr(result.network, name) == getattr(expected.network, name)
        assert analyze(Scenario(**result.scenario)).uplink == expected.uplink


def test_limits_apply_after_the_choice_and_the_rest_is_never_loaded(tmp_path, network):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        huge = file.create_dataset("H", (7, 10**6, 10**6, 2), complex, chunks=(7, 1, 1, 2))
        huge[:, 999_999, 5] = network["H"][:, 0, 0]
    file = read_channels(tmp_path / "a.h5", aps=[999_999], ues=[5, 6])
    assert_array_equal(file.samples[:, 0, 0], network["H"][:, 0, 0])
    with pytest.raises(InputError, match=r"1,000,000 UEs, above the limit.*channel\.ues"):
        read_channels(tmp_path / "a.h5", aps=[0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channel.ues": [0, 3]}, "has 3 UEs, but channel.ues holds 3. Choose from 0 to 2"),
        ({"channel.aps": [1, 1]}, "channel.aps has an index twice"),
        ({"channel.aps": ["0-2", 1]}, "channel.aps has an index twice"),
        ({"channel.aps": ["3-1"]}, "channel.aps: '3-1' is not a range"),
        ({"channel.ues": ["0:2"]}, "channel.ues: '0:2' is not a range"),
        ({"channel.ues": ["0-99999999999"]}, "above the limit of 1,000,000"),
        ({"channel.samples": [0]}, "has no samples for channel.samples"),
        ({"channel.samples": [0], "channel.file": None}, "channel.samples has no effect without"),
        ({"channel.aps": []}, "channel.aps: .* at least 1"),
        ({"channel.ues": [1], "network.ues": 3}, "but channel.ues has 1"),
        ({"channel.ues": [1], "channel.file": None}, "channel.ues has no effect without"),
        ({"channel.units.R": "dB"}, "cannot be in dB"),
        ({"channel.units.pilot": "dB"}, "channel.units.pilot is not a known key"),
        ({"channel.units.p": "mW"}, "has no variable p"),
    ],
)
def test_keys_that_do_not_fit(save_npz, network, keys, message):
    with pytest.raises(InputError, match=message):
        analyze(Scenario(channel={"file": save_npz(R=network["R"])}).updated(keys))


def test_units(save_npz):
    path = save_npz(R=[[np.inf, 30]], g_los=[[20, -20]], p=[100, 1], noise_power=np.int8(-90))
    units = {"R": "-dB", "g_los": "dB", "p": "mW", "noise_power": "dBm"}
    file = read_channels(path, axes={"R": "ap,ue", "g_los": "ap,ue"}, units=units)
    found = [*file.covariance.flat, *file.los.flat, *file.powers_w, file.noise_power_w]
    assert_allclose(found, [0, 1e-3, 10, 0.1, 0.1, 1e-3, 1e-12])


def test_names_that_say_db():
    saying = ["gainOverNoisedB", "beta_db", "betadb2", "GAIN_DB", "dBgain", "gainDb", "decibels"]
    assert set(map(decibels_named, saying)) == {"dB"}
    assert set(map(decibels_named, ["p_dBm", "noiseDBM", "pdbm"])) == {"dBm"}
    assert not any(map(decibels_named, ["feedback", "FEEDBACK", "sharedBeta", "R_dbl"]))


@pytest.mark.parametrize(
    ("variables", "keys"),
    [
        ({"p": 200, "noise_power": 2}, {"network.power_w": 0.2}),
        ({"p": 200, "noise_power": 2}, {"channel.units.p": "mW"}),
        ({"power_dBm": 20}, {"network.power_w": 0.2}),
        ({"sigma2": 1}, {"channel.noise_power_w": 1}),
        ({"pilot": [1, 2, 1]}, {"frame.pilots": "greedy", "frame.tau_p": 2}),
        ({"HMean": np.ones((5, 3, 2))}, {"channel.fading": "rayleigh"}),
        ({"UEpositions": np.ones((3, 2))}, {"network.ue_positions": [[0, 0]] * 3}),
        ({"serving": [3, 4]}, {"clusters.serving": [[0, 1, 2]] * 5}),
    ],
)
def test_a_warning_ends_when_a_key_replaces_its_value(save_npz, network, variables, keys):
    scenario = Scenario(channel={"file": save_npz(R=network["R"], **variables)})
    assert len(analyze(scenario).warnings) == 1
    assert analyze(scenario.updated(keys)).warnings == []


def test_replaced_pilots_still_give_their_length(save_npz, network):
    path = save_npz(R=network["R"], pilot=[0, 1, 2])
    result = analyze(Scenario(channel={"file": path}, frame={"pilots": [1, 0, 0]}))
    assert (result.scenario["frame"]["tau_p"], result.network.pilots) == (3, [1, 0, 0])


def test_other_forms_of_perfect_channel_knowledge(save_npz, network):
    for variables in (
        {"H": network["H"][[0, 0, 0]]},
        {"R": 0 * network["R"], "g_los": network["g_los"]},
    ):
        [warning] = read_channels(save_npz(**variables)).warnings
        assert "perfect channel knowledge" in warning
