from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from deploy.errors import InputError
from tests.deploy.files.support import read_channels, read_estimator

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/data/reference/*.mat")), ids=lambda path: path.stem
)
def test_reference_files_agree_with_scipy(path):
    file = read_channels(path)
    stored = scipy.io.loadmat(path)
    for ap, ue in np.ndindex(stored["R"].shape[2:]):
        assert_allclose(file.covariance[ap, ue], stored["R"][:, :, ap, ue], rtol=1e-13)
        assert_array_equal(file.estimator[ap, ue], stored["A"][:, :, ap, ue])
        assert_array_equal(file.los[ap, ue], stored["g_los"][:, ap, ue])
    assert_array_equal(file.powers_w, stored["p"][0])
    assert_array_equal(file.pilots, stored["pilot"][0] - 1)
    assert file.samples is None and file.warnings == ()


@pytest.mark.parametrize("name", ["etoile", "munich"])
def test_ray_traced_files_agree_with_scipy(name):
    path = ROOT / f"examples/data/{name}.mat"
    file = read_channels(path)
    stored = scipy.io.loadmat(path)
    assert_array_equal(file.samples, np.einsum("nmks->smkn", stored["H"]))
    assert_array_equal(file.ap_positions, stored["ap_positions"][:, :2])
    assert file.noise_power_w == stored["noise_power"].item()
    assert file.covariance is None and file.warnings == ()


def test_mat_and_npz_give_the_same_arrays(save_mat, save_npz, network, matlab):
    del network["H"], matlab["H"]
    for path in save_mat(**matlab, pilot=[2, 1, 2]), save_npz(**network, pilot=[1, 0, 1]):
        file = read_channels(path)
        for found, name in (file.covariance, "R"), (file.los, "g_los"), (file.estimator, "A"):
            assert_array_equal(found, network[name], strict=True)
            assert found.flags.c_contiguous and found.flags.writeable
        assert_array_equal(file.pilots, np.array([1, 0, 1], np.int64), strict=True)
        assert file.powers_w is file.tau_p is file.noise_power_w is file.ap_positions is None


def test_the_smallest_network_is_two_scalars(save_mat):
    file = read_channels(save_mat(R=2.0, g_los=1j, p=0.1, pilot=1, ap_positions=[3, 4]))
    assert file.covariance.tolist() == [[[[2]]]] and file.los.tolist() == [[[1j]]]
    assert file.ap_positions.tolist() == [[3, 4]]


@pytest.mark.parametrize("shape", [(10, 1), (1, 10)])
def test_the_mean_of_one_ue_may_be_a_row_or_a_column(save_mat, matlab, network, shape):
    los = network["g_los"][:, :1]
    file = read_channels(save_mat(R=matlab["R"][..., 0], g_los=los.reshape(shape)))
    assert_array_equal(file.los, los)


@pytest.fixture
def script_workspace(save_mat, matlab, network):
    stacked_mean = np.vstack([network["g_los"][ap].T for ap in range(5)])
    return save_mat(
        R_AP=matlab["R"], HMean=stacked_mean, pilotIndex=[[1], [2], [1]], H=np.ones((10, 9, 3))
    )


def test_a_script_workspace_loads_under_its_own_names(script_workspace, network):
    names = {"R": "R_AP", "g_los": "HMean", "pilot": "pilotIndex"}
    file = read_channels(script_workspace, variables=names)
    assert_array_equal(file.covariance, network["R"])
    assert_array_equal(file.los, network["g_los"])
    assert file.pilots.tolist() == [0, 1, 0] and file.warnings == ()


def test_unmapped_names_are_pointed_out_until_declined(script_workspace):
    los, pilot = read_channels(script_workspace, variables={"R": "R_AP"}).warnings
    assert "Rayleigh" in los and 'channel.variables.g_los = "HMean"' in los
    assert 'channel.variables.pilot = "pilotIndex"' in pilot
    declined = {"R": "R_AP", "g_los": "", "pilot": ""}
    assert read_channels(script_workspace, variables=declined).warnings == ()


@pytest.mark.parametrize(
    ("name", "shape", "warned"),
    [
        ("G_LoS", (9, 9), True),
        ("anything", (2, 5, 3), True),
        ("my_mean", (3, 10), True),
        ("pathloss", (5, 3), False),
        ("probLOS", (5, 3), False),
    ],
)
def test_a_mean_is_recognised_by_name_or_shape(save_mat, matlab, name, shape, warned):
    file = read_channels(save_mat(R=matlab["R"], **{name: np.ones(shape)}))
    assert file.los is None and bool(file.warnings) == warned


def test_a_missing_variable_lists_the_file(save_mat, matlab):
    path = save_mat(R_AP=matlab["R"], title="run 3")
    listing = r"The file has: R_AP \(2 x 2 x 5 x 3\), title \(text\)\."
    with pytest.raises(InputError, match=rf"données\.mat.*channel\.variables\.R.*{listing}"):
        read_channels(path)
    with pytest.raises(InputError, match=rf"no variable r_ap\. Did you mean R_AP\?.*{listing}"):
        read_channels(path, variables={"R": "r_ap"})
    with pytest.raises(InputError, match="no variable g_los"):
        read_channels(path, variables={"R": "R_AP"}, axes={"g_los": "ap,ue,antenna"})
    with pytest.raises(InputError, match=r"channel\.variables\.pilots .* Did you mean pilot\?"):
        read_channels(path, variables={"pilots": "x"})


def test_covariances_beside_samples_need_a_choice(save_npz, network):
    path = save_npz(**network)
    with pytest.raises(InputError, match=r"has both R .* and H .*channel\.variables\.H"):
        read_channels(path)
    assert read_channels(path, variables={"H": ""}).samples is None
    file = read_channels(path, variables={"R": ""})
    assert file.covariance is file.los is None and "g_los (5, 3, 2) is not used" in file.warnings[0]


def test_a_name_given_to_one_variable_is_not_also_read_as_another(save_npz, network):
    file = read_channels(save_npz(R=network["R"], H=network["g_los"]), variables={"g_los": "H"})
    assert_array_equal(file.los, network["g_los"])


def test_gaps_are_counted_and_dropped_on_request(save_npz, network):
    samples = network["H"]
    samples[[1, 4], 2, 0, 1] = samples[4, 0, 0, 0] = np.nan
    path = save_npz(H=samples)
    with pytest.raises(InputError, match=r"2 of its 7 samples.*AP 2, UE 0.*drop_nan_samples"):
        read_channels(path)
    file = read_channels(path, drop_nan_samples=True)
    assert_array_equal(file.samples, samples[[0, 2, 3, 5, 6]])
    assert "2 of its 7 samples" in file.warnings[0]


@pytest.mark.parametrize(("value", "message"), [(np.nan, "leave none"), (np.inf, "infinite")])
def test_samples_that_dropping_cannot_mend(save_npz, network, value, message):
    network["H"][:, 1, 1] = value
    with pytest.raises(InputError, match=message):
        read_channels(save_npz(H=network["H"]), drop_nan_samples=True)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("R", np.ones((5, 3, 2, 2)), r"5 x 3, not square.*channel\.axes\.R"),
        ("R", np.full((2, 2, 5, 3), np.nan), "NaN or infinite values on 15 of its 15 links"),
        ("R", np.full((1, 1, 5, 3), -90.0), "not dB"),
        ("g_los", np.ones((2, 3, 5)), "ap would have length 3, where the network has 5"),
        ("A", np.ones((5, 3)), r'channel\.variables\.A = ""'),
        ("p", [0.1, 0.1], "each of the 3 UEs"),
        ("p", -10, "not dBm"),
        ("p", 1j, "is complex"),
        ("p", [1, np.nan, 1], "NaN"),
        ("pilot", [0, 1, 0], "holds 0.*counted from 1"),
        ("pilot", [1, 2, 3], "holds 3.*tau_p is 2"),
        ("pilot", [1, 1.5, 1], "whole numbers"),
        ("tau_p", 2.5, "whole number"),
        ("tau_p", 200, "leaves no data"),
        ("tau_c", [200, 100], "single number"),
        ("noise_power", -94, "not dBm"),
        ("ap_positions", np.ones((4, 2)), "does not hold 5 positions"),
    ],
)
def test_bad_variables_are_named(save_mat, matlab, name, value, message):
    path = save_mat(**{"R": matlab["R"], "tau_p": 2, "tau_c": 200, name: value})
    with pytest.raises(InputError, match=rf"données\.mat: {name} \(.*{message}"):
        read_channels(path)


def test_likely_mistakes_are_warned_of(save_npz, matlab):
    order, pilot = read_channels(save_npz(H=matlab["H"], pilot=[1, 2, 1])).warnings
    assert "S = 2 samples for N = 7 antennas" in order and "channel.axes.H" in order
    assert "count from 0" in pilot


def test_an_estimator_file(tmp_path, save_mat, matlab, network):
    np.save(tmp_path / "a.npy", network["A"])
    assert_array_equal(read_estimator(tmp_path / "a.npy", (5, 3, 2)), network["A"])
    path = save_mat(mine=matlab["A"])
    names = {"A": "mine", "R": "R_AP"}
    assert_array_equal(read_estimator(path, (5, 3, 2), variables=names, axes={}), network["A"])
    with pytest.raises(InputError, match="ue would have length 3, where the network has 4"):
        read_estimator(path, (5, 4, 2), variables=names)
    with pytest.raises(InputError, match=r"no variable A.*mine \(2 x 2 x 5 x 3\)"):
        read_estimator(path, (5, 3, 2))
