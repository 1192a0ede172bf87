import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from deploy.errors import InputError
from tests.deploy.files.support import read_channels

WORDS = {"s": "sample", "m": "ap", "k": "ue", "n": "antenna"}


@settings(max_examples=60)
@given(order=st.permutations("smkn"), shape=st.tuples(*[st.integers(1, 3)] * 4), mat=st.booleans())
def test_any_order_and_size(tmp_path_factory, order, shape, mat):
    samples = np.arange(np.prod(shape)).reshape(shape) * (1 + 2j)
    stored = np.einsum(f"smkn->{''.join(order)}", samples)
    path = tmp_path_factory.getbasetemp() / ("any.mat" if mat else "any.npz")
    if mat:
        while stored.ndim > 2 and stored.shape[-1] == 1:
            stored = stored[..., 0]
        scipy.io.savemat(path, {"H": stored})
    else:
        np.savez(path, H=stored)
    file = read_channels(path, axes={"H": ", ".join(WORDS[letter] for letter in order)})
    assert_array_equal(file.samples, samples, strict=True)


def test_stacked_antennas(save_mat, network):
    stacked = np.zeros((10, 7, 3), complex)
    for ap in range(5):
        for ue in range(3):
            stacked[2 * ap : 2 * ap + 2, :, ue] = network["H"][:, ap, ue].T
    path = save_mat(H=stacked)
    file = read_channels(path, axes={"H": "ap*antenna=2,sample,ue"})
    assert_array_equal(file.samples, network["H"])
    with pytest.raises(InputError, match=r"single sample or in another layout.*channel\.axes\.H"):
        read_channels(path)


def test_sionna_layout_as_real_and_imaginary_parts(save_npz):
    # Receivers, their antennas, transmitters, their antennas, time steps, subcarriers.
    response = np.random.default_rng(1).normal(size=(5, 2, 3, 1, 4, 6, 2)) @ [1, 1j]
    path = save_npz(cfr=response, parts=(response.real, response.imag))
    layout = "ap,antenna,ue,1,sample,sample"
    for name, axes in (("cfr", layout), ("parts", f"re_im,{layout}")):
        samples = read_channels(path, variables={"H": name}, axes={"H": axes}).samples
        assert samples.shape == (24, 5, 3, 2)
        for time, subcarrier, ap, ue in np.ndindex(4, 6, 5, 3):
            expected = response[ap, :, ue, 0, time, subcarrier]
            assert_array_equal(samples[6 * time + subcarrier, ap, ue], expected)


def test_deepmimo_layout_of_one_station_and_two_ue_antennas(save_npz):
    channel = np.random.default_rng(2).normal(size=(3, 2, 4, 8))
    samples = read_channels(save_npz(H=channel), axes={"H": "ue,pick=1,antenna,sample"}).samples
    assert_array_equal(samples[:, 0], np.einsum("kns->skn", channel[:, 1]))


def test_one_of_several_setups_is_picked_counting_from_one(save_mat, matlab, network):
    path = save_mat(R=np.stack([0 * matlab["R"], matlab["R"]], -1), pilot=[[1, 3], [1, 2], [1, 1]])
    file = read_channels(path, axes={"R": "antenna,antenna,ap,ue,pick=2", "pilot": "ue,pick=2"})
    assert_array_equal(file.covariance, network["R"])
    assert file.pilots.tolist() == [2, 1, 0]


def test_transposed_matrices(save_npz, matlab, network):
    file = read_channels(save_npz(R=matlab["R"].T), axes={"R": "ue,ap,column,row"})
    assert_array_equal(file.covariance, network["R"])


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("sample,ap,ue", "has 4 axes, not 3"),
        ("sample,ap,user,antenna", "'user' has no place here; the words are sample, ap, ue"),
        ("sample,ap,ap,antenna", "ap appears twice"),
        ("sample,,ue,antenna", "'' is not the name"),
        ("sample,ap,1,antenna", "axis 3 has length 3, not 1"),
        ("sample,ap*antenna,ue,sample", "axis 2 cannot be split without a length"),
        ("sample,ap*antenna=2,ue,sample", "axis 2 has length 5, not a multiple of 2"),
        ("sample,ap*antenna=0,ue,sample", "length of 0"),
        ("sample,ap,ue,pick", "pick needs an index"),
        ("sample,ap,ue,pick=2", "too short for its pick"),
        ("sample,ap,ue,re_im", "re_im is for real arrays"),
    ],
)
def test_axes_that_do_not_fit(save_npz, network, axes, message):
    with pytest.raises(InputError, match=rf"H \(7, 5, 3, 2\).*{message}.*channel\.axes\.H"):
        read_channels(save_npz(H=network["H"]), axes={"H": axes})
