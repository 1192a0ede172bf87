import numpy as np
import pytest

from radio.phy.frame import Frame
from radio.phy.symbols import (
    BITS_PER_SYMBOL,
    SymbolSource,
    constellation,
    mutual_information,
    nearest_labels,
)
from tests import dense
from tests.radio.networks import assert_mean, gaussian

FRAME = Frame(tau_c=8, tau_p=1, tau_u=7, tau_d=7, split=False)
each_order = pytest.mark.parametrize("bits", [2, 4, 6])


@each_order
def test_constellation_is_square_with_unit_power(bits):
    points = constellation(bits)
    assert len(set(points)) == 2**bits
    assert len(set(points.real)) == len(set(points.imag)) == 2 ** (bits // 2)
    assert points.mean() == pytest.approx(0, abs=1e-6)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1, rel=1e-6)


@each_order
def test_neighbours_differ_in_one_bit(bits):
    points = constellation(bits)
    side = 2 ** (bits // 2)
    distances = np.abs(points[:, None] - points)
    first, second = np.nonzero(np.isclose(distances, distances[distances > 0].min(), rtol=1e-4))
    assert len(first) == 4 * side * (side - 1)
    assert (np.bitwise_count(first ^ second) == 1).all()


@each_order
def test_decisions_choose_the_nearest_point(bits):
    received = 1.5 * gaussian(np.random.default_rng(0), 2000)
    nearest = np.abs(received[:, None] - constellation(bits)).argmin(axis=1)
    np.testing.assert_array_equal(nearest_labels(received, bits), nearest)


@pytest.mark.parametrize("modulation", BITS_PER_SYMBOL)
def test_symbols_are_white_across_ues_and_directions(modulation):
    sources = [SymbolSource(1, way, modulation, 3, FRAME) for way in ("uplink", "downlink")]
    both = np.concatenate([source.symbols(range(2000)) for source in sources], axis=1)
    symbols = both.swapaxes(1, 2).reshape(-1, 6).astype(complex)
    assert_mean(symbols, 0)
    products = symbols[:, :, None] * symbols[:, None].conj()
    # Single precision would put QPSK's constant power just off 1.
    assert_mean(products.round(6), np.eye(6))


@pytest.mark.parametrize("modulation", BITS_PER_SYMBOL)
def test_symbols_do_not_depend_on_the_batch(modulation):
    source = SymbolSource(1, "uplink", modulation, 3, FRAME)
    np.testing.assert_array_equal(source.symbols(range(9))[4:7], source.symbols(range(4, 7)))


def test_labels_are_uniform():
    labels = SymbolSource(1, "uplink", "16qam", 3, FRAME).labels(range(2000)).ravel()
    assert_mean(labels[:, None] == np.arange(16), 1 / 16)


@pytest.mark.parametrize(("bits", "db", "carried"), [(2, 0, 0.972), (4, 10, 3.164), (6, 20, 5.801)])
def test_mutual_information_has_the_known_values(bits, db, carried):
    sinr = np.array([10 ** (db / 10)])
    assert mutual_information(sinr, bits) == pytest.approx([carried], abs=5e-4)


@each_order
def test_mutual_information_is_that_of_the_plane_on_a_fine_grid(bits):
    sinrs = 10 ** np.arange(-2, 3.1, 0.5)
    expected = [dense.mutual_information(constellation(bits), sinr) for sinr in sinrs]
    assert mutual_information(sinrs, bits) == pytest.approx(expected, abs=1e-4)


@each_order
def test_mutual_information_runs_from_nothing_to_the_bits_of_a_symbol(bits):
    carried = mutual_information(np.array([0, 1e-200, 1e-9, 1e6, 1e30]), bits)
    assert carried == pytest.approx([0, 0, 1e-9 / np.log(2), bits, bits], rel=1e-4, abs=1e-100)
