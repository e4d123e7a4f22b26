"""Sphinx settings. The doctest builder checks the examples, and the HTML builder draws their figures."""

import atexit
import doctest
import shutil
import sys
import tempfile
from pathlib import Path

from mixedimg import __version__, typing

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "mixedimg"
release = __version__
author = "The mixedimg developers"
extensions = [
    "command",
    "links",
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
exclude_patterns = ["_build", "_templates", "measured"]
templates_path = ["_templates"]
myst_heading_anchors = 3

html_theme = "pydata_sphinx_theme"
html_static_path = ["_static"]
html_css_files = ["width.css"]
html_title = "mixedimg"
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"install": [], "contributing": []}
html_theme_options = {"header_links_before_dropdown": 6, "show_toc_level": 2}
copybutton_prompt_text = r">>> |\.\.\. "  # an example is copied without its prompts and its output
copybutton_prompt_is_regexp = True

toc_object_entries_show_parents = "hide"
python_use_unqualified_type_names = True
autodoc_member_order = "bysource"
autodoc_type_aliases = {name: name for name in [*typing.__all__, "Array", "ArrayLike", "PathLike"]}
maximum_signature_line_length = 110
napoleon_use_ivar = True


def _scratch() -> str:
    """A folder for the examples to run in."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    shutil.copy(Path(__file__).parents[1] / "validation" / "data" / "sleepstudy.csv", folder)
    return folder


plot_working_directory = _scratch()
plot_formats = ["png"]
plot_html_show_formats = plot_html_show_source_link = False
plot_include_source = True

doctest_default_flags = doctest.NORMALIZE_WHITESPACE
doctest_global_setup = f"""
import os
import pandas as pd
pd.set_option("display.width", 120, "display.max_columns", 20, "display.float_format", "{{:.4g}}".format)
_start = os.getcwd()
os.chdir({_scratch()!r})
"""
doctest_global_cleanup = "os.chdir(_start); import matplotlib.pyplot; matplotlib.pyplot.close('all')"
