import numpy as np
import pytest
from matplotlib.collections import LineCollection

import mixedimg as mi


def test_residuals(baseline):
    points = baseline.plot_residuals().axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points, np.c_[baseline.fitted(), baseline.resid() / baseline.sigma])


def test_blups_are_sorted_and_labelled(baseline):
    ordered = baseline.ranef()["Subject"].sort_values("(Intercept)")
    first, second = baseline.plot_ranef().axes
    assert [label.get_text() for label in first.get_yticklabels()] == list(map(str, ordered.index))
    np.testing.assert_allclose(second.lines[0].get_xdata().astype(float), ordered["Days"])


def test_trajectories_show_subjects_and_groups_and_keep_labels_literal(sleep):
    fit = mi.lmer("Reaction ~ Days * GRP + (Days | Subject)", sleep.replace({"GRP": {"C": r"z$\bad{$"}}))
    figure = fit.plot_trajectories("Days", color="GRP")
    figure.canvas.draw()
    ax = figure.axes[0]
    assert sum(len(lines.get_segments()) for lines in ax.collections if isinstance(lines, LineCollection)) == 18
    assert len(ax.lines) == 3
    assert ax.lines[0].get_ydata()[0] == pytest.approx(fit.fixef()["(Intercept)"])
    assert len(fit.plot_trajectories("Days", color="ph").axes[0].lines) == 1
    with pytest.raises(mi.ModelError, match="no grouping factor 'site'"):
        fit.plot_ranef("site")
