"""Resolve relative links as GitHub does, and warn of each one that would be dead there.

A link to a page leads to that page, and its anchor must be GitHub's slug of a heading. Any other
text file gets a page that shows it, a folder gets a page that lists it, and a binary file is
copied.
"""

import html
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from docutils import nodes
from pygments.lexers import find_lexer_class_for_filename
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.osutil import relative_uri

logger = logging.getLogger(__name__)

# The files and folders that are linked to and are not pages.
linked: set[Path] = set()


class DeadLink(Exception):
    """A link leads nowhere. The message says what is missing."""


def note_anchors_and_links(app: Sphinx, doctree: nodes.document) -> None:
    """Record a page's anchors, and mark the links that its author wrote.

    The links are resolved later, when the anchors of all pages are known.
    """
    anchors = {}
    for section in doctree.findall(nodes.section):
        if "slug" in section:
            slug = section["slug"]
            anchors[slug] = slug if slug in section["ids"] else section["ids"][0]
    app.env.metadata[app.env.docname]["anchors"] = anchors

    for link in doctree.findall(nodes.reference):
        link["relative"] = "refuri" in link and not is_external(link["refuri"])

    for image in doctree.findall(nodes.image):
        if urlsplit(image["uri"]).netloc:
            logger.warning("image needs the network: %s", image["uri"], location=image)


def is_external(address: str) -> bool:
    parts = urlsplit(address)
    return bool(parts.scheme or parts.netloc)


def resolve_links(app: Sphinx, doctree: nodes.document, page: str) -> None:
    for link in doctree.findall(nodes.reference):
        if link.get("relative"):
            try:
                link["refuri"] = resolve(app, page, link["refuri"])
            except DeadLink as error:
                logger.warning("%s: %s", error, link["refuri"], location=link)
            link["internal"] = True


def resolve(app: Sphinx, page: str, address: str) -> str:
    """Return the address in the site for a relative address in a page's source."""
    parts = urlsplit(address)
    anchor = unquote(parts.fragment)
    source = Path(app.env.doc2path(page))
    target = (source.parent / unquote(parts.path)).resolve() if parts.path else source
    if not target.exists() or not target.is_relative_to(app.srcdir):
        raise DeadLink("dead link")

    target_page = page_of(app, target)
    anchors = app.env.metadata[target_page]["anchors"] if target_page else {}
    if anchor and anchor not in anchors:
        raise DeadLink("dead anchor")

    if target_page is None:
        linked.add(target)
    in_site = address_from(app, page, target)
    return f"{in_site}#{anchors[anchor]}" if anchor else in_site


def page_of(app: Sphinx, path: Path) -> str | None:
    """Return the name of the page that Sphinx makes of this file, or of this folder's README."""
    files = [path / "README.md", path / "index.md"] if path.is_dir() else [path]
    for file in files:
        page = app.env.path2doc(file)
        if page in app.env.found_docs and file.exists():
            return page
    return None


def listing_of(app: Sphinx, path: Path) -> str | None:
    """Return the name of the page that shows a text file or a folder. A binary file has none."""
    name = path.relative_to(app.srcdir).as_posix()
    if path.is_dir():
        return f"{name}/index"
    return None if b"\0" in path.read_bytes() else name


def address_from(app: Sphinx, page: str, target: Path) -> str:
    """Return the address by which a page of the site reaches a file or a folder."""
    target_page = page_of(app, target) or listing_of(app, target)
    if target_page:
        return app.builder.get_relative_uri(page, target_page)
    copy = quote(target.relative_to(app.srcdir).as_posix())
    return relative_uri(app.builder.get_target_uri(page), copy)


def make_listings(app: Sphinx) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Copy each linked file into the site, and yield a page for each that can be shown."""
    paths = set(linked)
    for folder in filter(Path.is_dir, linked):
        paths.update(filter(Path.is_file, entries(folder)))

    for path in sorted(paths):
        name = path.relative_to(app.srcdir).as_posix()
        if path.is_file():
            (app.outdir / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, app.outdir / name)
        page = listing_of(app, path)
        if page and not page_of(app, path):
            content = folder_html(app, page, path) if path.is_dir() else file_html(app, path)
            title = html.escape(name)
            context = {
                "title": title,
                "body": f'<h1 class="path">{title}</h1>{content}',
            }
            yield page, context, "page.html"


def entries(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__pycache")))


def folder_html(app: Sphinx, page: str, folder: Path) -> str:
    items = []
    for path in entries(folder):
        name = html.escape(path.name)
        if path.is_dir():
            items.append(f"<li>{name}/</li>")
        else:
            items.append(f'<li><a href="{address_from(app, page, path)}">{name}</a></li>')
    return f"<ul>{''.join(items)}</ul>"


def file_html(app: Sphinx, file: Path) -> str:
    lexer = find_lexer_class_for_filename(file.name)
    language = lexer.aliases[0] if lexer else "text"
    text = file.read_text(encoding="utf-8", errors="replace")
    code = app.builder.highlighter.highlight_block(text, language, force=True)
    download = f'<p><a href="{quote(file.name)}" download>Download this file</a></p>'
    return f'{download}<div class="highlight-{language}">{code}</div>'


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", note_anchors_and_links)
    app.connect("doctree-resolved", resolve_links)
    app.connect("html-collect-pages", make_listings)
