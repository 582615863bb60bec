"""The settings of the manual as a web site: sphinx-build -W docs build/site"""

import avism_cli

project = "avism"
release = avism_cli.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
myst_heading_anchors = 3
default_role = "literal"
highlight_language = "none"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
html_theme = "furo"
html_title = f"avism {release}"
html_show_copyright = False
html_static_path = html_css_files = ["site.css"]
smartquotes = False  # they would turn the two hyphens of an option into a dash
