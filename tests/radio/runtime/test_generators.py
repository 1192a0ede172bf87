import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from radio.runtime.generators import BlockGenerator, Purpose
from tests.radio.networks import assert_mean
from tests.support import SIGMAS

LEVEL = 2 * stats.norm.sf(SIGMAS)


def draws(seed=1, purpose=Purpose.FADING, key=(0,), blocks=range(20_000), shape=(3,)):
    return BlockGenerator(seed, purpose, *key).gaussian(blocks, shape).astype(complex)


def test_draws_are_circular_gaussian_with_unit_power():
    values = draws(shape=(10,)).ravel()
    for part in (values.real, values.imag):
        assert stats.kstest(part * np.sqrt(2), "norm").pvalue > LEVEL
    assert stats.kstest(np.abs(values) ** 2, "expon").pvalue > LEVEL
    assert stats.kstest(np.angle(values), "uniform", (-np.pi, 2 * np.pi)).pvalue > LEVEL
    assert_mean(np.abs(values) ** 4, 2)


def test_entries_and_neighbouring_blocks_are_uncorrelated():
    values = draws().reshape(-1, 6)
    assert_mean(values[:, :, None] * values[:, None].conj(), np.eye(6))
    assert_mean(values[:, :, None] * values[:, None], 0)


@pytest.mark.parametrize(
    "other", [{"seed": 2}, {"purpose": Purpose.TRAINING}, {"key": (1,)}, {"key": (0, 0)}]
)
def test_every_part_of_the_key_gives_an_independent_stream(other):
    assert_mean(draws() * draws(**other).conj(), 0)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 10)), min_size=1, max_size=6))
def test_a_block_is_the_same_in_any_batch_and_order(batches):
    whole = draws(blocks=range(40), shape=(3, 5))
    stream = BlockGenerator(1, Purpose.FADING, 0)
    for first, size in batches:
        part = stream.gaussian(range(first, first + size), (3, 5))
        np.testing.assert_array_equal(part, whole[first : first + size])


@pytest.mark.parametrize("word", [0, 2**64 - 1, 0x8000000080000000, 0x7FFFFFFF7FFFFFFF])
def test_extreme_words_give_finite_draws(word, monkeypatch):
    stream = BlockGenerator(1, Purpose.FADING)
    monkeypatch.setattr(stream, "words", lambda *_: np.full((1, 2), word, np.uint64))
    assert np.isfinite(stream.gaussian(range(1), (2,))).all()
