"""A Markdown extension that renders LaTeX as MathML, so that the site loads nothing from another server."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.postprocessors import Postprocessor

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _rendered(formula):
    tag, latex = formula[1], html.unescape(formula[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if "\\" in mathml:  # an unknown command is passed through as text
        raise ValueError(f"This formula cannot be rendered: {latex}")
    return f'<{tag} class="formula">{mathml}</{tag}>'


class _Rendering(Postprocessor):
    def run(self, text):
        return FORMULA.sub(_rendered, text)


class Formulas(Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(_Rendering(md), "formulas", 0)
