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
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build", "measured"]
html_show_copyright = False
html_theme_options = {"page_width": "1250px", "body_max_width": "none"}
myst_heading_anchors = 3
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
