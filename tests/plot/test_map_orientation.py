import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.plot.models import data, fit

Y, X = np.mgrid[:5, :4]
NORTH = {"units": "degrees_north"}


def grid(name="lat", values=10.0 * Y + X, attrs=None, dims=("y", "x"), **modes):
    da = data(**modes or {"y": range(5), "x": range(4)})
    return da.assign_coords({name: (dims, values, attrs)})


def maps(figure):
    return [ax for ax in figure.axes if ax.get_title() and ax.collections]


def direction(figure):
    (found,) = {(ax.get_ylabel(), not ax.yaxis_inverted()) for ax in maps(figure)}
    return found


@pytest.mark.parametrize(
    ("da", "expected"),
    [
        (grid("phi", attrs=NORTH), ("y", True)),
        (grid("phi", attrs={"standard_name": "latitude"}), ("y", True)),
        (grid("nav_lat", np.where(Y + X, 10.0 * Y, 1e20)), ("y", True)),
        (grid("XLAT", np.stack([Y] * 24), dims=("id", "y", "x")), ("y", True)),
        (grid(values=Y.T, dims=("x", "y")), ("y", True)),
        (grid(values=Y[:, 0], dims="y"), ("y", True)),
        (grid(values=-Y, y=np.arange(5) / 2, x=range(4)), ("y", False)),
        (grid(y=-np.arange(5.0), x=range(4)), ("y", False)),
        (grid(values=Y - 10 * X), ("x", False)),
        (grid(values=90 - np.hypot(Y - 2, X - 1.5)), ("y", True)),
        (grid("plate"), ("y", False)),
        (grid(attrs={"units": "ms"}), ("y", False)),
        (grid(values=X[0], dims="lat", depth=range(5), lat=range(4)), ("depth", True)),
    ],
)
def test_north_is_up(da, expected):
    assert direction(fit(da, rank=1).plot.loadings(kind="image")) == expected


@pytest.mark.parametrize(("latitude", "expected"), [(Y, ("y", True)), (-X, ("x", False))])
def test_every_map_has_north_up_unless_told_otherwise(latitude, expected):
    da, options = grid(values=latitude), {"rank": 1, "modes": [("y", "x")]}
    plot = fit(da, **options).plot
    halves = da.supcp.split_half("age", "id", n_starts=1, **options)
    sample = plot.sample(da)
    for figure in (plot.loadings(), sample, halves.plot()):
        assert direction(figure) == expected
    assert_allclose(maps(sample)[0].collections[0].get_array(), da[0].transpose(expected[0], ...))
    assert direction(plot.loadings(yincrease=not expected[1])) == ("y", not expected[1])


@pytest.mark.parametrize(
    ("y", "rises"), [(range(5), True), (range(50, 0, -10), True), (None, False)]
)
def test_a_projected_map_has_north_up(y, rises):
    da = grid("crs", 0, {"crs_wkt": "UTM 33N"}, (), y=y or range(5), x=range(4))
    da = da if y else da.drop_vars(["y", "x"])
    plot = fit(da, rank=1).plot
    pixels = fit(da.drop_vars(["age", "site"]), None, ["y", "x"], 1).plot
    for figure in (plot.overview(), plot.sample(da), pixels.scores()):
        assert direction(figure) == ("y", rises)


def test_depth_runs_down():
    da = grid("depth", range(5), {"positive": "down"}, "depth", depth=range(5), t=range(4))
    assert direction(fit(da, rank=1).plot.loadings(kind="image")) == ("depth", False)
