"""Plots draw in the caller's Axes, and leave the rest of the figure alone."""

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose

import xsupcp.eem
from tests.plot.figures import plots
from tests.plot.models import BROKEN, data, fit, texts
from xsupcp.model.rank_selection import RankSelection

DA = data()
CURVES = data(nm=[1.0, 2, 4, 8, 9])
EEMS = data(emission=np.arange(300.0, 400, 10), excitation=np.arange(240.0, 290, 10))
FOLDS = xr.DataArray([[-9.0, -8], [-2, -3]], {"rank": [1, 2]}, ("rank", "fold"))

# How many panels each call has, and the call.
CALLS = {
    "scores": (1, lambda m, ax: m.plot.scores(ax=ax)),
    "colour bar": (1, lambda m, ax: m.plot.scores("age", ax=ax)),
    "coefficients": (1, lambda m, ax: m.plot.coefficients(components=2, ax=ax)),
    "outliers": (1, lambda m, ax: m.plot.outliers(DA, ax=ax)),
    "convergence": (1, lambda m, ax: m.plot.convergence(ax=ax)),
    "variance": (1, lambda m, ax: m.plot.explained_variance(ax=ax)),
    "ranks": (1, lambda m, ax: RankSelection(2, FOLDS).plot(ax=ax)),
    "mode": (1, lambda m, ax: m.plot.loadings("gene", ax=ax)),
    "map": (1, lambda m, ax: m.plot.loadings(components=1, kind="image", ax=ax)),
    "curve": (1, lambda m, ax: fit(CURVES, rank=1).plot.sample(CURVES, ax=ax)),
    "half": (1, lambda m, ax: DA.supcp.split_half("age", "id", 2).plot("nm", components=1, ax=ax)),
    "eem": (1, lambda m, ax: xsupcp.eem.plot_samples(EEMS[0], ax=ax)),
    "both variances": (2, lambda m, ax: m.plot.explained_variance(ax=ax)),
    "modes": (2, lambda m, ax: m.plot.loadings(ax=ax)),
    "residuals": (3, lambda m, ax: m.plot.residuals(DA, ax=ax)),
    "sample": (3, lambda m, ax: m.plot.sample(DA, ax=ax)),
    "overview": (6, lambda m, ax: m.plot.overview(ax=ax)),
}


@pytest.fixture(scope="module")
def model():
    return fit(DA)


@pytest.mark.parametrize("in_subfigure", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_only_the_given_axes_change(model, name, in_subfigure):
    count, call = CALLS[name]
    figure = pyplot.figure(figsize=(16, 4), layout="constrained" if in_subfigure else None)
    figure.suptitle("mine")
    holder = figure.subfigures(1, 2)[1] if in_subfigure else figure
    *axes, other = holder.subplots(1, count + 1)

    def state():
        page = figure.get_size_inches().tolist(), figure.get_layout_engine(), figure.get_suptitle()
        extras = len(figure.texts + figure.legends + holder.texts + holder.legends)
        mine = other.get_position().bounds, len(other.get_children())
        return page, extras, mine, pyplot.get_fignums(), pyplot.gca(), dict(matplotlib.rcParams)

    before = state()
    assert call(model, axes if count > 1 else axes[0]) is figure
    assert state() == before
    assert all(ax.has_data() for ax in axes)
    figure.draw_without_rendering()


def test_one_axes_gets_the_main_panel(model):
    history, shares, likelihood, replication = pyplot.subplots(1, 4)[1]
    model.plot.convergence(ax=history)
    assert_allclose(history.lines[0].get_ydata(), model.history)
    assert history.get_title() == "Converged"
    model.plot.explained_variance(ax=shares)
    assert_allclose(shares.containers[0].datavalues, 100 * model.explained_variance())
    RankSelection(2, FOLDS).plot(ax=likelihood)
    assert_allclose(likelihood.lines[0].get_ydata(), [-17, -5])
    splits = FOLDS.rename(fold="split") / -10
    RankSelection(1, FOLDS, "replication", splits).plot(ax=replication)
    (median,) = (line for line in replication.lines if line.get_label() == "median")
    assert_allclose(median.get_ydata(), [0.85, 0.25])


def test_scores_keep_their_values_and_their_legend(model):
    ax = pyplot.subplots()[1]
    model.plot.scores("site", ax=ax)
    assert sorted(map(tuple, ax.collections[0].get_offsets())) == sorted(
        map(tuple, model.scores.values)
    )
    assert texts(ax.get_legend().get_texts()) == [BROKEN, "_s", "s2", "s10"]


def test_a_grid_has_a_row_for_each_mode_and_a_column_for_each_component():
    plot, loadings = plots(3, a=4, b=5)
    grid = pyplot.subplots(2, 3)[1]
    plot.loadings(ax=grid)
    for row, mode in zip(grid, "ab", strict=True):
        assert_allclose([ax.lines[0].get_ydata() for ax in row], loadings[mode].T)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, ax: p.loadings(ax=ax), "2 or 4 panels.*modes='nm'"),
        (lambda p, ax: p.loadings(kind="image", ax=ax), "2 or 6 panels.*components=1"),
        (lambda p, ax: p.coefficients(ax=ax), "2 panels.*components=1"),
        (lambda p, ax: p.scores(x="age", ax=ax), r"2 panels.*components=\[1\]"),
        (lambda p, ax: p.residuals(DA, ax=ax), "3 panels"),
        (lambda p, ax: p.outliers(DA, ax=[]), "0 Axes.*1 panel"),
        (lambda p, ax: p.loadings(ax=[ax, ax]), "different Axes"),
    ],
)
def test_the_wrong_axes_are_refused_untouched(model, call, message):
    ax = pyplot.subplots()[1]
    with pytest.raises(ValueError, match=message):
        call(model.plot, ax)
    assert not ax.has_data()
    assert len(pyplot.get_fignums()) == 1


def test_a_map_does_not_stand_for_a_mode_that_it_lacks():
    with pytest.raises(ValueError, match="4 panels"):
        plots(y=3, x=4, t=5)[0].loadings(components=1, ax=pyplot.subplots()[1])


def test_a_figure_is_no_axes(model):
    with pytest.raises(TypeError, match=r"ax must be.*not Figure"):
        model.plot.scores(ax=pyplot.figure())
