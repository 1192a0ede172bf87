"""Maximum-ratio combining."""

from radio.schemes.families.local import LocalScheme


class MaximumRatio(LocalScheme):
    """v = ĝ, which is what the two steps give by default."""

    def allow_for_power_control(self) -> None:
        """The data powers play no part in it, so its moments still serve."""
