"""The two pseudo-inverses of the specification, with the pages' own numbers, against the code."""

import re
import runpy
from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import inv

from cellfree.testing.conformance.steps import sequential_step
from deploy.analysis.network import build_network
from radio.combining.stage import StageConfig
from radio.schemes.obe import optimal_bilinear
from radio.schemes.sequential_mmse import SequentialMmse
from tests.support import EXAMPLES, ROOT, small


def numbers_in(page, sentence):
    """The powers of ten that stand where the sentence has {}."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    found = re.search(re.escape(sentence).replace(r"\{\}", r"10⁻(\S+)"), text)
    digits = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
    return [10.0 ** -int(exponent.translate(digits)) for exponent in found.groups()]


@pytest.mark.parametrize(("times_the_cutoff", "rank"), [(1.1, 2), (0.9, 1), (1e6, 2), (0, 1)])
def test_the_obe_keeps_a_direction_down_to_the_stated_cutoff(times_the_cutoff, rank):
    [cutoff] = numbers_in("how-to/own-cpu.md", "where σ_i is above {} times the largest")
    network = build_network(small({"frame.tau_p": 2}))
    csi = network.csi(np.arange(4), 0)
    links = csi.statistics
    pilots = csi.pilots
    psi = pilots.covariance(links)[:, pilots.assignment]
    # With this mean and A, the singular values of F are √2, and that times the wanted ratio.
    links = replace(links, mean=np.zeros_like(links.mean) + np.array([1, 0]))
    spread = np.diag([1, np.sqrt(2) * cutoff * times_the_cutoff])
    estimator = spread @ inv(np.linalg.cholesky(pilots.length * psi))
    csi = replace(csi, statistics=links, estimator=estimator)

    ours = optimal_bilinear(csi, np.ones((4, 3), bool)).matrices
    example = runpy.run_path(str(EXAMPLES / "minimal_cpu.py"))["obe"]
    theirs, _ = example(network.welcome, links.mean, links.covariance, estimator)
    assert (np.linalg.matrix_rank(ours) == rank).all()
    errors, sizes = np.linalg.norm([theirs - ours, ours], axis=(-2, -1))
    assert (errors <= 1e-6 * sizes).all()


@pytest.mark.parametrize("rho", [0.3, 3e-6])
@pytest.mark.parametrize(
    "strengths", [(0.9, 1 - 1e-9, 0.2), (0.9, 1e-13, 0.2), (1 - 1e-12, 1e-9, 0)]
)
def test_a_childs_streams_are_weighted_with_the_stated_loading(strengths, rho):
    sentence = "add {} + {} (1 − Q_c[k, k]) / (1 − ρ_k) to each diagonal element"
    least, relative = numbers_in("reference/protocol.md", sentence)
    # UEs 0 and 3 are nearly one to this child, and the link has no row for UE 2.
    directions = np.array([[0.6, 0, 0], [0, 1, 0], [0, 0, 1], [0.8j, 0, 0]])
    child = np.eye(4) - directions * strengths @ directions.conj().T
    rows = np.ix_([0, 1, 3], [0, 1, 3])
    identity = np.eye(4)
    powers = 1 - child.diagonal().real
    spread = (identity - child) @ child + np.diag(rho / (1 - rho) * powers)
    inverse = np.zeros((4, 4), complex)
    inverse[rows] = inv((spread + np.diag(least + relative * powers / (1 - rho)))[rows])
    intake = (identity - child) @ inverse
    covariance = inv(identity + intake @ (identity - child))

    distortions = np.array([rho, rho, 1, rho])
    ours = SequentialMmse().combining_stage(
        StageConfig(children={7: distortions}), None, {7: child[None]}
    )
    checked = sequential_step(np.zeros((1, 1, 4)), np.eye(1), {7: (child[None], distortions)})
    for step, route in (ours, ours.routes[0].matrix), (checked, checked.routes[7]):
        np.testing.assert_allclose(route[0], covariance @ intake, atol=1e-8)
        np.testing.assert_allclose(step.covariance[0].diagonal(), covariance.diagonal(), rtol=1e-8)
