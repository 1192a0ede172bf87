"""Variables within structs, cells and groups, and in two parts."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from deploy.errors import InputError
from tests.deploy.files.support import DATA, LOS, UES, R, read_channels

h5py = pytest.importorskip("h5py")

NESTED = ["octave_nested_text.mat", "octave_nested_v7.mat", "hdf5storage_nested_v73.mat"]
SURVEY = {"variables": {"H": ["h_re", "h_im"], "p": "tx"}, "axes": {"H": "sample,ue,ap"}}


@pytest.mark.parametrize("name", NESTED)
@pytest.mark.parametrize(
    ("covariance", "los"),
    [
        ("params.channel.R", "links.mean"),
        ("R_cells", ["params.parts{1}", "params.parts{1,2}"]),
        ("setups{2}.R", "links.mean"),
    ],
)
def test_structs_and_cells_of_other_writers(name, covariance, los):
    names = {"R": covariance, "g_los": los, "ue_positions": "params.places"}
    file = read_channels(DATA / name, variables=names, aps=[2, 0])
    assert_array_equal(file.covariance, R[[2, 0]])
    assert_array_equal(file.los, LOS[[2, 0]])
    assert file.ue_positions.tolist() == [[k, 10 * k] for k in UES]
    assert any("params.channel.tau_p" in w for w in file.warnings) == ("channel" in covariance)


@pytest.mark.parametrize("name", NESTED)
@pytest.mark.parametrize(
    ("stored", "message"),
    [
        ("params.channel", r"\(struct\).*one of its fields: R, tau_p"),
        ("setups.R", r"mixes the shapes \(2, 2\) and \(2, 2, 3, 4\)"),
        ("links.note", "not an array of numbers"),
        ("params.nothing", "is empty"),
        ("setups{3}.R", r"no variable setups\{3\}\.R.*params\.channel\.R \(2 x 2 x 3 x 4\)"),
        ("R", r"Did you mean params\.channel\.R\?"),
        (["R_cells", "params.channel.R"], "complex already"),
        (["R_cells", "params.parts{1}"], "mixes the shapes"),
    ],
)
def test_what_makes_no_array_is_explained(name, stored, message):
    with pytest.raises(InputError, match=message):
        read_channels(DATA / name, variables={"R": stored})


@pytest.mark.parametrize("name", ["netcdf3.nc", "netcdf4.nc"])
def test_netcdf_with_packed_values_gaps_and_units(name):
    file = read_channels(DATA / name, **SURVEY, ues=[2, 0])
    expected = [[[s + 10 * k + 0.5j * m for k in (2, 0)] for m in range(3)] for s in range(2)]
    assert_array_equal(file.samples[..., 0], expected)
    [warning] = file.warnings
    assert 'channel.units.p = "dBm"' in warning
    for stop in (3, 4):
        with pytest.raises(InputError, match=rf"5, 3: time, stop, receiver\).*NaN.*UE {stop}"):
            read_channels(DATA / name, **SURVEY, ues=[0, stop])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["netcdf3.nc", "netcdf4.nc"])
def test_netcdf_cut_short(tmp_path, name):
    (tmp_path / name).write_bytes((DATA / name).read_bytes()[:-13])
    with pytest.raises(InputError, match="cut short"):
        read_channels(tmp_path / name, **SURVEY, ues=[0])


def test_plain_hdf5_by_path(tmp_path, network):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file["2.4GHz/H"] = network["H"]
        file["2.4GHz/tau_c"] = 50
        file["2.4GHz/circle"] = file["/"]
        file["far"] = h5py.ExternalLink("b.h5", "/")
    file = read_channels(tmp_path / "a.h5", variables={"H": "/2.4GHz/H"})
    assert_array_equal(file.samples, network["H"])
    assert 'channel.variables.tau_c = "/2.4GHz/tau_c"' in file.warnings[0]
    with pytest.raises(InputError, match=r"no variable far/H.*2\.4GHz/H \(7, 5, 3, 2\)"):
        read_channels(tmp_path / "a.h5", variables={"H": "far/H"})


def test_a_real_part_alone_is_pointed_out(save_npz, network):
    path = save_npz(hReal=network["H"].real, hImag=network["H"].imag)
    [warning] = read_channels(path, variables={"H": "hReal"}).warnings
    assert 'channel.variables.H = ["hReal", "hImag"]' in warning


@pytest.mark.parametrize("locking", [None, True, False])
@pytest.mark.parametrize("mode", ["r", "r+", "a"])
def test_a_file_that_this_process_has_open(tmp_path, mode, locking):
    path = shutil.copy(DATA / "hdf5storage_v73.mat", tmp_path / "a.mat")
    with h5py.File(path, mode, locking=locking) as own:
        held = own["tau_c"]
        if mode != "r":
            held[...] = 77
        file = read_channels(path)
        assert_array_equal(file.covariance, R)
        assert file.tau_c == held[0, 0] == (200 if mode == "r" else 77)
    h5py.File(path, "w").close()  # This would fail if the reader had left it open.


def test_a_file_that_is_being_written(tmp_path, network):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w", libver="latest") as own:
        own["R"] = network["R"]
        assert_array_equal(read_channels(path).covariance, network["R"])
    writer = "import h5py, sys; f = h5py.File(sys.argv[1], 'r+'); f.flush(); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", writer, path], **pipes) as other:
        other.stdout.readline()
        assert np.array_equal(read_channels(path).covariance, network["R"])
        other.communicate(b"\n")
