"""Maximum-ratio combining: `processing.scheme = "mr"`.

Each AP combines with its channel estimate, v_k = ĝ_k. See "Baselines" in
docs/explanation/mathematics.md.
"""

from radio.schemes.families.local import LocalScheme


class MaximumRatio(LocalScheme):
    """Maximum-ratio combining, v = ĝ, which the inherited `design` and `combine` already give."""

    def allow_for_power_control(self) -> None:
        """Go on reporting moments, since these combiners do not depend on the data powers."""
