"""The manual as a site: make docs."""

project = "cellsne"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
default_role = "literal"
myst_heading_anchors = 3
numpydoc_show_class_members = False
autodoc_typehints = "none"
