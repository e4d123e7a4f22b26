"""Links the types in signatures: ours to the reference, and those of other libraries to their manuals.

The addresses follow from the names, so that building needs no network, as intersphinx would.
"""

from typing import Any

from docutils import nodes
from sphinx.util.inspect import TypeAliasForwardRef

from mixedimg import typing

_PANDAS = "https://pandas.pydata.org/docs/reference/api/pandas.{}.html"
_ELSEWHERE = {
    **{name: _PANDAS.format(name) for name in ("DataFrame", "Index", "Series")},
    "Array": "https://numpy.org/doc/stable/reference/generated/numpy.ndarray.html",
    "ArrayLike": "https://numpy.org/doc/stable/reference/typing.html#numpy.typing.ArrayLike",
    "DaskClient": "https://distributed.dask.org/en/stable/api.html#distributed.Client",
    "Figure": "https://matplotlib.org/stable/api/_as_gen/matplotlib.figure.Figure.html",
    "NibabelImage": "https://nipy.org/nibabel/nibabel_images.html",
    "Path": "https://docs.python.org/3/library/pathlib.html#pathlib.Path",
    "PathLike": "https://docs.python.org/3/glossary.html#term-path-like-object",
}


def _resolve(app: Any, env: Any, node: Any, text: nodes.Element) -> nodes.Element | None:
    name = node["reftarget"].rpartition(".")[2]
    if node.get("refdomain") != "py":
        return None
    if name in _ELSEWHERE:
        return nodes.reference("", "", text, refuri=_ELSEWHERE[name])
    target = f"mixedimg.typing.{name}" if name in typing.__all__ else f"mixedimg.{name}"
    return env.domains["py"].resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, text)


def setup(app: Any) -> None:
    """Called by Sphinx."""
    TypeAliasForwardRef.__repr__ = lambda alias: alias.name  # within a union, Sphinx would show its own class
    app.connect("missing-reference", _resolve)
