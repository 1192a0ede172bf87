import io
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from deploy.errors import InputError
from deploy.files.formats.opening import open_workspace
from deploy.files.limits import MAX_FILE_BYTES
from tests.deploy.files.support import APS, DATA, LOS, UES, R, read_channels
from tests.support import ROOT

h5py = pytest.importorskip("h5py")

WORKSPACES = ["octave_text.mat", "octave_v6.mat", "octave_v7.mat", "hdf5storage_v73.mat"]


def load(path, name):
    with open_workspace(path, "channel", "H") as workspace:
        return workspace.load(name)


def mat_element(kind, data, order="<"):
    return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("name", WORKSPACES)
def test_workspaces_of_other_writers(name):
    file = read_channels(DATA / name)
    np.testing.assert_array_equal(file.covariance, R)
    np.testing.assert_array_equal(file.los, LOS)
    assert file.powers_w.tolist() == [0.2] * 4
    assert file.pilots.tolist() == [0, 1, 1, 0]
    assert (file.tau_p, file.tau_c, file.noise_power_w) == (2, 200, 0.5)
    assert file.ap_positions.tolist() == [[100 * m, 50 * m] for m in APS]
    assert file.ue_positions.tolist() == [[k, 10 * k] for k in UES]
    assert file.warnings == ()


@pytest.mark.parametrize("name", WORKSPACES)
@pytest.mark.parametrize(
    ("stored", "message"),
    [("settings", r"\(struct\).*fields: p"), ("note", r"\(text\)"), ("nothing", "is empty")],
)
def test_what_is_no_array_is_named(name, stored, message):
    with pytest.raises(InputError, match=message):
        read_channels(DATA / name, variables={"g_los": stored})


def test_single_precision_with_dropped_dimensions():
    file = read_channels(DATA / "octave_one_ue.mat")
    np.testing.assert_array_equal(file.covariance, R[:, :1])
    np.testing.assert_array_equal(file.los, LOS[:, :1])


@pytest.mark.parametrize("name", ["steps", "identity", "flags", "shared_value", "ue_positions"])
def test_octave_text_agrees_with_scipy_on_the_same_workspace(name):
    expected = scipy.io.loadmat(DATA / "octave_v7.mat", variable_names=[name])[name]
    np.testing.assert_array_equal(load(DATA / "octave_text.mat", name), expected, strict=False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_octave_text_saved_again_on_windows(tmp_path, encoding):
    text = (DATA / "octave_text.mat").read_text("utf-8")
    (tmp_path / "a.txt").write_text(text, encoding, newline="\r\n")
    file = read_channels(tmp_path / "a.txt")
    np.testing.assert_array_equal(file.covariance, R)
    assert file.tau_c == 200


@settings(max_examples=60)
@given(
    values=arrays.arrays(
        st.sampled_from(["f4", "f8", "c8", "c16", "i1", "u2", "i4"]),
        arrays.array_shapes(min_dims=2, max_dims=5, max_side=3),
    ),
    compress=st.booleans(),
)
def test_what_scipy_wrote_is_read(tmp_path_factory, values, compress):
    path = tmp_path_factory.getbasetemp() / "written.mat"
    scipy.io.savemat(path, {"before": "text", "values": values}, do_compression=compress)
    np.testing.assert_array_equal(load(path, "values"), values)


def test_big_endian_file_with_an_object_and_a_double_stored_as_bytes(tmp_path):
    def variable(array_class, *fields):
        flags = (6, struct.pack(">II", array_class, 0))
        return mat_element(14, b"".join(mat_element(*f, ">") for f in (flags, *fields)), ">")

    path = tmp_path / "a.mat"
    path.write_bytes(
        b"MATLAB 5.0".ljust(124)
        + b"\x01\x00MI"
        + variable(17, (1, b"title"), (1, b"MCOS"), (1, b"string"))
        + variable(6, (5, struct.pack(">ii", 1, 2)), (1, b"pilot"), (2, b"\x01\xc8"))
    )
    with open_workspace(path, "channel", "H") as workspace:
        assert workspace.listing() == "The file has: pilot (1 x 2), title (object)."
    assert load(path, "pilot").tolist() == [[1, 200]]


def test_bare_npy_in_any_memory_order(tmp_path, network):
    np.save(tmp_path / "h.npy", np.asfortranarray(network["H"]).astype(">c16"))
    samples = read_channels(tmp_path / "h.npy").samples
    np.testing.assert_array_equal(samples, network["H"], strict=True)
    assert samples.flags.c_contiguous


def test_nothing_is_unpickled(save_npz, network, monkeypatch):
    path = save_npz(R=network["R"], extra=np.array({"a": 1}))
    monkeypatch.setattr("pickle.load", lambda *_, **__: pytest.fail("unpickled"))
    assert read_channels(path).covariance is not None
    with pytest.raises(InputError, match=r"extra \(pickled Python object\)"):
        read_channels(path, variables={"R": "extra"})


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((10**9, 4, 4, 4), "above the limit of 4 GiB"),
        ((2, 10_001, 1, 1), "10,001 APs, above the limit"),
        ((2, 1, 1001, 1), "1,001 UEs, above the limit"),
        ((2, 1, 1, 257), r"257 antennas.*channel\.axes\.H"),
    ],
)
def test_limits_are_judged_from_the_header_alone(tmp_path, shape, message):
    header = io.BytesIO()
    description = {"descr": "<c16", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, description)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with pytest.raises(InputError, match=message):
        read_channels(tmp_path / "a.npz")


