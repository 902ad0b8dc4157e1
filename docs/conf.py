"""Builds the manual into a site: sphinx-build -W docs build/site"""

from importlib.metadata import version as installed

from docutils import nodes
from latex2mathml.converter import convert

project, version = "frailtymodels", installed("frailtymodels")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "alphabetical", True
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_rtype = False, True, False
toc_object_entries_show_parents, add_module_names = "hide", False
html_theme, html_title, html_show_copyright = "furo", project, False
html_static_path, html_css_files = ["_static"], ["site.css"]
html_math_renderer = "mathml"


def inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block(writer, node):
    writer.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    # Browsers draw MathML themselves, so the site needs no script from elsewhere.
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
