"""Team and sequential MMSE on trees, and predicted SINR under quantisation, by simulation."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from radio.combining.stage import LocalCombiners
from radio.design.inputs import Quantisation
from radio.designer import Designer, DesignSettings
from radio.network.clusters import ClusterRule
from radio.network.tree import ROOT, Tree
from radio.phy.estimators import Estimates
from radio.power.downlink import DownlinkRule
from radio.prediction.moments import Draws
from radio.runtime.generators import Purpose
from radio.schemes.team_mmse import mixings
from tests.radio.networks import (
    assert_mean,
    gaussian,
    interface_of,
    random_csi,
    shared_by_gain,
    simulate,
)
from tests.support import SIGMAS

SHAPES = {"star": [-1] * 4, "chain": [-1, 0, 1, 2], "hubs": [4, 4, 5, 2, 5, -1]}
DRAWS = 500
BATCHES = 16


def designed(name, csi, parents, draws=DRAWS, clusters=None, **quantisation):
    training = Draws(draws, 1, Purpose.TRAINING)
    rule = ClusterRule(aps_per_ue=clusters)
    settings = DesignSettings(
        name, "auto", DownlinkRule(), rule, training, Quantisation(**quantisation)
    )
    aps = np.arange(len(csi.estimator))
    tree = Tree.of(dict(enumerate(parents)))
    return Designer(settings, interface_of(csi)).design_offline(aps, csi, tree)


def stages(plan, direction, centred, estimates):
    """Each node's step, and under ROOT the CPU's."""
    steps = {}
    for row in (*plan.design.tree.upward, ROOT):
        config = plan.design.stage_config(row, direction)
        local = None
        if 0 <= row < len(plan.design.aps):
            own = Estimates(centred[:, row], estimates[:, row])
            local = LocalCombiners(plan.csi[row], own, own.channels)
        covariances = {
            c: steps[c].covariance for c in config.children if plan.scheme.sends_covariance
        }
        steps[row] = plan.scheme.combining_stage(config, local, covariances)
    return steps


def fused(plan, steps, samples, link=lambda values: values):
    """What the CPU makes of the antennas' samples (B, M, N, τ)."""
    sent = plan.design.link_payload["uplink"].sent
    arrived = {}
    silence = np.zeros((len(samples), sent.shape[1], samples.shape[-1]), complex)
    for row in plan.design.tree.upward:
        rows = np.flatnonzero(sent[row])
        own = samples[:, row] if row < samples.shape[1] else None
        arrived[row] = rows, link(steps[row].combine(rows, own, arrived, silence))
    return steps[ROOT].combine(range(sent.shape[1]), None, arrived, silence)


def radiated(plan, steps, symbols, link=lambda values: values):
    """What the antennas send, (B, M, N, τ)."""
    sent = plan.design.link_payload["downlink"].sent
    streams = {ROOT: symbols}
    samples = {}
    for row in (ROOT, *reversed(plan.design.tree.upward)):
        rows = range(sent.shape[1]) if row == ROOT else np.flatnonzero(sent[row])
        mine = streams.get(row, 0 * symbols)[:, rows]
        if steps[row].own is not None:
            samples[row] = steps[row].precode(rows, mine, complex)
        mixed = dict(steps[row].mix_for_children(rows, mine))
        for _, children in steps[row].routes:
            passed = link(mixed.get(children, mine))
            streams |= dict.fromkeys(children, passed)
    return np.stack([samples[ap] for ap in sorted(samples)], axis=1)


def error_and_noise(csi):
    """Σ_l q_l C_l + I of each AP, term by term."""
    pilots = csi.pilots
    links = csi.statistics
    total = np.eye(links.mean.shape[-1]) + 0 * links.covariance[:, 0]
    for k, q in enumerate(csi.data_powers_w):
        a = csi.estimator[:, k]
        r = links.covariance[:, k]
        psi = pilots.covariance(links)[:, pilots.assignment[k]]
        cross = np.sqrt(pilots.powers_w[k]) * pilots.length * a @ r
        spread = pilots.length * a @ psi @ a.conj().swapaxes(1, 2)
        total = total + q * (r - cross - cross.conj().swapaxes(1, 2) + spread)
    return total


@st.composite
def trees(draw):
    aps = draw(st.integers(1, 6))
    hubs = draw(st.integers(0, 2))
    order = draw(st.permutations(range(aps + hubs)))
    parents = [0] * (aps + hubs)
    for place, node in enumerate(order):
        parents[node] = draw(st.sampled_from([ROOT, *order[:place]]))
    return aps, parents


