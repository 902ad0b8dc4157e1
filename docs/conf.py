"""Builds the manual into a site: sphinx-build -W docs build/site"""

import os
import re
from importlib.metadata import version as installed

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.logging import getLogger

project, version = "frailtymodels", installed("frailtymodels")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "alphabetical", True
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_rtype = False, True, False
toc_object_entries_show_parents, add_module_names = "hide", False
html_theme, html_title, html_show_copyright = "furo", project, False
html_static_path, html_css_files = ["_static"], ["site.css"]
html_math_renderer = "mathml"

# The worked analyses are notebooks, and run when the site is built. An error in one stops the
# build, and a warning from one becomes a warning of the build.
nb_execution_mode, nb_execution_timeout, nb_execution_in_temp = "force", 300, True
nb_execution_raise_on_error, nb_merge_streams, nb_output_stderr = True, True, "warn"
nb_mime_priority_overrides = [("html", "text/html", None)]  # frames print as in a terminal
os.environ.pop("MPLBACKEND", None)  # any back end but the notebook's own would hide the figures


def inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block(writer, node):
    writer.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def check_quoted_numbers(app, page):
    """Warn if an analysis's paragraph for the paper has a decimal that its code did not print."""
    decimal = re.compile(r"\d+\.\d+")
    outputs = [n for n in page.findall(nodes.container) if "cell_output" in n["classes"]]
    printed = [float(number) for output in outputs for number in decimal.findall(output.astext())]
    for quote in page.findall(nodes.block_quote) if outputs else ():
        for number in decimal.findall(quote.astext()):
            half_unit = 0.5001 * 10 ** -len(number.partition(".")[2])
            if not any(abs(value - float(number)) <= half_unit for value in printed):
                getLogger(__name__).warning(f"No output shows {number}.", location=quote)


def setup(app):
    app.connect("doctree-read", check_quoted_numbers)
    # Browsers draw MathML themselves, so the site needs no script from elsewhere.
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
