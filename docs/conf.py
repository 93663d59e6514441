"""Sphinx settings: Markdown pages through MyST, and the API from Google-style docstrings."""

import re
from importlib import metadata

from docutils import nodes
from latex2mathml.converter import convert

project = "dolfinx_extract"
author = "The dolfinx_extract developers"
release = metadata.version("dolfinx-extract")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"  # docstrings quote names as Markdown does
autoclass_content = "both"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_numpy_docstring = False
napoleon_use_ivar = True  # else an attribute that is also a property is described twice

html_title = project
html_show_copyright = False
html_math_renderer = "mathml"  # made here, so that the pages need no script and no network
html_static_path = ["_static"]
html_theme_options = {"page_width": "1150px", "body_max_width": "none"}


def absolute_values(app, what, name, obj, options, lines):
    """Docstrings write |x| for a size, which reStructuredText would take for a substitution."""
    lines[:] = [re.sub(r"\|(\S(?:[^|`]*\S)?)\|", r"∣\1∣", line) for line in lines]


def mathml(node, display):
    """The converter takes a double contraction's colon for a letter, with no space round it."""
    return convert(node.astext(), display=display).replace("<mi>:</mi>", "<mo>:</mo>")


def inline_math(translator, node):
    translator.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def display_math(translator, node):
    translator.body.append(f'<div class="math">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline_math, None), (display_math, None))
    app.connect("autodoc-process-docstring", absolute_values)
