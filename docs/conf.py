"""Sphinx's settings. Build the site with ``sphinx-build -W docs OUT``."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

import fastkr

project, release = "fastkr", fastkr.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generated"]
myst_heading_anchors = 4

autodoc_typehints = "none"  # the docstrings give the types, with their shapes
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # several names may share a line
napoleon_use_param = napoleon_use_rtype = False
default_role = "code"
smartquotes = False  # docstrings quote values that are to be typed
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fastkr {release}"
html_show_copyright = html_show_sourcelink = False
html_static_path, html_css_files = ["manual.css"], ["manual.css"]
