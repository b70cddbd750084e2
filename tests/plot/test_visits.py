"""A sample seen on a few days of a long grid is drawn as points on its fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.plot.figures import assert_legible
from tests.plot.models import data, fit, texts

DAYS = np.random.default_rng(0).choice(2000, 300, replace=False)


def visits(da):
    return da.where(da.day.isin(np.sort(DAYS)[[3, 4, 90, 200, 280]]))


@pytest.mark.parametrize("markers", [["_a", "$b$"], [f"m{i}" for i in range(12)], range(3)])
@pytest.mark.parametrize("dims", [("day", "marker"), ("marker", "day")])
def test_each_variable_gets_its_points_and_its_curve(markers, dims):
    da = data(day=DAYS, marker=markers).transpose("id", *dims)
    model, sparse = fit(da), visits(da)
    figure = model.plot.sample(sparse, "p3")
    seen, fitted = (x.sel(id="p3").sortby("day") for x in (sparse, model.reconstruct(sparse)))
    for ax, marker in zip(figure.axes, markers, strict=True):
        points, curve = ax.lines
        values = seen.sel(marker=marker).dropna("day")
        assert_allclose(points.get_xydata(), np.c_[values.day, values])
        assert (points.get_marker(), points.get_linestyle()) == ("o", "None")
        assert_allclose(curve.get_ydata(), fitted.sel(marker=marker), atol=1e-9)
        assert texts([ax.title])[0].endswith(str(marker))
    assert_legible(figure)


def test_one_mode_gets_one_panel():
    da = data(day=DAYS)
    figure = fit(da).plot.sample(visits(da))
    (ax,) = figure.axes
    assert [len(line.get_xdata()) for line in ax.lines] == [5, 300]
    assert_legible(figure)


def test_of_many_variables_the_top_ones_are_drawn():
    da = data(day=DAYS[:40], gene=[f"g{i}" for i in range(200)])
    model = fit(da, rank=1)
    figure = model.plot.sample(da.where(da.day.isin(DAYS[:4])), top=2)
    top = abs(model.loadings["gene"][:, 0]).to_series().nlargest(2).index
    assert set(top) <= {ax.get_title() for ax in figure.axes}
    assert len(figure.axes) <= 4
    assert_legible(figure)


def test_residuals_on_scattered_days_are_points():
    da = data(day=DAYS, marker=["u", "v"])
    model, sparse = fit(da), da.where(da.day.isin(DAYS[:60]))
    (points,) = model.plot.residuals(sparse).axes[1].collections
    expected = model.residuals(sparse, along="day").sortby("day").dropna("day")
    assert_allclose(np.ma.compress_rows(points.get_offsets())[:, 1] ** 2, expected)
