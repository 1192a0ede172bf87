"""`{ap}` in the name of a file or of a variable."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from cellfree import InputError, Scenario, sweep
from cellfree.studies.inputs import fingerprint
from tests.deploy.files.support import read_channels, read_estimator

h5py = pytest.importorskip("h5py")


@pytest.mark.parametrize(
    ("name", "numbers", "is_doubted"),
    [
        ("[a] {ap}.npy", ["0", "1", "2", "3", "4"], False),
        ("ap{ap}/h{ap}.npy", ["01", "02", "03", "04", "05"], False),
        ("bs{ap}.npy", ["1", "2", "9", "10", "11"], True),
    ],
)
def test_files_are_taken_by_rising_number(tmp_path, network, name, numbers, is_doubted):
    for ap, number in [*enumerate(numbers), (0, "1_old")]:
        path = tmp_path / name.replace("{ap}", number)
        path.parent.mkdir(exist_ok=True)
        np.save(path, network["H"][:, ap])
    file = read_channels(tmp_path / name, aps=[4, "1-2"])
    assert_array_equal(file.samples, network["H"][:, [4, 1, 2]])
    assert ['["1-2", "9-11"]' in warning for warning in file.warnings] == [True] * is_doubted


def test_all_that_each_aps_workspace_holds(tmp_path, network, matlab):
    for ap in range(3):
        own = {name: matlab[name][..., ap, :] for name in ("R", "g_los", "A")}
        own |= {"ap_positions": [ap, 10 * ap, 5], "p": [1, 2, 3], "noise_power": 0.5}
        scipy.io.savemat(tmp_path / f"ap{ap + 1}.mat", own)
    file = read_channels(tmp_path / "ap{ap}.mat")
    assert_array_equal(file.covariance, network["R"][:3])
    assert_array_equal(file.los, network["g_los"][:3])
    assert_array_equal(read_estimator(tmp_path / "ap{ap}.mat", (3, 3, 2)), network["A"][:3])
    assert file.ap_positions.tolist() == [[0, 0], [1, 10], [2, 20]]
    assert (file.powers_w.tolist(), file.noise_power_w, file.warnings) == ([1, 2, 3], 0.5, ())


def test_variables_cells_and_groups(tmp_path, save_npz, save_mat, network):
    each = [network["H"][:, ap] for ap in range(5)]
    flat = save_npz(**{f"H_{ap}": values for ap, values in enumerate(each)}, tau_c=50)
    cells = np.empty(5, object)
    cells[:] = each
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for ap, values in enumerate(each):
            file[f"run7/ap{ap}/re"] = values.real
            file[f"run7/ap{ap}/im"] = values.imag
    for path, name in (
        (flat, "H_{ap}"),
        (save_mat(c=cells), "c{{ap}}"),
        (tmp_path / "a.h5", ["/run7/ap{ap}/re", "/run7/ap{ap}/im"]),
    ):
        file = read_channels(path, variables={"H": name}, axes={"H": "sample,ue,antenna"})
        assert_array_equal(file.samples, network["H"])
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["run7/ap4/re"]
    with pytest.raises(InputError, match="no variable /run7/ap4/re"):
        read_channels(tmp_path / "a.h5", variables={"H": "/run7/ap{ap}/re"})


@pytest.mark.parametrize(
    ("name", "second", "keys", "message"),
    [
        ("a1.npz", {"noise_power": 2}, {}, "noise_power differs between the APs"),
        ("a1.npz", {"H": np.ones((6, 3, 2))}, {}, r"\{ap\} = 1 is \(6, 3, 2\).*channel\.samples"),
        ("a1.npz", {"H": np.ones((7, 3))}, {}, "the same axes"),
        ("a1.npz", {"p": 1}, {}, r"a0\.npz has no variable p"),
        ("a1.npz", {}, {"axes": {"H": "sample,ap,ue"}}, "only the axes of one AP"),
        ("a00.npz", {}, {}, "both 0 and 00"),
    ],
)
def test_files_that_do_not_fit_together(tmp_path, network, name, second, keys, message):
    first = {"H": network["H"][:, 0], "noise_power": 1}
    np.savez(tmp_path / "a0.npz", **first)
    np.savez(tmp_path / name, **first | second)
    with pytest.raises(InputError, match=message):
        read_channels(tmp_path / "a{ap}.npz", **keys)


def test_no_file_a_damaged_one_and_one_with_that_very_name(tmp_path, network):
    with pytest.raises(InputError, match=r"a\{ap\}\.npy: no file has this name"):
        read_channels(tmp_path / "a{ap}.npy")
    np.save(tmp_path / "a0.npy", network["H"][:, 0])
    (tmp_path / "a1.npy").write_bytes((tmp_path / "a0.npy").read_bytes()[:-9])
    with pytest.raises(InputError, match=r"a1\.npy: H is damaged"):
        read_channels(tmp_path / "a{ap}.npy")
    np.save(tmp_path / "a{ap}.npy", network["H"])
    assert_array_equal(read_channels(tmp_path / "a{ap}.npy").samples, network["H"])


@pytest.mark.slow
def test_a_sweep_notices_any_change_to_the_files(tmp_path, network):
    def save(ap, factor=1):
        np.save(tmp_path / f"a{ap}.npy", factor * network["H"][:, ap])
        return fingerprint(str(tmp_path / "a{ap}.npy"), "channel.file")

    assert len({save(0), save(1), save(1, factor=2), save(1)}) == 3
    scenario = Scenario(channel={"file": tmp_path / "a{ap}.npy"})
    options = {"over": {"frame.tau_p": [1]}, "jobs": 1, "out": tmp_path / "out"}
    assert {point["error"] for point in sweep(scenario, **options).points} == {None}
    save(2)
    with pytest.raises(InputError, match="has changed since it began"):
        sweep(scenario, **options)
