"""The settings of the manual's site, which `make docs` builds with Sphinx."""

import importlib.metadata
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent / "_extensions"))

project = "sim-downlink"
release = importlib.metadata.version(project)
author = "The sim-downlink contributors"

extensions = [
    "myst_nb",  # Markdown pages, and notebooks
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",  # reads the sections "Args" and "Returns" of docstrings
    "sphinx.ext.viewcode",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so that equations need no network
    "sphinx_copybutton",
    "tidy",  # our own, in _extensions
]
exclude_patterns = [
    "_build",
    "jupyter_execute",
    "**/.ipynb_checkpoints",
    "notebooks/runs",
    "notebooks/results",
]

# The pages keep to the Markdown that GitHub shows too: equations between dollar signs, and links to headings.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # or a flag's two hyphens would become a dash

# The notebooks hold their outputs. `make tutorials` checks that they run, and `make notebooks` renews the outputs.
nb_execution_mode = "off"
nb_merge_streams = True

default_role = (
    "code"  # docstrings put code between single backticks, as Markdown does
)
autodoc_member_order = "bysource"
autodoc_typehints_format = "short"
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 80
napoleon_use_ivar = True
napoleon_custom_sections = ["Action", "Observation", "Reward", "Info"]
toc_object_entries_show_parents = "hide"
viewcode_follow_imported_members = True

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_sourcelink_suffix = ""  # so that a downloaded notebook ends in .ipynb
html_static_path = ["_static"]
html_css_files = ["manual.css"]
templates_path = ["_templates"]
