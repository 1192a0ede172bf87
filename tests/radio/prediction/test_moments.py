import numpy as np
import pytest

from radio.combining.equalizer import Equalizer
from radio.prediction import moments as module
from radio.prediction.moments import Draws, MomentSums, closed_form_moments, combiner_norms
from radio.runtime.generators import Purpose
from radio.schemes.families.local import LocalScheme
from radio.schemes.lmmse import LocalMmse
from radio.schemes.lrzf import LocalRzf
from tests.radio.networks import ESTIMATORS, assert_mean, gaussian, random_csi, simulate


def equalizer_of(kind):
    random = np.random.default_rng(1)
    matrices = gaussian(random, 3, 4, 2, 2)
    offsets = gaussian(random, 3, 4, 2)
    return {"mr": None, "bilinear": Equalizer(matrices), "affine": Equalizer(matrices, offsets)}[
        kind
    ]


@pytest.mark.slow
@pytest.mark.parametrize("believes_wrongly", [False, True])
@pytest.mark.parametrize(
    ("kind", "estimator"),
    [("mr", "mmse"), *(("bilinear", name) for name in ESTIMATORS), ("affine", "random")],
)
def test_closed_form_agrees_with_simulation(kind, estimator, believes_wrongly):
    csi = random_csi(estimator=estimator)
    equalizer = equalizer_of(kind)
    truth = random_csi(seed=5).statistics if believes_wrongly else csi.statistics
    channels, centred, combiners = simulate(csi, 20_000, truth)
    if kind == "bilinear":
        combiners = np.einsum("mkij,smkj->smki", equalizer.matrices, combiners)
    elif kind == "affine":
        combiners = equalizer.offsets + np.einsum("mkij,smkj->smki", equalizer.matrices, centred)
    products = np.einsum("smki,smli->smkl", combiners.conj(), channels)
    moments = closed_form_moments(csi, equalizer, truth)
    assert_mean(products, moments.mean)
    assert_mean(np.abs(products - moments.mean) ** 2, moments.variance)
    assert_mean((np.abs(combiners) ** 2).sum(-1), moments.norm)
    if not believes_wrongly:
        np.testing.assert_allclose(combiner_norms(csi, equalizer), moments.norm)


class Sampled(LocalScheme):
    """Overriding `combine` hides the closed form."""

    def combine(self, knowledge, equalizer, estimates):
        return super().combine(knowledge, equalizer, estimates)


@pytest.mark.parametrize("kind", ["bilinear", "affine"])
def test_the_products_monte_carlo_agrees_with_the_closed_form(kind):
    csi = random_csi()[:1]
    equalizer = equalizer_of(kind)[:1]
    truth = random_csi(seed=5).statistics[:1]
    count = 500
    trials = [
        Sampled().moments(csi, equalizer, truth, draws, [0])
        for draws in (Draws(count, seed, Purpose.TRAINING) for seed in range(200))
    ]
    exact = closed_form_moments(csi, equalizer, truth)
    assert_mean(np.array([one.mean for one in trials]), exact.mean)
    assert_mean(np.array([one.variance for one in trials]), exact.variance * (1 - 1 / count))
    assert_mean(np.array([one.norm for one in trials]), exact.norm)


@pytest.mark.parametrize("scheme", [LocalMmse(), LocalRzf()])
def test_chunks_change_nothing(scheme, monkeypatch):
    csi = random_csi()[:1]
    arguments = csi, None, csi.statistics, Draws(300, 1, Purpose.TRAINING), [0]
    whole = scheme.moments(*arguments)
    monkeypatch.setattr(module, "_PRODUCTS_IN_A_CHUNK", 100)
    monkeypatch.setattr(module, "_PRODUCTS_IN_THE_CACHE", 50)
    pieces = scheme.moments(*arguments)
    for name in ("mean", "variance", "norm"):
        np.testing.assert_allclose(getattr(pieces, name), getattr(whole, name), rtol=1e-10)


def test_sums_take_any_layout_and_precision():
    combiners, channels = gaussian(np.random.default_rng(0), 2, 3, 2, 50).transpose(0, 3, 1, 2)
    combiners = combiners.astype(np.complex64)
    sums = MomentSums(3)
    sums.add(combiners, channels)
    products = np.einsum("ski,sli->skl", combiners.conj(), channels)
    np.testing.assert_allclose(sums.moments().mean, products.mean(axis=0))
    np.testing.assert_allclose(sums.moments().variance, products.var(axis=0))


def test_training_evaluation_and_each_ap_have_their_own_draws():
    known = random_csi(rician=False)[0]

    def drawn(purpose, ap):
        draws = Draws(5000, 1, purpose)
        return np.hstack(draws.channels_and_pilots(known.statistics, known.pilots, ap, range(5000)))

    first = drawn(Purpose.TRAINING, 0)
    assert_mean(first * drawn(Purpose.EVALUATION, 0).conj(), 0)
    assert_mean(first * drawn(Purpose.TRAINING, 1).conj(), 0)
