"""Read and validate a channel file. docs/reference/files.md describes the formats and variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files import artefacts, links, lookalikes, multipath, parameters
from deploy.files.formats.opening import open_per_ap
from deploy.files.loading import arrangement
from deploy.files.request import NAMES, Request
from deploy.files.source import Source, VariableRead


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """What a channel file holds for the chosen APs and UEs, in NumPy order. None means not read.

    Exactly one of `covariance` and `samples` is set, and `los` only beside `covariance`.
    """

    covariance: NDArray[np.complex128] | None  # (M, K, N, N), Hermitian and PSD
    los: NDArray[np.complex128] | None  # (M, K, N)
    samples: NDArray[np.complex128] | None  # (S, M, K, N)
    estimator: NDArray[np.complex128] | None  # (M, K, N, N)
    powers_w: NDArray[np.float64] | None  # (K,)
    pilots: NDArray[np.int64] | None  # (K,), counted from 0
    serving: NDArray[np.bool_] | None  # (M, K)
    tau_p: int | None
    tau_c: int | None
    noise_power_w: float | None
    ap_positions: NDArray[np.float64] | None  # (M, 2)
    ue_positions: NDArray[np.float64] | None  # (K, 2)
    stored_sizes: Mapping[str, int]  # of "ap", "ue" and "antenna", before the choice
    describe_link: Callable[[int, int], str]  # a chosen AP and UE, as the file counts them
    read: tuple[VariableRead, ...]
    warnings: tuple[str, ...]


def read_channels(path: Path, request: Request) -> ChannelFile:
    """Read statistics or samples, and whatever else the file says of the network."""
    multipath.check_path_keys(request)
    is_bare_r = "R" in request.axes and "R" not in request.variables and not request.asks_for("H")
    with open_per_ap(path, "channel", bare_name="R" if is_bare_r else "H") as workspace:
        source = Source(workspace, request, essential=("R", "g_los", "H", "delay"))
        _check_requests(source)
        covariance = None
        los = None
        samples = None
        if _holds_samples(source):
            samples = links.read_samples(source)
            if source.has("g_los"):
                source.warn("g_los", "is not used: the mean of the samples takes its place.")
        elif request.samples:
            raise source.error("R", "has no samples for channel.samples to choose. Remove the key.")
        else:
            covariance = links.read_covariance(source)
            los = links.read_los(source) if source.uses("g_los") else None
            artefacts.warn_of_normalised_statistics(source, covariance, los)
        tau_p, tau_c = parameters.read_block_lengths(source)
        return ChannelFile(
            covariance=covariance,
            los=los,
            samples=samples,
            estimator=links.read_estimator_matrices(source) if source.uses("A") else None,
            powers_w=parameters.read_powers_w(source),
            pilots=parameters.read_pilots(source, tau_p),
            serving=parameters.read_serving(source),
            tau_p=tau_p,
            tau_c=tau_c,
            noise_power_w=parameters.read_noise_power_w(source),
            ap_positions=parameters.read_stored_positions(source, "ap"),
            ue_positions=parameters.read_stored_positions(source, "ue"),
            stored_sizes=source.sizes,
            describe_link=source.describe_link,
            read=tuple(source.read.values()),
            warnings=(*source.warnings, *lookalikes.doubts(source)),
        )


def read_estimator(
    path: Path, request: Request, sizes: Mapping[str, int]
) -> tuple[NDArray[np.complex128], VariableRead]:
    """Return a file's matrices A, shape (M, K, N, N), and how they were read.

    It holds them for a whole network of these sizes, or for the chosen APs and UEs alone.
    """
    # A = "" keeps the A of the channel file out. Here it is the only thing to read.
    request = replace(request, variables={"A": request.variables.get("A") or "A"})
    with open_per_ap(path, "estimator", bare_name="A") as workspace:
        source = Source(workspace, request, essential=("A",))
        source.sizes = dict(sizes)
        if not source.has("A"):
            raise InputError(source.describe_absence("A"))
        try:
            arrangement(source, "A", [links.matrix_axes(source)])
        except InputError:
            source.sizes |= {role: len(kept) for role, kept in request.choice_for("A").items()}
            source.request = replace(request, aps=None, ues=None)
        return links.read_estimator_matrices(source), source.read["A"]


def _check_requests(source: Source) -> None:
    for name in NAMES:
        is_spare = name == "A" and name in source.request.replaced  # as in a sweep of estimators
        if source.request.asks_for(name) and not is_spare and not source.has(name):
            raise InputError(source.describe_absence(name))


def _holds_samples(source: Source) -> bool:
    """Choose between R and H. A saved workspace often has both."""
    workspace = source.workspace
    present = [name for name in ("R", "H") if source.has(name)]
    if not present:
        raise InputError(
            f"{workspace.path} has neither covariances R nor samples H. Set channel.variables.R or "
            f"channel.variables.H to the file's name for one of them. {workspace.listing()}"
        )
    chosen = [name for name in present if source.request.asks_for(name)] or present
    if len(chosen) > 1:
        both = " and ".join(map(source.describe, chosen))
        raise InputError(
            f'{workspace.path} has both {both}. Set channel.variables.H = "" to use the '
            'covariances, or channel.variables.R = "" to use the samples.'
        )
    return chosen == ["H"]
