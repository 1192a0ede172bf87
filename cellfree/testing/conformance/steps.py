"""A node's linear step, written out from docs/reference/protocol.md and not from our nodes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from radio.arrays import ComplexArray, RealArray, adjoint
from radio.phy.estimators import StatisticalCsi

_LEAST_LOADING = 1e-14
_RELATIVE_LOADING = 1e-12


class Step(NamedTuple):
    """The linear map that a node applies to a block.

    Upward, the node sends `own` y plus each child's streams times its route. Downward, it applies
    the adjoint.
    """

    own: ComplexArray
    routes: Mapping[int, ComplexArray]
    covariance: ComplexArray | None = None


def channel_and_noise(
    csi: StatisticalCsi, estimates: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """Return F (B, N, K) and E (N, N), given ĝ (B, K, N)."""
    powers = csi.pilots.powers_w
    pilots = csi.pilots.assignment
    covariances = csi.statistics.covariance
    length = csi.pilots.length
    identity = np.eye(estimates.shape[-1], dtype=complex)
    noise = identity.copy()
    if csi.data_noise is not None:
        noise *= csi.data_noise
    each_ue = powers, csi.data_powers_w, pilots, covariances, csi.estimator
    for power, data_power, pilot, r, a in zip(*each_ue, strict=True):
        psi = np.tensordot((pilots == pilot) * powers * length, covariances, 1) + identity
        cross = np.sqrt(power) * length * (a @ r + r @ adjoint(a))
        noise = noise + data_power * (r - cross + length * a @ psi @ adjoint(a))
    return estimates.swapaxes(1, 2) * np.sqrt(csi.data_powers_w), noise


def team_step(
    channel: ComplexArray, noise: ComplexArray, filter: ComplexArray, children: list[int]
) -> Step:
    """Return the step of `team_mmse` for a filter [P, M] or [P, M, L]."""
    identity = np.eye(channel.shape[-1], dtype=complex)
    prior, mixing, intake = [*filter, identity][:3]
    gain = prior @ adjoint(channel) @ inv(channel @ prior @ adjoint(channel) + noise)
    route = mixing @ (identity - gain @ channel) @ intake
    return Step(mixing @ gain, dict.fromkeys(children, route))


def sequential_step(
    channel: ComplexArray,
    noise: ComplexArray,
    children: Mapping[int, tuple[ComplexArray, RealArray]],
) -> Step:
    """Return the step of `sequential_mmse`, given each child's Q and ρ (K,)."""
    identity = np.eye(channel.shape[-1])
    matched = adjoint(channel) @ inv(noise)
    information = identity + matched @ channel
    intakes = {}
    for child, (covariance, distortions) in children.items():
        gain = identity - covariance
        sent = distortions < 1
        shares = np.divide(distortions, 1 - distortions, out=0 * distortions, where=sent)
        spread = gain @ covariance + gain * np.diag(shares)
        loading = _LEAST_LOADING * identity + _RELATIVE_LOADING * gain * np.diag(1 + shares)
        on_link = np.outer(sent, sent)
        inverse = inv(np.where(on_link, spread + loading, identity)) * on_link
        intakes[child] = gain @ inverse if distortions.any() else inv(covariance)
        information = information + intakes[child] @ gain
    covariance = inv(information)
    routes = {child: covariance @ intake for child, intake in intakes.items()}
    return Step(covariance @ matched, routes, covariance)
