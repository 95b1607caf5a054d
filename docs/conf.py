"""Sphinx's settings for the manual, which ``make docs`` builds. It needs no network."""

from hpcdeblur import __version__

project = "hpcdeblur"
author = "the hpcdeblur developers"
copyright = f"2026, {author}"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Headings get the anchors that they have where the pages are read as plain Markdown.
myst_heading_anchors = 4

default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"hpcdeblur {release}"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_copy_source = False
