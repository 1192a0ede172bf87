import numpy as np
import pytest

from cellfree import Scenario
from deploy.analysis.network import build_network
from radio.channel.geometry import Layout, uniform_positions
from radio.channel.propagation import generate, local_scattering, thermal_noise_w
from radio.channel.shadowing import SHADOWING, Shadowing
from radio.runtime.generators import Purpose
from radio.runtime.hooks import PluginContext
from tests.radio.networks import assert_mean

LINE = np.array([[0.0, 0], [100, 0], [300, 0]])
LINE_CORRELATION = 2.0 ** -np.array([[0, 1, 3], [1, 0, 2], [3, 2, 0]])
ON_A_LINE = Layout(LINE, LINE, 11.0, None)
ONE_LINK = Layout(np.array([[0.0, 0]]), np.array([[120.0, 160]]), 11.0, None)
DISTANCE_M = np.hypot(200, 11)
SINE = 0.8


def generated(layout=ONE_LINK, generator="standard", **keys):
    keys = {"fading": "rician", "angular_spread_deg": 30, "shadowing_db": 0} | keys
    return generate(generator, PluginContext(), layout, 4, keys)


def test_thermal_noise():
    assert 10 * np.log10(thermal_noise_w(20e6, 7) * 1e3) == pytest.approx(-174 + 73.0103 + 7)


@pytest.mark.parametrize("spread_deg", [0, 2, 30, 120])
@pytest.mark.parametrize("antennas", [1, 4, 16, 64])
def test_local_scattering_equals_quadrature(spread_deg, antennas):
    angles = np.array([-2.5, 0, 0.7, np.pi / 2])
    spread = np.radians(spread_deg)
    steps = np.linspace(-9, 9, 4001)
    density = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
    sines = np.sin(angles[:, None] + spread * steps)
    steering = np.exp(1j * np.pi * np.arange(antennas)[:, None] * sines[:, None])
    expected = (steering * density) @ steering.conj().swapaxes(1, 2)
    np.testing.assert_allclose(local_scattering(angles, spread, antennas), expected, atol=1e-11)


def test_a_rician_link():
    link = generated()[0]
    gain = 10 ** (-(30.18 + 26 * np.log10(DISTANCE_M)) / 10)
    factor = 10 ** (1.3 - 0.003 * DISTANCE_M)
    steering = np.exp(1j * np.pi * SINE * np.arange(4))
    np.testing.assert_allclose(link.mean[0], np.sqrt(gain * factor / (1 + factor)) * steering)
    np.testing.assert_allclose(np.diag(link.covariance[0]), gain / (1 + factor))
    np.testing.assert_allclose(link.gains, gain)


def test_a_rayleigh_link():
    link = generated(fading="rayleigh")
    assert not link.mean.any()
    assert 10 * np.log10(link.gains) == pytest.approx(-34.53 - 38 * np.log10(DISTANCE_M))


@pytest.mark.parametrize(("generator", "sign"), [("standard", 1), ("authors", -1)])
def test_scattering_centres_on_the_los_or_on_its_mirror(generator, sign):
    column = generated(generator=generator, angular_spread_deg=0).covariance[0, 0, :, 0]
    np.testing.assert_allclose(column / column[0], np.exp(sign * 1j * np.pi * SINE * np.arange(4)))


def test_shadowing_adds_an_ap_term_and_a_ue_term():
    of_aps = np.array([1.0, 0, -2])
    of_ues = np.array([0.5, 0, 1])
    shadowed = generated(ON_A_LINE, shadowing_db=8 * Shadowing(1).of_links(of_aps, of_ues)).gains
    clear = generated(ON_A_LINE).gains
    expected_db = 8 * np.sqrt(0.5) * (of_aps[:, None] + of_ues)
    np.testing.assert_allclose(10 * np.log10(shadowed / clear), expected_db, atol=1e-12)


@pytest.mark.parametrize("generator", ["standard", "authors"])
def test_shadowing_has_its_covariance(generator):
    models = map(SHADOWING[generator], range(2000))
    terms = np.array([[*model.of_aps(ON_A_LINE), *model.of_ues(ON_A_LINE)] for model in models])
    expected = np.kron(np.eye(2), LINE_CORRELATION)
    if generator == "authors":
        expected[3:, 3:] = np.sqrt(LINE_CORRELATION) @ np.sqrt(LINE_CORRELATION)
    assert_mean(terms[:, :, None] * terms[:, None], expected)


def test_shadowing_along_a_walk_has_the_correlation_of_the_distance_walked():
    start, *fresh = np.random.default_rng(0).normal(size=(5, 20_000))
    shadowing = start
    for innovation in fresh:
        shadowing = Shadowing(1).after_a_walk(shadowing, innovation, 25.0)
    assert_mean(shadowing**2, 1)
    assert_mean(shadowing * start, 0.5)


def moving(step_m):
    keys = {"network.aps": 3, "mobility.every_blocks": 1, "mobility.step_m": step_m}
    return build_network(Scenario.load(None, keys))


def test_steps_of_no_length_change_nothing():
    network = moving(0.0)
    np.testing.assert_array_equal(network.truth(7).covariance, network.truth(0).covariance)


def test_each_step_draws_fresh_shadowing():
    keys = {"network.aps": 1, "network.ues": 1, "mobility.every_blocks": 1, "mobility.step_m": 100}
    shadowed, clear = (
        build_network(Scenario.load(None, keys | {"channel.shadowing_db": db})) for db in (8, 0)
    )
    ratios = [shadowed.truth(step).gains / clear.truth(step).gains for step in range(600)]
    changes_db = np.diff(10 * np.log10(ratios), axis=0)[::2]
    # The UE's term has half the variance, and a correlation of 0.5 after 100 m.
    assert_mean(changes_db**2, 2 * 32 * (1 - 0.5))


def test_a_step_is_the_same_whatever_was_asked_before():
    in_order = moving(5.0)
    gains = [in_order.truth(step).gains for step in range(8)]
    for step in (7, 2):
        np.testing.assert_array_equal(moving(5.0).truth(step).gains, gains[step])
        np.testing.assert_array_equal(in_order.truth(step).gains, gains[step])
    assert (gains[0] != gains[1]).all()


def test_wrap_around_takes_the_nearest_image_for_distance_and_angle():
    layout = Layout(np.array([[10.0, 990]]), np.array([[980.0, 30]]), 11.0, 1000.0)
    distances, angles = layout.distances_and_angles()
    assert distances == pytest.approx(np.hypot(50, 11))
    assert angles == pytest.approx(np.arctan2(40, -30))


def test_ues_walk_straight():
    once, twice = (ON_A_LINE.walked(metres, seed=1).ue_positions - LINE for metres in (3, 6))
    np.testing.assert_allclose(np.linalg.norm(once, axis=1), 3)
    np.testing.assert_allclose(twice, 2 * once)


def test_headings_favour_no_direction():
    steps = Layout(LINE, np.zeros((2000, 2)), 11.0, None).walked(1, seed=1).ue_positions
    assert_mean(steps, 0)
    assert_mean(steps[:, :, None] * steps[:, None], np.eye(2) / 2)


def test_positions_are_uniform_and_more_of_them_extend_the_list():
    many = uniform_positions(5000, 300.0, 1, Purpose.UE_POSITIONS)
    np.testing.assert_array_equal(uniform_positions(7, 300.0, 1, Purpose.UE_POSITIONS), many[:7])
    assert_mean(many, 150)
    assert_mean((many - 150) ** 2, 300**2 / 12)
