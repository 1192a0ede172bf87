"""Partial regularized zero-forcing."""

from functools import partial

from radio.schemes.families.centralized import CentralizedScheme
from radio.schemes.p_mmse import partial_combiners


class PartialRzf(CentralizedScheme):
    """Partial regularized zero-forcing."""

    combiners = staticmethod(partial(partial_combiners, with_errors=False))
