import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

from tests.plot.figures import assert_legible
from tests.plot.models import BROKEN, data, fit, texts

DA = data()
TABLE = DA.reset_coords()[["site", "age"]].to_dataframe().iloc[::-1]
BARE = DA.drop_vars(["site", "age"])


def levels_drawn(figure):
    """The legend's name for the point at each place."""
    (legend,) = figure.legends
    keys = [to_hex(key.get_color()) for key in legend.legend_handles]
    names = dict(zip(keys, texts(legend.get_texts()), strict=True))
    (points,) = figure.axes[0].collections
    pairs = zip(points.get_offsets().tolist(), points.get_facecolors(), strict=True)
    return {tuple(xy): names[to_hex(color)] for xy, color in pairs}


@pytest.mark.parametrize(
    ("da", "covariates", "options"),
    [
        (DA, None, {}),
        (DA, ("age", "site"), {}),
        (BARE, TABLE, {}),
        (BARE, TABLE, {"center": False}),
        (DA.assign_coords(site=("id", np.arange(24))), TABLE, {}),
        (DA, "~ C(site, contr.sum) + age", {}),
        (DA, "~ C(site, contr.treatment('s2')) * age", {}),
    ],
)
def test_each_point_has_the_colour_of_its_own_level(da, covariates, options):
    model = fit(da, covariates, **options)
    expected = dict(zip(map(tuple, model.scores.values), DA.site.values, strict=True))
    assert levels_drawn(model.plot.scores("site")) == expected


def test_levels_are_text_in_natural_order():
    figure = fit(DA).plot.scores()
    assert texts(figure.legends[0].get_texts()) == [BROKEN, "_s", "s2", "s10"]
    assert_legible(figure)


def test_long_levels_stay_distinct_when_abridged():
    levels = [f"treated at the clinic of {town} during the first year" for town in ("Ayr", "Ely")]
    figure = fit(DA.assign_coords(site=("id", levels * 12))).plot.scores()
    first, second = texts(figure.legends[0].get_texts())
    assert ("Ayr" in first, "Ely" in second) == (True, True)


def test_forty_levels_each_look_different():
    da = data(80).assign_coords(site=("id", [f"s{i % 40}" for i in range(80)]))
    figure = fit(da, None).plot.scores("site")
    keys = figure.legends[0].legend_handles
    assert len({(key.get_color(), key.get_marker()) for key in keys}) == 40
    assert sum(len(points.get_offsets()) for points in figure.axes[0].collections) == 80
    assert_legible(figure)


@pytest.mark.parametrize(
    ("da", "covariates", "title"), [(DA, "age", "age (years)"), (BARE, TABLE, "age")]
)
def test_numbers_get_a_colour_bar(da, covariates, title):
    model = fit(da, covariates)
    ax, bar = model.plot.scores("age").axes
    (points,) = ax.collections
    drawn = points.get_array()[np.argsort(points.get_offsets()[:, 0])]
    assert_allclose(drawn, DA.age[np.argsort(model.scores.values[:, 0])])
    assert bar.get_ylabel() == title


@pytest.mark.parametrize(
    "values",
    [
        pd.date_range("2020", periods=24),
        pd.to_timedelta(range(24), unit="h"),
        [np.nan, np.inf, *range(22)],
        np.array([None, "a", "b"] * 8),
        [True, False] * 12,
        [7.0] * 24,
    ],
)
def test_any_coordinate_can_colour_or_place_the_samples(values):
    plot = fit(DA.assign_coords(z=("id", values)), None).plot
    figure = plot.scores("z")
    assert sum(len(points.get_offsets()) for points in figure.axes[0].collections) == 24
    assert_legible(figure)
    assert plot.scores(x="z").axes[0].get_xlabel().startswith("z")


def test_scores_against_a_covariate():
    model = fit(DA)
    (ax,) = model.plot.scores(False, components=2, x="age").axes
    assert_allclose(ax.collections[0].get_offsets(), np.c_[DA.age, model.scores.sel(component=2)])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age (years)", "Component 2 score")


def test_covariates_follow_their_samples_through_the_chunks_of_several_dimensions():
    da = DA.drop_vars("id").coarsen(id=4).construct(id=("a", "b")).chunk(a=4, b=2)
    model = fit(da.drop_vars(["site", "age"]), da.reset_coords()[["site"]].compute(), ["a", "b"])
    places = map(tuple, model.scores.values.reshape(-1, 2))
    assert levels_drawn(model.plot.scores()) == dict(zip(places, DA.site.values, strict=True))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"color": "nm"}, ValueError, "color is 'nm'.*'site'"),
        ({"x": "height"}, ValueError, "x is 'height'"),
        ({"color": [1, 2]}, TypeError, "color must be the name"),
        ({"color": "id"}, ValueError, "90 levels"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_figure(options, error, message):
    with pytest.raises(error, match=message):
        fit(data(90)).plot.scores(**options)
    assert not pyplot.get_fignums()
