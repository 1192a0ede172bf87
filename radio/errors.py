"""Bad input, and help with a misspelt name."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the key or file, and the remedy. Exit status 2."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean …?" for the nearest choice, or else the list of all."""
    choices = list(choices)
    near = difflib.get_close_matches(word.lower(), choices, n=1)
    return f" Did you mean {near[0]}?" if near else f" Choose from: {', '.join(choices)}."
