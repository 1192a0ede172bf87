"""Bad input, and help with a wrong name."""

from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the key or file, and the remedy. Exit status 2."""


def choose_from(choices: Iterable[str]) -> str:
    """List them all. The nearest would mislead: p_mmse is no misspelling of lmmse."""
    return f"Choose from: {', '.join(choices)}."
