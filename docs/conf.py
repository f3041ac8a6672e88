"""Sphinx's settings for the manual, which `make docs` builds."""

import math
import re
import sys
from pathlib import Path

from sphinx.application import Sphinx

import facetflow

sys.path.insert(0, str(Path(__file__).with_name("examples")))  # For the gallery's own modules.

project, release = "facetflow", facetflow.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["examples"]
templates_path = ["_templates"]
default_role = "code"
smartquotes = False  # Quotes and dashes in the text are often to be typed.
myst_heading_anchors = 3

autodoc_typehints = "none"  # The docstrings give each type in words, with its unit.
autodoc_member_order = "bysource"
# Some file systems cannot tell these pages from those of `plan` and `preview`.
autosummary_filename_map = {f"facetflow.{n}": f"facetflow.{n}-class" for n in ("Plan", "Preview")}
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": "^_",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "min_reported_time": math.inf,
    "notebook_extensions": set(),
    "remove_config_comments": True,
    "show_signature": False,
    "write_computation_times": False,
}

html_theme = "furo"
html_title = "facetflow"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_copy_source = html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"


def _leave_out_downloads(app: Sphinx, page: str, source: list[str]) -> None:
    """A script of the gallery imports modules beside it, so it would not run as a download."""
    if page.startswith("gallery/"):
        note = r"\.\. only:: html\s+\.\. note::.*?example code\."
        footer = r"\.\. _sphx_glr_download_.*"
        source[0] = re.sub(f"{note}|{footer}", "", source[0], flags=re.S)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _leave_out_downloads)
