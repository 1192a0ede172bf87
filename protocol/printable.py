"""Other people's text, made safe to show."""

_HARMLESS = "\xa0\u200c\u200d\u202f\u3000"  # Spaces and joiners that ordinary writing needs.


def printable(text: str, most: int | None = None) -> str:
    """Spell out control and direction characters, such as ESC as \\x1b, and cut to a length.

    A terminal would obey them, XML forbids them, and they can disguise the text around them.
    """
    if not text.isprintable():
        text = "".join(c if c.isprintable() or c in _HARMLESS else ascii(c)[1:-1] for c in text)
    return text if most is None or len(text) <= most else text[: most - 3] + "..."
