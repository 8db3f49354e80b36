"""How Sphinx builds the manual. `scripts/docs` runs it, with the whole checkout as the source, so
that the relative links between pages and notebooks are the same here and on a code host.
"""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "spatialzoo"
author = "The spatialzoo authors"
copyright = f"2026, {author}"
release = installed_version(project)

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "numpydoc",
    "sphinx-mathjax-offline",
    "api_pages",
    "menus",
    "text_links",
]

root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "notebooks/**", "**/CREDITS.md"]
# The four links at the top level would give a second copy of the credits.
exclude_patterns = ["**/.*", ".*", "build", "models", "priors", "data_adapters", "diagnostics"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
myst_dmath_allow_space = False  # as on a code host, so that two prices are not one formula
nb_execution_mode = "off"
nb_merge_streams = True

default_role = "literal"
autosummary_generate = False
autodoc_typehints = "none"  # numpydoc lists each type beside its parameter
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
toc_object_entries = False
smartquotes = False  # a docstring's "car" is there to be copied
suppress_warnings = ["ref.citation"]  # a docstring may list a reference that its text does not cite

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_context = {"default_mode": "auto"}
html_copy_source = False
html_use_index = False
html_domain_indices = False
html_theme_options = {
    "header_links_before_dropdown": 8,
    "navbar_align": "left",
    "navbar_persistent": ["search-button"],
    "secondary_sidebar_items": ["page-toc"],
    "footer_start": ["copyright"],
    "footer_end": [],
}
_alone = ["index", "getting-started", "gallery", "troubleshooting", "glossary", "bibliography"]
html_sidebars = {f"docs/{page}": [] for page in _alone}
