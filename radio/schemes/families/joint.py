"""Schemes that the CPU designs for all APs together, and that the APs apply."""

from functools import cache

from radio.arrays import RealArray
from radio.design.inputs import DesignInput
from radio.design.result import Combining
from radio.prediction.moments import Moments, combiner_norms
from radio.schemes.families.network import NetworkScheme


class JointScheme(NetworkScheme):
    """A scheme whose equalizers the CPU designs from the APs' statistics, and sends to the APs.

    A subclass overrides `design`, and also `combine` if v is not the equalizer's own product.
    """

    designed_at = "cpu"
    sends_equalizer = True

    def design_combiners(self, inputs: DesignInput) -> Combining:
        """Run `design` on all APs' statistics. Moments and norms are worked out on demand."""
        csi = inputs.csi
        equalizer = self.design(csi, inputs.serving)

        # A plain sum needs only the norms, which cost K times less than all the moments.
        @cache
        def moments() -> Moments:
            return self.moments(csi, equalizer, csi.statistics, inputs.draws, inputs.aps)

        @cache
        def norms() -> RealArray:
            return combiner_norms(csi, equalizer) if self.has_closed_form else moments().norm

        return Combining(norms, equalizer, moments=moments)


class OptimalScheme(JointScheme):
    """A joint scheme whose equalizer is the best of its form, for any powers, noise and links."""

    has_joint_downlink = True

    def why_not_optimal(self, inputs: DesignInput) -> None:
        """Return None, since it always is."""
