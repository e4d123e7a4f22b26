"""Corrections that need only the p-values. They work on logarithms, so that nothing underflows."""

import numpy as np

from mixedimg._distributions import log_holm
from mixedimg._types import Array


def adjust(log_p: Array, method: str) -> Array:
    """By ``"bonferroni"``, ``"holm"``, ``"fdr"`` (Benjamini and Hochberg) or ``"fdr-by"`` (Benjamini and Yekutieli)."""
    count = len(log_p)
    if method == "holm":
        return log_holm(log_p)
    if method == "bonferroni":
        return np.asarray(np.minimum(log_p + np.log(count), 0.0))
    order = np.argsort(log_p)
    ranks = np.arange(1, count + 1)
    out = np.empty(count)
    penalty = count * (np.sum(1.0 / ranks) if method == "fdr-by" else 1.0)
    out[order] = np.minimum.accumulate((log_p[order] + np.log(penalty / ranks))[::-1])[::-1]
    return np.minimum(out, 0.0)
