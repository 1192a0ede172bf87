"""The built-in schemes. Each joins a design step and an apply step into one object."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from radio.arrays import BoolArray, ComplexArray, RealArray
from radio.clusters import ClusterRule
from radio.equalizer import Equalizer
from radio.errors import InputError
from radio.estimators import Estimates, Knowledge
from radio.moments import Draws
from radio.pipeline import Designer
from radio.plugins import load_plugin
from radio.schemes.base import CentralizedScheme, Scheme
from radio.schemes.centralized import centralized_mmse
from radio.schemes.optimal import optimal_affine, optimal_bilinear
from radio.schemes.regularized import regularized_combiners
from radio.weights import PowerRule


class MaximumRatio(Scheme):
    """v = ĝ."""


class LocalObe(Scheme):
    """The optimal bilinear equalizer of one AP on its own."""

    def design(self, knowledge: Knowledge, serving: BoolArray) -> Equalizer:
        return optimal_bilinear(knowledge, serving)


class Obe(LocalObe):
    """The optimal bilinear equalizer of all APs together."""

    designed_at = "cpu"


class Affine(Scheme):
    """The optimal affine equalizer, which no choice of estimator can improve on."""

    designed_at = "cpu"

    def design(self, knowledge: Knowledge, serving: BoolArray) -> Equalizer:
        return optimal_affine(knowledge, serving)


class LocalMmse(Scheme):
    """Local MMSE combining."""

    def combine(
        self, knowledge: Knowledge, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        powers_w = knowledge.pilots.powers_w
        return regularized_combiners(estimates.channels, powers_w, knowledge.error_and_noise)


class LocalRzf(Scheme):
    """Local regularized zero-forcing."""

    def combine(
        self, knowledge: Knowledge, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        noise = np.eye(estimates.channels.shape[-1], dtype=complex)
        return regularized_combiners(estimates.channels, knowledge.pilots.powers_w, noise)


class CentralizedMmse(CentralizedScheme):
    """MMSE combining over all antennas of a UE's APs."""

    def combine_jointly(
        self, knowledge: Knowledge, estimates: Estimates, serving: BoolArray, heard: BoolArray
    ) -> ComplexArray:
        return centralized_mmse(knowledge, estimates, serving, heard)


SCHEMES: dict[str, type[Scheme]] = {
    "obe": Obe,
    "affine": Affine,
    "obe_local": LocalObe,
    "mr": MaximumRatio,
    "lmmse": LocalMmse,
    "lrzf": LocalRzf,
    "centralized_mmse": CentralizedMmse,
}


def load_scheme(name: str) -> Scheme:
    """Return the built-in scheme of this name, or the user's at this import path."""
    if name in SCHEMES:
        return SCHEMES[name]()
    plugin = load_plugin(name, "processing.scheme", SCHEMES)
    if not (isinstance(plugin, type) and issubclass(plugin, Scheme)):
        raise InputError(f"processing.scheme: {name} must be a subclass of cellfree.Scheme.")
    return plugin()


@dataclass(frozen=True)
class DesignSettings:
    """A scheme's name and the CPU's choices around it, as plain values."""

    scheme: str
    fusion: Literal["auto", "sum", "lsfd"]
    power_rule: PowerRule
    clusters: ClusterRule
    training: Draws

    def designer(self, powers_w: RealArray) -> Designer:
        """Load the scheme, and settle how its soft estimates are fused."""
        scheme, fusion = load_scheme(self.scheme), self.fusion
        if isinstance(scheme, CentralizedScheme) and fusion != "auto":
            raise InputError(
                f'processing.fusion = "{fusion}" has no meaning with {self.scheme}: its APs '
                "forward raw samples, so there are no soft estimates to fuse. Remove the key."
            )
        if fusion == "auto":
            fusion = "sum" if scheme.designed_at == "cpu" else "lsfd"
        return Designer(scheme, fusion, self.power_rule, self.clusters, powers_w, self.training)