@settings(max_examples=60)
@given(trees(), st.integers(0, 999), st.sampled_from(["mmse", "gls"]), st.integers(1, 5))
def test_sequential_mmse_is_centralized_mmse_on_any_tree(tree, seed, estimator, ues):
    aps, parents = tree
    csi = random_csi(seed, aps, ues, estimator=estimator, spread_db=30)
    plan = designed("sequential_mmse", csi, parents, draws=4)
    _, centred, estimates = simulate(csi, 3, seed=seed)
    channel = estimates.transpose(0, 1, 3, 2).reshape(3, 2 * aps, ues) * csi.data_powers_w**0.5
    noise = np.einsum("mn,mij->minj", np.eye(aps), error_and_noise(csi)).reshape(2 * aps, -1)
    dense = np.linalg.solve(channel @ channel.conj().swapaxes(1, 2) + noise, channel)
    each_antenna = np.tile(np.eye(2 * aps, dtype=complex).reshape(aps, 2, -1), (3, 1, 1, 1))
    uplink = fused(plan, stages(plan, "uplink", centred, estimates), each_antenna)
    np.testing.assert_allclose(uplink, dense.conj().swapaxes(1, 2), rtol=1e-7, atol=1e-9)
    each_ue = np.tile(np.eye(ues, dtype=complex), (3, 1, 1))
    downlink = radiated(plan, stages(plan, "downlink", centred, estimates), each_ue)
    precoders = dense * plan.design.precoder_scales.max(axis=0)
    np.testing.assert_allclose(downlink.reshape(dense.shape), precoders, rtol=1e-7, atol=1e-9)


def literal_prior(csi, parents, draws, node=ROOT):
    """P of a node, by the recursion as it is written, one draw at a time."""
    identity = np.eye(len(csi.data_powers_w))
    inv = np.linalg.inv

    def covariance(child):
        prior = literal_prior(csi, parents, draws, child)
        if child >= len(csi.estimator):
            return prior
        known = csi[child]
        noise = error_and_noise(csi)[child]
        pilots = draws.channels_and_pilots(
            known.statistics, known.pilots, child, range(draws.count)
        )
        each = [g.T * known.data_powers_w**0.5 for g in known.estimate(pilots[1]).channels]
        return np.mean([inv(inv(prior) + f.conj().T @ inv(noise) @ f) for f in each], axis=0)

    children = [child for child, parent in enumerate(parents) if parent == node]
    return inv(reduce(lambda total, c: total + inv(covariance(c)) - identity, children, identity))


@pytest.mark.slow
@pytest.mark.parametrize("parents", SHAPES.values(), ids=SHAPES)
def test_team_mmse_has_the_sinr_of_its_recursion(parents):
    csi = random_csi(3, aps=4, estimator="mmse")
    plan = designed("team_mmse", csi, parents, draws=300)
    for node in set(parents) - {ROOT}:
        expected = literal_prior(csi, parents, plan.design.inputs.draws, node)
        np.testing.assert_allclose(
            plan.design.stage_config(node, "uplink").filter[0], expected, atol=1e-10
        )
    errors = []
    for seed in range(BATCHES):
        training = Draws(100, seed, Purpose.TRAINING)
        errors.append(np.log(np.diag(literal_prior(csi, parents, training)).real))
    well_trained = designed("team_mmse", csi, parents, draws=20_000)
    assert_mean(np.array(errors) + np.log1p(predicted(well_trained)[:, 0]), 0)


@settings(max_examples=30)
@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 4))
def test_the_rows_of_quantised_links_are_those_of_a_dense_solve(seed, children, ues):
    random = np.random.default_rng(seed)
    channels = gaussian(random, children, 2, ues)
    covariances = np.linalg.inv(np.eye(ues) + channels.conj().swapaxes(1, 2) @ channels)
    distortions = random.choice([0, 0.01, 0.36, 1], (children, ues))
    rows = mixings(covariances, distortions)
    gains = np.eye(ues) - covariances
    for ue in range(ues):
        # All children's estimates are stacked: A s + n, with each link's noise on its own block.
        sent = distortions[:, ue] < 1
        noise = [
            a @ q + rho / (1 - rho) * (a @ a + a @ q)
            for a, q, rho in zip(gains[sent], covariances[sent], distortions[sent, ue], strict=True)
        ]
        stacked = gains[sent].reshape(-1, ues)
        count = sent.sum()
        blocks = np.einsum("mn,mij->minj", np.eye(count), np.reshape(noise, (count, ues, ues)))
        total = stacked @ stacked.conj().T + blocks.reshape(len(stacked), len(stacked))
        row = rows[sent, ue].ravel()
        np.testing.assert_allclose(row @ total, stacked[:, ue].conj(), atol=1e-9)
        assert not rows[~sent, ue].any()


def predicted(plan):
    """Each batch's SINR, (batches, directions, K)."""
    each = (Draws(DRAWS, seed, Purpose.EVALUATION) for seed in range(BATCHES))
    sums = (plan.sinr_sums(plan.csi.statistics, draws) for draws in each)
    return np.array([[one.prediction(d).sinr for d in ("uplink", "downlink")] for one in sums])


