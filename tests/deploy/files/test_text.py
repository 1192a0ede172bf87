import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deploy.errors import InputError
from deploy.files.limits import MAX_TEXT_BYTES
from deploy.files.text import read_text


@settings(max_examples=80)
@given(
    comment=st.text(st.characters(categories=["L", "N", "P", "S"]), max_size=12),
    encoding=st.sampled_from(["utf-8", "utf-16-le", "utf-16-be"]),
    mark=st.sampled_from(["", "\ufeff"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
)
def test_text_survives_encodings_and_line_ends(tmp_path_factory, comment, encoding, mark, line_end):
    text = f"# {comment}\nseed = 1\n\n[network]\naps = 40\nantennas = 4\nues = 10\n"
    path = tmp_path_factory.getbasetemp() / "scenario.toml"
    path.write_bytes((mark + text.replace("\n", line_end)).encode(encoding))
    assert read_text(path, "scenario") == text


@pytest.mark.parametrize(
    ("data", "text"), [(b"", ""), ("é".encode("utf-32"), "é"), (b"a\r\n\x1a", "a\n")]
)
def test_rarer_forms(tmp_path, data, text):
    (tmp_path / "a").write_bytes(data)
    assert read_text(tmp_path / "a", "scenario") == text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a\r\n# café".encode("cp1252"), "line 2: byte 0xE9 .* code page.* UTF-8"),
        ("seed".encode("utf-16")[:-1], "not valid UTF-16"),
        (b"PK\x03\x04\x14\x00\x00\x00", "is binary"),
        (b"seed = 1\x00\nblocks = 200\n", "is binary"),
    ],
)
def test_what_is_not_known_text_is_refused(tmp_path, data, message):
    (tmp_path / "a.toml").write_bytes(data)
    with pytest.raises(InputError, match=rf"a\.toml.*{message}"):
        read_text(tmp_path / "a.toml", "scenario")


@pytest.mark.parametrize(
    ("name", "message"),
    [("none", "no such scenario file"), (".", "is a folder"), ("a\0", "cannot read")],
)
def test_bad_paths(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / name, "scenario")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not an ordinary file"):
        read_text(tmp_path / "pipe", "scenario")


def test_size_limit(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(2 * MAX_TEXT_BYTES)
    with pytest.raises(InputError, match="32 MiB, above the limit of 16 MiB"):
        read_text(tmp_path / "large", "scenario")
