import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from tests.plot.figures import assert_legible
from tests.plot.models import data, fit

PIXELS = {"y": range(5), "x": range(4)}


def painted(ax):
    return ax.collections[0].get_array().filled(np.nan)


def test_two_modes_of_pixels_are_one_image_with_gaps_where_no_sample_had_data():
    da = data(**PIXELS)
    da[:, 1, 2] = np.nan
    model = fit(da)
    image, effects = model.plot.overview(components=2).axes
    product = (model.loadings["y"] * model.loadings["x"]).sel(component=2).transpose("y", "x")
    assert_allclose(painted(image), (product / abs(product).max()).where(da[0].notnull()))
    assert image.yaxis_inverted()
    assert len(effects.get_yticks()) == model.coefficients.sizes["covariate"]
    # A column for each mode still gives curves.
    axes = pyplot.subplots(1, 3)[1]
    model.plot.overview(components=2, ax=axes)
    assert_allclose(axes[1].lines[0].get_ydata(), model.loadings["x"].sel(component=2))


def test_merged_pixels_are_beside_their_spectrum():
    model = fit(data(**PIXELS, nm=range(400, 460, 10)), "age", modes=[("y", "x"), "nm"])
    figure = model.plot.overview(components=1, yincrease=True)
    image, spectrum, _ = figure.axes
    loading = model.loadings["y", "x"].sel(component=1)
    assert_allclose(painted(image), loading / abs(loading).max())
    assert_allclose(spectrum.lines[0].get_ydata(), model.loadings["nm"].sel(component=1))
    assert not image.yaxis_inverted()
    assert_legible(figure)


@pytest.mark.parametrize(("modes", "n_panels"), [(None, 3), ([("excitation", "emission")], 1)])
def test_an_eem_has_contours(modes, n_panels):
    da = data(excitation=range(250, 290, 10), emission=range(300, 350, 10))
    axes = fit(da, None, rank=1, modes=modes).plot.overview().axes
    assert (len(axes), axes[0].get_ylabel()) == (n_panels, "emission")
    assert axes[0].collections[0].filled


def test_many_covariates_go_along_the_row():
    da = data(60).assign_coords(site=("id", [f"s{i % 20}x" for i in range(60)]))
    model = fit(da, "site", rank=1)
    figure = model.plot.overview()
    assert_allclose(figure.axes[-1].collections[1].get_offsets()[:, 1], model.coefficients[:, 0])
    assert "site relative to s0x" in figure.get_supxlabel()


@pytest.fixture(scope="module")
def scene():
    da = data(6, **PIXELS).drop_vars(["age", "site"])
    da[:, 0, 3] = np.nan
    return da.assign_coords(height=da.y * da.x)


@pytest.mark.parametrize("is_stacked", [False, True])
def test_the_scores_of_pixels_are_maps_with_gaps_where_masked(scene, is_stacked):
    da = scene.stack(pixel=["x", "y"]).dropna("pixel") if is_stacked else scene
    model = fit(da, None, "pixel" if is_stacked else ["x", "y"])
    scores = model.scores.unstack().sortby(["y", "x"]).transpose("y", "x", "component")
    expected = scores.where(scene[0].notnull()).sel(component=2)
    for figure in (model.plot.scores(components=2), model.plot.overview(components=2)):
        assert_allclose(painted(figure.axes[0]), expected)
        assert figure.axes[0].yaxis_inverted()


def test_pixels_can_still_be_points(scene):
    plot = fit(scene, None, ["y", "x"]).plot
    for figure in (plot.scores("height"), plot.scores(ax=pyplot.subplots()[1])):
        assert figure.axes[0].get_xlabel() == "Component 1 score"
    with pytest.raises(ValueError, match="yincrease applies to maps of the scores"):
        plot.scores("height", yincrease=True)
    with pytest.raises(ValueError, match="this overview has none"):
        fit(data(), rank=1).plot.overview(yincrease=True)