def assert_at_most(lower, higher):
    gaps = np.log(higher) - np.log(lower)
    assert (gaps.mean(0) >= -SIGMAS * gaps.std(0, ddof=1) / np.sqrt(len(gaps))).all()


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "clusters"), [("mmse", None), ("mmse", 2), ("gls", None)])
def test_team_mmse_lies_between_lmmse_with_lsfd_and_centralized_mmse(estimator, clusters):
    csi = random_csi(5, aps=4, estimator=estimator)

    def uplink(name, shape):
        return predicted(designed(name, csi, SHAPES[shape], 8000, clusters))[:, 0]

    local = uplink("lmmse", "star")
    central = uplink("centralized_mmse", "star")
    for shape in SHAPES if (estimator, clusters) == ("mmse", None) else ["star"]:
        team = uplink("team_mmse", shape)
        assert_at_most(local, team)
        assert np.log(team / local).mean() > 0.02
        if estimator == "mmse":  # With another, "centralized MMSE" is not the optimum.
            assert_at_most(team, central)


def simulated(plan, seed, distortion):
    """Both directions' SINR on symbols, with Gaussian noise in the place of each quantiser."""
    csi = plan.csi
    random = np.random.default_rng(seed)
    channels, centred, estimates = simulate(csi, DRAWS, seed=seed)
    symbols = gaussian(random, DRAWS, 4, 40)

    def link(values):
        powers = (np.abs(values) ** 2).mean(axis=-1, keepdims=True)
        return values + np.sqrt(powers * distortion / (1 - distortion)) * gaussian(
            random, *values.shape
        )

    heard = channels.swapaxes(2, 3) @ (symbols * csi.data_powers_w[:, None] ** 0.5)[:, None]
    heard += gaussian(random, *heard.shape)
    if plan.scheme.carries == "samples":
        despread = np.tile(csi.pilots.mean(csi.statistics), (DRAWS, 1, 1, 1))
        for pilot, ue in zip(*np.unique(csi.pilots.assignment, return_index=True), strict=True):
            despread[:, :, pilot] += centred[:, :, ue]
        everyone = np.ones((DRAWS, 4), bool)
        up, down = (f(despread, everyone) for f in plan.design.combining.from_pilots.values())
        uplink = (up.conj() @ link(heard)).sum(axis=1)
        sent = link(
            (down * plan.design.precoder_scales[..., None]).swapaxes(2, 3) @ symbols[:, None]
        )
    else:
        uplink = fused(plan, stages(plan, "uplink", centred, estimates), heard, link)
        sent = radiated(plan, stages(plan, "downlink", centred, estimates), symbols, link)
    downlink = (channels.conj() @ sent).sum(axis=1) + gaussian(random, *symbols.shape)
    received = np.array([uplink, downlink])
    signal = np.abs((received * symbols.conj()).mean((1, 3))) ** 2 / (np.abs(symbols) ** 2).mean(
        (0, 2)
    )
    return signal / ((np.abs(received) ** 2).mean((1, 3)) - signal)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape", "clusters", "distortion"),
    [
        ("team_mmse", "hubs", 2, 0),
        ("team_mmse", "hubs", None, 0.12),
        ("sequential_mmse", "hubs", None, 0.12),
        ("centralized_mmse", "chain", 3, 0.12),
    ],
)
def test_predicted_sinr_allows_for_each_links_noise(name, shape, clusters, distortion):
    csi = random_csi(2, aps=4, estimator="mmse")
    noise = {"uplink": distortion, "downlink": distortion}
    plan = designed(name, csi, SHAPES[shape], clusters=clusters, **noise)
    measured = [simulated(plan, seed, distortion) for seed in range(BATCHES)]
    assert_mean(np.log(predicted(plan)) - np.log(measured), 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["team_mmse", "sequential_mmse", "centralized_mmse"])
def test_a_design_that_knows_the_links_noise_beats_one_that_does_not(name):
    csi = random_csi(2, aps=4, estimator="mmse", spread_db=25)
    aware, blind = (designed(name, csi, SHAPES["hubs"], uplink=rho) for rho in (0.12, 0))
    better, worse = (
        np.array([simulated(p, seed, 0.12)[0] for seed in range(4)]) for p in (aware, blind)
    )
    assert np.log(better / worse).mean() > 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "clusters"), [("team_mmse", None), ("team_mmse", 2), ("sequential_mmse", None)]
)
def test_each_ue_gets_the_power_of_the_rule(name, clusters):
    csi = random_csi(2, aps=4)
    plan = designed(name, csi, SHAPES["hubs"], draws=40_000, clusters=clusters)
    _, centred, estimates = simulate(csi, 2000)
    each_ue = np.tile(np.eye(4, dtype=complex), (2000, 1, 1))
    samples = radiated(plan, stages(plan, "downlink", centred, estimates), each_ue)
    gains = csi.statistics.gains
    serving = ClusterRule(aps_per_ue=clusters).serving(gains, np.arange(4), csi.pilots.assignment)
    powers_w = shared_by_gain("per_ap", gains, csi.pilots.powers_w, serving).sum(axis=0)
    assert_mean((np.abs(samples) ** 2).sum(axis=(1, 2)), powers_w)