def test_a_huge_hdf5_array_matters_only_if_it_is_wanted(tmp_path):
    path = tmp_path / "a.mat"
    path.write_bytes((DATA / "hdf5storage_v73.mat").read_bytes())
    with h5py.File(path, "r+") as file:
        file.create_dataset("H", (MAX_FILE_BYTES, 4, 3, 2), "f8", chunks=(1, 4, 3, 2))
    assert read_channels(path, variables={"H": ""}).covariance is not None
    with pytest.raises(InputError, match="above the limit of 4 GiB"):
        read_channels(path, variables={"R": ""})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"Some notes\n", "is not a MAT file"),
        ((DATA / "octave_binary.mat").read_bytes(), "Octave's binary format.*-v7"),
        (b"CDF\x05", "NetCDF with 64-bit data"),
        (b"\x80\x04\x95", "pickle"),
        (b"PK\x03\x04", "damaged or cut short"),
        (b"# name: R\n# type: matrix\n# rows: 2\n# columns: 2\n 1 0\n", "2 numbers in place of 4"),
    ],
    ids=range(7),
)
def test_other_files_are_named_for_what_they_are(tmp_path, data, message):
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(InputError, match=rf"a\.mat.*{message}"):
        read_channels(tmp_path / "a.mat")


@pytest.mark.parametrize("name", WORKSPACES)
def test_a_file_cut_short_is_refused_though_its_covariance_is_whole(tmp_path, name):
    (tmp_path / name).write_bytes((DATA / name).read_bytes()[:-13])
    with pytest.raises(InputError, match="cut short"):
        read_channels(tmp_path / name)


@settings(max_examples=150)
@given(name=st.sampled_from(WORKSPACES[:3]), place=st.integers(0, 4095), byte=st.integers(0, 255))
def test_a_damaged_byte_gives_a_result_or_a_message(tmp_path_factory, name, place, byte):
    data = bytearray((DATA / name).read_bytes())
    data[place % len(data)] = byte
    path = tmp_path_factory.getbasetemp() / "damaged.mat"
    path.write_bytes(data)
    try:
        file = read_channels(path)
    except InputError:
        return
    if name == "octave_v7.mat":  # the one with checksums
        np.testing.assert_array_equal(file.covariance, R)


@settings(max_examples=100)
@given(place=st.integers(0, 10_000), byte=st.integers(0, 255))
def test_a_damaged_byte_among_cells_gives_a_result_or_a_message(tmp_path_factory, place, byte):
    path = tmp_path_factory.getbasetemp() / "cells.mat"
    cells = np.full((1, 2), 2.0, object)
    scipy.io.savemat(path, {"s": {"R": cells}})
    data = bytearray(path.read_bytes())
    data[128 + place % (len(data) - 128)] = byte
    path.write_bytes(data)
    try:
        assert read_channels(path, variables={"R": "s.R"}).covariance.shape[2:] == (1, 1)
    except InputError as error:
        assert "cells.mat" in str(error)


def test_heavy_libraries_load_only_when_needed():
    script = (
        "import sys, deploy.files.text; assert 'numpy' not in sys.modules;"
        "import deploy.files.channels; assert not {'scipy', 'h5py'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
