"""A long categorical mode is drawn by its top features, which are named."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from tests.plot.figures import assert_legible, plots
from tests.plot.models import BROKEN, data, fit, texts

GENES = [f"g{i}" for i in range(600)]
DA = data(gene=GENES, t=[0.0, 1, 3, 7])


@pytest.fixture(scope="module")
def model():
    return fit(DA)


def largest(values, count=10):
    return abs(values).to_series().nlargest(count).index.tolist()


def names(ax):
    return texts(ax.get_xticklabels())


@pytest.mark.parametrize(("top", "count"), [(None, 10), (3, 3), (120, 120)])
def test_bars_are_the_largest_loadings_and_dots_are_the_rest(top, count):
    plot, loadings = plots(gene=GENES)
    figure = plot.loadings(components=2, top=top)
    (ax,), values = figure.axes, loadings["gene"].sel(k=2)
    expected = largest(values, count)
    assert names(ax) == [*expected, f"{600 - count} others"]
    assert_allclose(ax.containers[0].datavalues, values.sel(gene=expected))
    assert_allclose(ax.collections[0].get_offsets()[:, 1], values.drop_sel(gene=expected))
    assert_legible(figure)


@pytest.mark.parametrize(("rank", "count"), [(3, 10), (6, 8), (8, 10)])
def test_every_component_has_its_names(rank, count):
    plot, loadings = plots(rank, gene=GENES)
    figure = plot.loadings()
    shown = {name for ax in figure.axes for name in names(ax)}
    assert all(set(largest(column, count)) <= shown for column in loadings["gene"].T)
    assert_legible(figure)


def test_fifty_categories_are_all_named():
    figure = plots(7, gene=GENES[:50])[0].loadings()
    assert names(figure.axes[0]) == GENES[:50]
    assert_legible(figure)


def test_names_are_plain_text_and_stay_distinct_when_abridged():
    long = [f"k__Bacteria;p__Firmicutes;g__{genus};s__unclassified" for genus in ("Ab", "Cd")]
    plot, loadings = plots(1, gene=[BROKEN, "_u", *long, *GENES])
    loadings["gene"][:5, 0] = [9, -8, 7, 6, np.nan]
    figure = plot.loadings(top=4)
    shown = names(figure.axes[0])
    assert shown[:2] == [BROKEN, "_u"]
    assert ("Ab" in shown[2], "Cd" in shown[3], len(shown[2]) <= 24) == (True, True, True)
    assert_legible(figure)


def test_the_overview_names_each_components_own_with_intervals(model):
    intervals = model.bootstrap(DA, n=20)
    figure = intervals.plot.overview()
    for component, ax in zip([1, 2], figure.axes[::3], strict=True):
        table = intervals.loadings["gene"].sel(component=component)
        expected = largest(table.estimate)
        assert names(ax)[:-1] == expected
        ends = np.array(ax.collections[1].get_segments())[..., 1].T
        assert_allclose(ends, table[["lower", "upper"]].sel(gene=expected).to_dataarray())
    assert_legible(figure)


def test_residuals_name_the_worst_and_the_top_in_any_order_of_the_data(model):
    da = DA.isel(gene=slice(None, None, -1)).copy()
    da.loc[{"gene": "g7"}] += 5
    figure = model.plot.residuals(da)
    shown = names(figure.axes[1])[:-1]
    assert shown[0] == "g7"
    assert all(set(largest(column)) <= set(shown) for column in model.loadings["gene"].T)
    expected = model.residuals(da, along="gene").sel(gene=shown)
    assert_allclose(figure.axes[1].containers[0].datavalues ** 2, expected)
    assert_legible(figure)


def test_the_rows_of_a_samples_map_are_the_top_features(model):
    figure = model.plot.sample(DA, "p3", top=4)
    shown = texts(figure.axes[0].get_yticklabels())
    assert len(shown) <= 12
    assert all(set(largest(column, 4)) <= set(shown) for column in model.loadings["gene"].T)
    assert_allclose(figure.axes[0].collections[0].get_array(), DA.sel(id="p3", gene=shown))
    assert_legible(figure)


def test_a_sample_of_one_mode_has_the_same_features_in_each_panel():
    da = DA.isel(t=0)
    figure = fit(da).plot.sample(da)
    seen, fitted, residual = map(names, figure.axes)
    assert seen == fitted == residual
    assert_allclose(figure.axes[0].containers[0].datavalues, da[0].sel(gene=seen[:-1]))
    assert_legible(figure)


def test_halves_are_compared_on_the_top_of_the_first():
    result = DA.supcp.split_half("age", "id", 2, n_starts=1)
    figure = result.plot("gene", components=2)
    (ax,) = figure.axes
    assert names(ax)[:-1] == largest(result.models[0].loadings["gene"].sel(component=2))
    assert_allclose(*(bars.datavalues for bars in ax.containers), atol=0.02)
    assert_legible(figure)


def test_numbered_items_are_categories_unless_they_make_a_curve():
    plot, loadings = plots(1, taxon=300)
    assert names(plot.loadings().axes[0])[:-1] == list(map(str, largest(loadings["taxon"][:, 0])))
    loadings["taxon"][:, 0] = np.sin(np.arange(300) / 100)
    assert len(plot.loadings().axes[0].lines[0].get_xdata()) == 300
    assert names(plot.loadings("taxon", top=1).axes[0]) == ["157", "299 others"]


def test_panels_with_different_names_cannot_share_their_axis():
    with pytest.raises(ValueError, match="without sharex"):
        plots(gene=GENES)[0].loadings(ax=pyplot.subplots(2, sharex=True)[1])


@pytest.mark.parametrize(
    ("top", "error", "message"),
    [(0, ValueError, "top must be"), (True, TypeError, "top must be"), (2, ValueError, "has none")],
)
def test_a_bad_or_idle_top_is_refused(top, error, message):
    with pytest.raises(error, match=message):
        plots(a=[1.0, 2, 4], b=[3.0, 5, 9])[0].loadings(top=top)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("da", "options"),
    [
        (DA, {"rank": 0}),
        (DA, {"modes": [("gene", "t")]}),
        (data(a=GENES[:20], b=GENES[:9], t=[0.0, 1]).stack(gene=["a", "b"]), {}),
    ],
    ids=["rank 0", "merged", "stacked"],
)
def test_odd_long_modes_are_legible(da, options):
    plot = fit(da, **options).plot
    assert_legible(plot.residuals(da))
    assert_legible(plot.sample(da))
    if "rank" not in options:
        assert_legible(plot.loadings(top=5))


def test_rank_zero_names_the_worst_fitted_features():
    ax = fit(DA, rank=0).plot.residuals(DA).axes[1]
    assert names(ax)[:-1] == largest(DA.var("id").mean("t"))
