"""Maximum-ratio combining."""

from radio.schemes.families import LocalScheme


class MaximumRatio(LocalScheme):
    """v = ĝ, which is what the two steps give by default."""
