"""Tiny sites, built with the configuration and the flags of `make docs`."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.skipif(
    not all(map(find_spec, ["sphinx", "myst_parser", "furo", "math_core", "ziamath"])),
    reason="the `docs` extra is not installed; `make docs` installs it",
)

PAGE = "docs/how-to/page.md"
FILES = {
    "docs/index.md": "# Home\n\n- [Wire](reference/wire.md): its messages.\n",
    "docs/reference/another.md": "# Another\n",
    "docs/reference/wire.md": "# Wire\n\n## `link_request`\n\n## [network]\n\n## [network]\n",
    "examples/scheme.py": "LOADING = 1\n",
    "examples/plain/tree.toml": "seed = 2\n",
    "examples/channels.mat": "\0",
    "tests/data/old/README.md": "# Old\n\n## Its source\n",
}
SOUND_PAGE = r"""# Page

[1](../reference/wire.md#link_request) [2](../reference/wire.md#network-1) [3](#page)
[4](../../examples/scheme.py) [5](../../examples/plain) [6](../../examples/channels.mat)
[7](../../tests/data/old/README.md#its-source)

The gain is $\hat g_k$.

$$
\begin{aligned} a &= \sum_{\substack{l \\ l \ne k}} \frac{b}{c} \end{aligned}
$$

```{eval-rst}
.. automodule:: made_up
```
"""
MADE_UP_MODULE = '''
def gain(g: "ArrayLike") -> float:
    """Return |g|² for *any* g*, or `g_` itself. See docs/reference/wire.md.

        a * b
          = |c|
    """
'''


def build(folder: Path, files: dict[str, str]) -> subprocess.CompletedProcess[str]:
    """Build FILES and these files into `folder`/build."""
    for name, text in (FILES | files).items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")

    makefile = (ROOT / "Makefile").read_text(encoding="utf-8")
    [flags] = re.findall(r"(?m)^SPHINX_FLAGS := (.*)", makefile)
    program = (
        f"import sys; sys.path.append({str(folder)!r})\n"
        "from sphinx.cmd.build import main; sys.exit(main(sys.argv[1:]))"
    )
    command = [sys.executable, "-c", program, *flags.split(), folder, folder / "build"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory: pytest.TempPathFactory) -> Path:
    folder = tmp_path_factory.mktemp("site")
    files = {
        PAGE: SOUND_PAGE,
        "made_up.py": MADE_UP_MODULE,
    }
    finished = build(folder, files)
    assert finished.returncode == 0, finished.stderr
    return folder / "build"


@pytest.fixture(scope="module")
def page(site: Path) -> str:
    return (site / "docs/how-to/page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("[a](../reference/gone.md)", "dead link: ../reference/gone.md"),
        ("[a](../reference/wire.md#gone)", "dead anchor: ../reference/wire.md#gone"),
        ("$$\n\\frac{a\n$$", "bad formula"),
    ],
    ids=["link", "anchor", "formula"],
)
def test_one_mistake_fails_the_build(tmp_path: Path, text: str, warning: str) -> None:
    finished = build(tmp_path, {PAGE: f"# Page\n\n{text}\n"})
    assert finished.returncode == 1
    assert f"page.md:3: WARNING: {warning}" in finished.stderr


def test_each_other_mistake_is_named(tmp_path: Path) -> None:
    warnings = {
        "[a](../../examples/gone.py)": "dead link: ../../examples/gone.py",
        "[a](../reference/wire)": "dead link: ../reference/wire",
        "[a](#gone)": "dead anchor: #gone",
        "[a](../reference/wire.md#link-request)": "dead anchor: ../reference/wire.md#link-request",
        "[a](../../tests/data/old/README.md#gone)": "dead anchor: ../../tests/data/old/README.md",
        "![a](../images/gone.png)": "image file not readable",
        "![a](https://example.invalid/a.png)": "image needs the network",
        r"$\nosuchcommand$": "bad formula",
    }
    files = {
        PAGE: "\n\n".join(["# Page", *warnings]),
        "docs/stray.md": "# Stray\n",
    }
    finished = build(tmp_path, files)
    assert finished.returncode == 1
    assert [warning for warning in warnings.values() if warning not in finished.stderr] == []
    assert "stray.md: WARNING: document isn't included in any toctree" in finished.stderr


def test_links_lead_to_pages_and_files_of_the_site(site: Path, page: str) -> None:
    addresses = re.findall(r'href="([^"]*)">\d</a>', page)
    assert len(addresses) == 7
    for address in addresses:
        path, _, anchor = address.partition("#")
        target = (site / "docs/how-to" / (path or "page.html")).resolve()
        assert target.is_relative_to(site)
        text = target.read_text(encoding="utf-8")
        assert not anchor or f'id="{anchor}"' in text
    assert "LOADING" in (site / "examples/scheme.py.html").read_text(encoding="utf-8")
    assert (site / "examples/plain/tree.toml.html").exists()


def test_the_sidebar_follows_the_home_page_and_takes_up_the_other_pages(page: str) -> None:
    titles = re.findall(r'class="toctree-l1[^>]*><a [^>]*>([^<]*)', page)
    assert titles == ["Page", "Wire", "Another"]


def test_formulas_need_no_script_and_no_network(site: Path, page: str) -> None:
    assert page.count("<math") == 2
    assert re.findall(r'<(?:script|link|img)[^>]*="(?:https?:)?//', page) == []
    [font] = re.findall(r'url\("(.*?)"\)', (site / "_static/site.css").read_text(encoding="utf-8"))
    assert (site / "_static" / font).exists()


def test_a_docstring_is_plain_text(page: str) -> None:
    text = re.sub(r"<.*?>", "", page)
    assert "Return |g|² for *any* g*, or g_ itself." in text
    assert "a * b\n  = |c|" in text
    assert 'href="../reference/wire.html">docs/reference/wire.md</a>' in page
