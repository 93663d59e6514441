"""Sphinx settings: Markdown pages through MyST, and the API from Google-style docstrings."""

import re
from importlib import metadata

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
html_theme_options = {"page_width": "1150px", "body_max_width": "none"}


def absolute_values(app, what, name, obj, options, lines):
    """Docstrings write |x| for a size, which reStructuredText would take for a substitution."""
    lines[:] = [re.sub(r"\|(\S(?:[^|`]*\S)?)\|", r"∣\1∣", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", absolute_values)
