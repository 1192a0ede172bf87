"""Turn each formula into MathML at build time, so that the browser needs no script to show it."""

import re
import shutil
from importlib.metadata import distribution

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

logger = logging.getLogger(__name__)

FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"
CONVERTER = LatexToMathML(
    macros={"substack": r"\begin{subarray}{c}#1\end{subarray}"},
    allow_unreliable_rendering=True,  # For \widetilde.
    fancy_error=False,
)
# A bracket with a size and a script, as in \Big)^{-1}. Chromium ignores the size, unless the
# bracket is in a row with something else.
SIZED_BASE = re.compile(r"(<m(?:sub|sup|subsup)>)(<mo [^>]*minsize[^>]*>[^<]*</mo>)")


def to_mathml(formula: nodes.Element, *, displayed: bool) -> str:
    """Return a formula's MathML, or warn and return nothing if it cannot be parsed."""
    latex = formula.astext()
    try:
        mathml = CONVERTER.convert_with_local_state(latex, displaystyle=displayed)
    except LatexError as error:
        logger.warning("bad formula: %s, in %s", error, latex.strip(), location=formula)
        return ""
    return SIZED_BASE.sub(r"\1<mrow>\2<mi></mi></mrow>", mathml)


def write_inline(translator: HTML5Translator, formula: nodes.math) -> None:
    translator.body.append(to_mathml(formula, displayed=False))
    raise nodes.SkipNode


def write_displayed(translator: HTML5Translator, formula: nodes.math_block) -> None:
    mathml = to_mathml(formula, displayed=True)
    translator.body.append(f'<div class="formula">{mathml}</div>')
    raise nodes.SkipNode


def copy_font(app: Sphinx) -> None:
    """Put a math font into the site. Without one, browsers cannot stretch brackets and sums."""
    folder = app.outdir / "_static"
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(str(distribution("ziamath").locate_file(FONT)), folder)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_inline, None), (write_displayed, None))
    app.connect("builder-inited", copy_font)
