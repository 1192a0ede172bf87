"""Decode text files as editors, spreadsheets and Windows save them."""

import codecs
import re
from pathlib import Path

from deploy.errors import InputError
from deploy.files.limits import MAX_TEXT_BYTES, read_start

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_DOS_END_OF_FILE = "\x1a"


def read_text(path: Path, what: str, limit_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text, with no byte-order mark and with "\\n" for every line end.

    `what` names the kind of file in messages, such as "result".
    """
    return _read(path, what, fallback=None, limit_bytes=limit_bytes)[0]


def read_legacy_text(path: Path, what: str) -> tuple[str, bool]:
    """Like `read_text`, but any code page will do. Also tell whether all but ASCII is a guess."""
    return _read(path, what, fallback="cp1252", limit_bytes=MAX_TEXT_BYTES)


def detect_encoding(data: bytes) -> str:
    """Return the Unicode encoding that a mark, or the pattern of zero bytes, points to."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every ASCII character has a zero byte, always on the same side.
    start = data[:4096]
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if odd_zeros > max(4 * even_zeros, len(start) / 8):
        return "utf-16-le"
    if even_zeros > max(4 * odd_zeros, len(start) / 8):
        return "utf-16-be"
    return "utf-8"


def is_binary(data: bytes) -> bool:
    """Tell whether a file, or its start, is no text in any encoding."""
    text = _tidy(data.decode(detect_encoding(data), errors="replace"))
    return _CONTROL_CHARACTER.search(text) is not None


def _read(path: Path, what: str, fallback: str | None, limit_bytes: int) -> tuple[str, bool]:
    data = read_start(path, what, count=limit_bytes, limit_bytes=limit_bytes)
    encoding = detect_encoding(data)
    if is_binary(data):
        raise InputError(
            f"{path} is binary, but a {what} file is plain text. "
            "Check the path, or export the file as UTF-8 text."
        )
    try:
        return _tidy(data.decode(encoding)), False
    except UnicodeDecodeError as error:
        if fallback and encoding == "utf-8":
            return _tidy(data.removeprefix(codecs.BOM_UTF8).decode(fallback, "replace")), True
        line = _tidy(data[: error.start].decode(encoding)).count("\n") + 1
        raise InputError(
            f"{path}, line {line}: byte 0x{data[error.start]:02X} is not valid {encoding.upper()}, "
            f"and the file does not say which code page it uses. Save the {what} file as UTF-8."
        ) from None


def _tidy(text: str) -> str:
    text = text.lstrip("\ufeff").removesuffix(_DOS_END_OF_FILE)
    # Windows programs that translate line ends twice write CR CR LF.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
