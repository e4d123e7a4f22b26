"""Compiled walks over a neighbourhood, given as the ``indptr`` and ``indices`` of a sparse matrix."""
