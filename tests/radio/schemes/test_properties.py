"""What must hold on any network, under any estimator."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellfree import analyze
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import Estimates
from radio.schemes.affine import optimal_affine
from radio.schemes.families.joint import JointScheme
from radio.schemes.families.local import LocalScheme
from radio.schemes.obe import optimal_bilinear
from radio.schemes.table import SCHEMES
from tests.radio.networks import ESTIMATORS, everyone, gaussian, random_csi, simulate, uplink_sinr
from tests.support import small

ROUNDING = 1e-8
SEEDS = st.integers(0, 2**32)


def networks(rician=None):
    return st.builds(
        random_csi,
        seed=SEEDS,
        aps=st.integers(1, 5),
        ues=st.integers(1, 6),
        antennas=st.integers(1, 4),
        tau_p=st.integers(1, 4),
        estimator=st.sampled_from(ESTIMATORS),
        rician=st.booleans() if rician is None else st.just(rician),
        spread_db=st.sampled_from([0, 10, 30]),
    )


def best(design, csi):
    return uplink_sinr(csi, design(csi, everyone(csi)))


@given(networks(), st.integers(0, 4))
def test_mr_is_below_obe_is_below_affine_at_any_rank_of_a(csi, rank):
    matrices = csi.estimator
    if rank < matrices.shape[-1]:
        csi = replace(csi, estimator=matrices[..., :rank] @ matrices[..., :rank, :])
    obe = best(optimal_bilinear, csi)
    assert (uplink_sinr(csi, None) <= obe * (1 + ROUNDING)).all()
    assert (obe <= best(optimal_affine, csi) * (1 + ROUNDING)).all()


@given(networks(), st.sampled_from([optimal_bilinear, optimal_affine]), SEEDS, st.floats(-5, 1))
def test_no_perturbation_raises_the_sinr(csi, design, seed, exponent):
    optimum = design(csi, everyone(csi))
    random = np.random.default_rng(seed)
    parts = [part for part in (optimum.matrices, optimum.offsets) if part is not None]
    steps = [10**exponent * np.abs(part) * gaussian(random, *part.shape) for part in parts]
    highest = uplink_sinr(csi, optimum) * (1 + ROUNDING)
    # Any slope would show on one of the two sides.
    for sign in (1, -1):
        moved = Equalizer(*(part + sign * step for part, step in zip(parts, steps, strict=True)))
        assert (uplink_sinr(csi, moved) <= highest).all()


@given(networks(rician=False))
def test_affine_equals_obe_under_rayleigh_fading(csi):
    obe = best(optimal_bilinear, csi)
    affine = best(optimal_affine, csi)
    np.testing.assert_allclose(obe, affine, rtol=ROUNDING)


@given(networks(rician=False), SEEDS)
def test_corollary_2_any_invertible_estimator_gives_the_same_sinr(csi, seed):
    matrices = gaussian(np.random.default_rng(seed), *csi.estimator.shape)
    other = best(optimal_bilinear, replace(csi, estimator=matrices))
    np.testing.assert_allclose(other, best(optimal_bilinear, csi), rtol=ROUNDING)


@given(networks())
def test_another_ap_never_lowers_the_sinr(csi):
    fewer = csi[: max(1, len(csi.estimator) - 1)]
    for design in (optimal_bilinear, optimal_affine):
        assert (best(design, fewer) <= best(design, csi) * (1 + ROUNDING)).all()


def efficiencies(keys):
    draws = {"processing.training_draws": 50, "processing.evaluation_draws": 50}
    result = analyze(small(draws | keys))
    return [result.uplink.se_predicted, result.downlink.se_predicted]


@pytest.mark.slow
@given(
    seed=SEEDS,
    scheme=st.sampled_from(list(SCHEMES)),
    estimator=st.sampled_from(["mmse", "gls"]),
    exponent=st.floats(-20, 20),
)
def test_a_common_scaling_of_gains_and_noise_changes_nothing(
    tmp_path_factory, seed, scheme, estimator, exponent
):
    statistics = random_csi(seed, 4, 3).statistics
    path = tmp_path_factory.mktemp("scaled")
    keys = {"processing.scheme": scheme, "processing.estimator": estimator}
    results = []
    for scale in (1.0, 10**exponent):
        mean = np.sqrt(scale) * statistics.mean
        covariance = scale * statistics.covariance
        np.savez(path / "links.npz", g_los=mean, R=covariance, noise_power=scale)
        file = {"channel.file": path / "links.npz", "network.area_m": 1000}
        results.append(efficiencies(keys | file))
    np.testing.assert_allclose(*results, rtol=ROUNDING)


@pytest.mark.slow
@given(st.sampled_from(list(SCHEMES)), st.floats(-5, 5))
def test_a_common_scaling_of_powers_and_noise_changes_nothing(scheme, exponent):
    plain, scaled = (
        efficiencies(
            {
                "processing.scheme": scheme,
                "network.power_w": 0.2 * scale,
                "channel.noise_power_w": 4e-13 * scale,
            }
        )
        for scale in (1, 10**exponent)
    )
    np.testing.assert_allclose(scaled, plain, rtol=ROUNDING)


@pytest.mark.parametrize(
    "name", [name for name in SCHEMES if issubclass(SCHEMES[name], LocalScheme | JointScheme)]
)
def test_combiners_depend_on_the_clusters_only_if_their_moments_are_found_after_them(name):
    scheme = SCHEMES[name]()
    csi = random_csi(aps=1, ues=5, antennas=3)
    _, centred, estimates = (part[:, 0] for part in simulate(csi, 3))
    equalizer = scheme.design_alone(csi[0])
    served = np.array([True, False, True, True, False])
    without, within = (
        scheme.combine(knowledge, equalizer, Estimates(centred, estimates))[:, served]
        for knowledge in (csi[0], replace(csi[0], serving=served))
    )
    if not np.array_equal(without, within):
        remedy = 'To read knowledge.serving, be a LocalScheme with report_kind = "statistics".'
        assert isinstance(scheme, LocalScheme), remedy
        assert scheme.report_kind == "statistics", remedy
