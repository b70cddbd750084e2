"""The plots of coefficients, variance, convergence, misfit and halves show the model's numbers."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import xsupcp
from tests.plot.figures import assert_legible, plots
from tests.plot.models import BROKEN, data, fit, texts
from xsupcp.plot import split_half, variance
from xsupcp.plot.style import component_color

DA = data()


@pytest.fixture(scope="module")
def model():
    return fit(DA)


@pytest.mark.parametrize(("standardize", "per"), [(None, "years"), (True, "SD")])
def test_coefficients_have_the_intervals_of_the_summary(model, standardize, per):
    figure = model.plot.coefficients(components=2, standardize=standardize)
    lines, points = figure.axes[0].collections
    table = model.summary().sel(component=2)
    steps = np.r_[1, 1, 1, DA.age.std(ddof=1) if standardize else 1]
    assert_allclose(points.get_offsets()[:, 0], table.estimate * steps)
    assert_allclose(
        np.array(lines.get_segments())[..., 0].T, np.array([table.lower, table.upper]) * steps
    )
    filled = [to_hex(color) == component_color(2) for color in points.get_facecolors()]
    assert filled == list(table.p_value < 0.05)
    assert texts(figure.axes[0].get_yticklabels())[-1] == f"age (per {per})"
    assert BROKEN in texts(figure.texts)[0]
    assert_legible(figure)


def test_variance_bars_are_the_shares(model):
    figure = model.plot.explained_variance()
    left, right = figure.axes
    assert_allclose(left.containers[0].datavalues, 100 * model.explained_variance())
    parts = [bars.datavalues for bars in right.containers]
    assert_allclose(parts, 100 * model.explained_variance(by_component=True))
    assert_legible(figure)


def test_variance_is_legible_at_rank_50_with_negative_shares(model):
    shares = np.random.default_rng(0).normal(0.01, 0.01, (2, 50))
    parts = xr.DataArray(shares, {"k": np.arange(1, 51)}, ("source", "k"))
    figure = variance.draw(model.explained_variance(), parts)
    assert figure.axes[1].get_ylim()[0] < 100 * shares.min()
    assert_legible(figure)


def test_convergence_draws_the_history_and_says_if_it_stopped_short():
    with pytest.warns(xsupcp.ConvergenceWarning):
        model = fit(DA, method="em", init="random", max_iter=4)
    figure = model.plot.convergence()
    assert_allclose(figure.axes[0].lines[0].get_ydata(), model.history)
    assert figure.get_suptitle() == "Not converged"
    assert_legible(figure)


def test_rank_selection_needs_a_search(model):
    with pytest.raises(ValueError, match="rank was given"):
        model.plot.rank_selection()
    chosen = fit(DA, rank="auto")
    assert f"chosen: rank {chosen.rank}" in texts(chosen.plot.rank_selection().legends[0].texts)


def test_outliers_are_marked_and_named(model):
    da = DA.copy()
    da[5] += np.random.default_rng(0).normal(0, 3, da.shape[1:])
    da[6] = np.nan
    table, figure = model.outliers(da), model.plot.outliers(da)
    flagged = table.isel(id=table.outlier.values)
    (ax,) = figure.axes
    assert_allclose(ax.collections[1].get_offsets(), np.c_[flagged.leverage, flagged.residual])
    assert texts(ax.texts)[0] == "p5"
    assert ax.lines[0].get_ydata()[0] == table.residual_limit
    # The sample without data is no point at zero.
    assert texts(figure.legends[0].texts)[0] == f"within the limits ({23 - len(flagged.id)})"
    assert_legible(figure)


def test_the_names_of_crowded_outliers_cover_no_marker(model):
    da = DA.copy()
    da[:8] += np.random.default_rng(0).normal(0, 3, da.shape[1:])
    figure = model.plot.outliers(da.assign_coords(id=[f"patient {i}" for i in range(24)]))
    assert_legible(figure)
    (ax,) = figure.axes
    markers = ax.transData.transform(np.vstack([each.get_offsets() for each in ax.collections]))
    assert len(ax.texts) >= 5
    for text in ax.texts:
        # Its own marker is the only one that it may be near.
        own = ax.transData.transform([text.xy])
        near = text.get_window_extent().padded(4 * figure.dpi / 72)
        assert near.count_contains(markers) == near.count_contains(own)


def test_residuals_are_root_mean_squares_along_each_dimension(model):
    figure = model.plot.residuals(DA.chunk(id=10))
    squares = (DA - model.reconstruct(DA)) ** 2
    samples, curve, bars = figure.axes
    assert_allclose(samples.collections[0].get_offsets()[:, 1] ** 2, squares.mean(["nm", "gene"]))
    assert_allclose(curve.lines[0].get_ydata() ** 2, squares.mean(["id", "gene"]).sortby("nm"))
    assert_allclose(bars.containers[0].datavalues ** 2, squares.mean(["id", "nm"]))
    assert_legible(figure)


def test_residuals_have_no_line_for_noise_that_differs_between_cells(model):
    uneven = DA.supcp.fit(None, "id", 1, noise="nm")
    for plot, count in ((model.plot, 1), (uneven.plot, 0)):
        figure = plot.residuals(DA)
        assert len(figure.legends) == count
        for ax in figure.axes:
            assert [line.get_linestyle() for line in ax.lines].count("--") == count


def test_halves_are_matched_and_turned_to_agree():
    first = plots(3, a=9, b=7)[0]._model
    first.loadings["a"][4] = np.nan
    turned = {
        m: v.copy(data=v.values[:, [2, 0, 1]] * [1, -1, 1]) for m, v in first.loadings.items()
    }
    second = SimpleNamespace(rank=3, loadings=turned)
    result = SimpleNamespace(models=(first, second), congruence=xsupcp.congruence(first, second))
    figure = split_half(result)
    assert len(figure.axes) == 6
    for ax in figure.axes:
        assert_allclose(ax.lines[1].get_ydata(), ax.lines[0].get_ydata())
        assert ax.get_title().endswith("congruence 1.000")
    assert_legible(figure)


def test_halves_of_a_merged_mode_get_a_map_each():
    da = data(y=range(5), x=range(4), t=["u", "v", "w"])
    result = da.supcp.split_half("age", "id", 1, modes=[("y", "x"), "t"], n_starts=1)
    figure = result.plot()
    ours, theirs = (ax.collections[0].get_array().ravel() for ax in figure.axes[:2])
    cosine = ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs)
    assert cosine == pytest.approx(float(result.congruence[0, 0]))
    assert f"{cosine:.3f}" in figure.axes[1].get_title()
    assert_legible(figure)


@pytest.mark.parametrize(
    "name",
    [
        "scores",
        "coefficients",
        "explained_variance",
        "convergence",
        "outliers",
        "residuals",
        "sample",
    ],
)
def test_rank_one_with_gaps_two_sample_dimensions_and_a_renamed_component(name):
    da = DA.drop_vars("id").coarsen(id=4).construct(id=("covariate", "b")).rename(gene="component")
    da = da.where(da.nm != 260)
    plot = getattr(fit(da, "age", ["covariate", "b"], rank=1).plot, name)
    assert_legible(plot(da) if name in ("outliers", "residuals", "sample") else plot())


def test_what_is_not_there_says_so_and_the_rest_is_drawn():
    with pytest.raises(ValueError, match="no covariates"):
        fit(DA, None).plot.coefficients()
    plot = fit(DA, rank=0).plot
    for draw in (plot.scores, plot.coefficients, plot.explained_variance):
        with pytest.raises(ValueError, match="rank 0"):
            draw()
    assert not pyplot.get_fignums()
    for figure in (plot.outliers(DA), plot.residuals(DA), plot.sample(DA), plot.convergence()):
        assert_legible(figure)
