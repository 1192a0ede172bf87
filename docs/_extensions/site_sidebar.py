"""Make the sidebar from `sidebar_groups`, so that no page needs a `toctree` directive.

A group's pages come in the order in which the home page links to them. The others follow by name.
"""

import posixpath
import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.matching import patfilter


def linked_pages(home: str, text: str) -> list[str]:
    """Return the pages that the items of the home page's lists begin with, in order."""
    folder = posixpath.dirname(home)
    paths = re.findall(r"(?m)^- \[.*?\]\(([^)#]+)\.(?:md|ipynb)\)", text)
    pages = [posixpath.normpath(posixpath.join(folder, path)) for path in paths]
    return list(dict.fromkeys(pages))


def add_toctrees(app: Sphinx, page: str, source: list[str]) -> None:
    if page != app.config.root_doc:
        return
    order = linked_pages(page, source[0])
    for caption, patterns in app.config.sidebar_groups.items():
        members = set()
        for pattern in patterns:
            members.update(patfilter(app.env.found_docs, pattern))
        listed = [member for member in order if member in members]
        unlisted = sorted(members.difference(order))

        lines = ["```{toctree}", ":hidden:"]
        if caption:
            lines.append(f":caption: {caption}")
        lines.extend(f"/{member}" for member in listed + unlisted)
        lines.append("```")
        source[0] += "\n\n" + "\n".join(lines)


def excuse_readmes(app: Sphinx, doctree: nodes.document) -> None:
    """Let the READMEs outside docs/ be in no group. Only links and the search lead to them."""
    page = app.env.docname
    if posixpath.basename(page) == "README" and not page.startswith("docs/"):
        app.env.metadata[page]["orphan"] = True


def setup(app: Sphinx) -> None:
    app.add_config_value("sidebar_groups", {}, "env")
    app.connect("source-read", add_toctrees)
    app.connect("doctree-read", excuse_readmes)
