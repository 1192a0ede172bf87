"""Have autodoc show docstrings and signatures as the source writes them.

A docstring is plain text, and not reStructuredText. Only `code spans`, indented blocks, lists and
the paths of the manual's pages have a meaning in it, so characters such as * and | stay as they
are.
"""

import ast
import inspect
import posixpath
import re
import textwrap
from typing import Any

from docutils import nodes
from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import cellfree

MARKDOWN = MarkdownIt("zero").enable(["backticks", "code", "fence", "list"])
PAGE_PATH = re.compile(r"\b(docs/[\w/-]+\.md(?:#[\w-]+)?)")
CONTAINERS = {
    "paragraph": nodes.paragraph,
    "bullet_list": nodes.bullet_list,
    "ordered_list": nodes.enumerated_list,
    "list_item": nodes.list_item,
}


class PlainDocstring(SphinxDirective):
    """The directive that `wrap_docstring` puts around each docstring."""

    has_content = True

    def run(self) -> list[nodes.Node]:
        tokens = MARKDOWN.parse("\n".join(self.content))
        return self.convert(SyntaxTreeNode(tokens))

    def convert(self, token: SyntaxTreeNode) -> list[nodes.Node]:
        if token.type == "text":
            return self.with_links(token.content)
        if token.type == "code_inline":
            return [nodes.literal(text=token.content)]
        if token.type in ("code_block", "fence"):
            return [nodes.literal_block(text=token.content.rstrip())]
        children = [node for child in token.children for node in self.convert(child)]
        if token.type not in CONTAINERS:
            return children
        container = CONTAINERS[token.type]()
        container.extend(children)
        return [container]

    def with_links(self, text: str) -> list[nodes.Node]:
        """Return text in which each path of a page is a link, for site_links to resolve."""
        folder = posixpath.dirname(self.env.docname)
        pieces: list[nodes.Node] = []
        for piece in PAGE_PATH.split(text):
            if PAGE_PATH.fullmatch(piece):
                link = nodes.reference(text=piece, refuri=posixpath.relpath(piece, folder))
                self.set_source_info(link)
                pieces.append(link)
            else:
                pieces.append(nodes.Text(piece))
        return pieces


def wrap_docstring(
    app: Sphinx, kind: str, name: str, member: Any, options: Any, lines: list[str]
) -> None:
    if any(lines):
        lines[:] = [".. plain-docstring::", "", *(f"   {line}" for line in lines), ""]


def signature_as_written(
    app: Sphinx, kind: str, name: str, member: Any, *_: Any
) -> tuple[str, str] | None:
    """Return the parameters and the return type from the source, where autodoc finds a source.

    Autodoc itself would spell out each alias, and `ArrayLike` alone then fills several lines.
    """
    if kind not in ("class", "function", "method"):
        return None
    function = member.__init__ if kind == "class" else member
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):  # A dataclass, for one, has no source for its __init__.
        return None
    if function.__module__.startswith("pydantic"):  # The fields are listed as members anyway.
        return "", ""

    definition = ast.parse(textwrap.dedent(source)).body[0]
    parameters = re.sub(r"^(self|cls)\b(, /)?(, )?", "", ast.unparse(definition.args))
    has_return_type = kind != "class" and definition.returns
    return_type = ast.unparse(definition.returns) if has_return_type else ""
    return f"({parameters})", return_type


def load_lazy_names(app: Sphinx, page: str, source: list[str]) -> None:
    """Load the names of `cellfree`, which load on first use, so that autodoc can list them."""
    if "automodule:: cellfree" in source[0]:
        for name in cellfree.__all__:
            setattr(cellfree, name, getattr(cellfree, name))


def setup(app: Sphinx) -> None:
    app.add_directive("plain-docstring", PlainDocstring)
    app.connect("source-read", load_lazy_names)
    app.connect("autodoc-process-docstring", wrap_docstring)
    app.connect("autodoc-process-signature", signature_as_written)
