"""The error for bad input from the user, and help with wording it."""

from collections.abc import Iterable


class InputError(ValueError):
    """Reports bad input, on which the command exits with status 2.

    The message names the key or file, and the remedy.
    """


def choose_from(choices: Iterable[str]) -> str:
    """Return the sentence of an error message that lists the valid names.

    It lists them all. The nearest alone would mislead: p_mmse is no misspelling of lmmse.
    """
    return f"Choose from: {', '.join(choices)}."
