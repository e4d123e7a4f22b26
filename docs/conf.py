"""Sphinx settings. The doctest builder runs the examples, and the HTML builder draws the figures."""

import doctest
from pathlib import Path

from mixedimg import __version__

project = "mixedimg"
release = __version__
author = "The mixedimg developers"
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build", "measured"]
html_show_copyright = False
html_theme_options = {"page_width": "1150px"}
myst_heading_anchors = 2
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
plot_formats = ["png"]
plot_html_show_formats = plot_html_show_source_link = False
plot_include_source = True

doctest_global_setup = f"""
import os, shutil, tempfile
import pandas as pd
pd.set_option("display.width", 120, "display.max_columns", 20, "display.float_format", "{{:.4g}}".format)
_start, _scratch = os.getcwd(), tempfile.mkdtemp()
os.chdir(_scratch)
shutil.copy({str(Path(__file__).parents[1] / "validation" / "data" / "sleepstudy.csv")!r}, ".")
"""
doctest_global_cleanup = "os.chdir(_start); shutil.rmtree(_scratch)"
doctest_default_flags = doctest.NORMALIZE_WHITESPACE
