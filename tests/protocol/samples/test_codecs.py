"""What each codec says of itself, against what it does to an array."""

from typing import get_args

import numpy as np
import pytest

from protocol.samples.codecs import CODECS
from protocol.samples.tensor import Format, SampleFormat, Tensor
from tests.support import SIGMAS

SHAPE = (8, 2, 1200)
WIDTHS = (2, 5)
OF_SAMPLES = (*get_args(SampleFormat), "adaptive")


def gaussian():
    parts = np.random.default_rng(1).normal(size=(*SHAPE, 2))
    return (parts @ [1, 1j]).astype(np.complex64)


def after_the_wire(values, format):
    return Tensor.pack(values, format, WIDTHS).unpack(format, SHAPE, WIDTHS)


def test_the_table_has_just_the_formats_that_a_message_may_name():
    assert list(CODECS) == list(get_args(Format))


@pytest.mark.parametrize("format", OF_SAMPLES)
def test_size_and_exactness_are_as_stated(format):
    codec = CODECS[format]
    values = gaussian()
    assert len(Tensor.pack(values, format, WIDTHS).data) == codec.size(SHAPE, WIDTHS)
    assert np.array_equal(after_the_wire(values, format), values) == codec.is_exact


@pytest.mark.parametrize("format", ["scaled1", "scaled3", "scaled5", "adaptive"])
def test_the_noise_of_each_row_is_as_stated(format):
    values = gaussian()
    noise = np.abs(after_the_wire(values, format) - values) ** 2 / 2
    each_row = noise.swapaxes(0, 1).reshape(len(WIDTHS), -1)
    error = each_row.std(axis=1) / np.sqrt(each_row.shape[1])
    rho = CODECS[format].row_distortions(WIDTHS)
    assert (np.abs(each_row.mean(axis=1) - rho / (1 - rho)) <= SIGMAS * error).all()
