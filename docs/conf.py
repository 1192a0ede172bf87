"""How `make docs` builds the manual as a site, which works offline and from a folder.

The source folder is the whole repository, and not docs/. So the tutorial and the READMEs are pages
where they lie, and a relative link means the same in the site as on GitHub.
"""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "cellfree-testbed"
release = installed_version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "site_docstrings",
    "site_formulas",
    "site_links",
    "site_notebooks",
    "site_sidebar",
]

root_doc = "docs/index"
source_suffix = {
    ".md": "markdown",
    ".ipynb": "markdown",
}
include_patterns = [
    "docs/**.md",
    "examples/*.ipynb",
    "README.md",
    "examples/**/README.md",
    "tests/data/**/README.md",
]
exclude_patterns = [
    ".*",
    "**/.*",
    "build",
]

# Each group's caption and pages. A page under docs/ that is in no group fails the build.
sidebar_groups = {
    "Getting started": ["docs/getting-started/*", "examples/*"],
    "How-to guides": ["docs/how-to/*"],
    "Reference": ["docs/reference/*"],
    "Explanation": ["docs/explanation/*"],
    "Contributing": ["docs/contributing/*"],
    "": ["docs/glossary"],
}

# The Markdown of GitHub.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_labels = False
myst_dmath_allow_space = False
myst_dmath_double_inline = True
myst_heading_anchors = 6
myst_all_links_external = True  # MyST then leaves the links to site_links.
smartquotes = False  # Or --set would get a dash.
highlight_language = "text"

autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "BaseModel, BaseException, object",
    "exclude-members": "model_config, model_post_init",
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # site_docstrings shows them as the source writes them.
python_maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # It fetches each page, which browsers refuse to do from a folder.
html_domain_indices = False
html_use_index = False
templates_path = ["_templates"]
html_additional_pages = {"index": "to-home.html"}


def setup(app: Sphinx) -> None:
    # GitHub knows this language and Pygments does not, so the site shows it as plain text.
    app.add_lexer("csv", TextLexer)
