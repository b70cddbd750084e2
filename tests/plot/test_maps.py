import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.plot.figures import plots


def test_an_image_is_the_product_of_the_loadings_on_uneven_cells():
    plot, loadings = plots(a=[4.0, 1.0, 2.0], b=[10, 30])
    image, first, second, _ = plot.loadings(["b", "a"], components=2, kind="image").axes
    product = (loadings["b"] * loadings["a"]).sel(k=2).sortby("a").transpose("b", "a")
    (mesh,) = image.collections
    assert_allclose(mesh.get_array(), product / abs(product).max())
    assert_allclose(mesh.get_coordinates()[0, :, 0], [0.5, 1.5, 3, 5])
    assert_allclose(image.get_ylim(), [0, 40])
    assert (image.get_title(), image.get_ylabel(), image.get_xlabel()) == ("Component 2", "b", "a")
    assert (first.get_xlabel(), second.get_xlabel()) == ("b", "a")


@pytest.mark.parametrize(
    ("coords", "units", "vertical", "top_down"),
    [
        ({"y": 6, "x": 4}, None, "y", True),
        ({"x": 4, "band": 3, "y": 6}, None, "y", True),
        ({"row": [5, 4, 3], "col": [1, 2]}, None, "row", True),
        ({"i": [0, 1, 2], "j": [0, 1]}, "pixel", "i (pixel)", True),
        ({"y": [30, 20, 10], "x": [0, 10]}, "m", "y (m)", False),
        ({"lon": [0, 1, 2], "lat": [3, 2, 1]}, None, "lat", False),
        ({"y": [0, 0.65, 1.3], "x": [0, 0.65]}, "µm", "y (µm)", True),
        ({"y": [-7.0, -8, -9], "x": [0, 1]}, "micrometer", "y (µm)", False),
        ({"y": [0.5, 1.5, 2.5], "x": [0.5, 1.5]}, None, "y", True),
        ({"y": [0, 10, 20], "x": [0, 10]}, "km", "y (km)", False),
        ({"y": [4_000_000, 4_000_010], "x": [0, 10]}, None, "y", False),
        ({"easting": [0, 1], "northing": [0, 1, 2]}, None, "northing", False),
    ],
)
def test_pictures_are_upright_with_square_pixels(coords, units, vertical, top_down):
    attrs = {dim: {"units": units} for dim in coords} if units else None
    figure = plots(1, attrs=attrs, **coords)[0].loadings()
    image = figure.axes[0]
    assert len(figure.axes) == len(coords) + 2
    assert (image.get_ylabel(), image.yaxis_inverted()) == (vertical, top_down)
    assert image.get_aspect() == pytest.approx(1 / np.cos(np.deg2rad(2 * (vertical == "lat"))))


def test_the_defaults_for_a_picture_can_be_overruled():
    plot, _ = plots(y=6, x=4)
    assert not plot.loadings(yincrease=True).axes[0].yaxis_inverted()
    assert [ax.get_xlabel() for ax in plot.loadings(kind="profile").axes] == ["y", "x"]


@pytest.mark.parametrize("kind", ["image", "contour"])
@pytest.mark.parametrize(("signed", "cmap", "low"), [(True, "RdBu_r", -1), (False, "viridis", 0)])
def test_only_signed_maps_diverge_from_zero(kind, signed, cmap, low):
    figure = plots(a=9, b=7, signed=signed)[0].loadings(kind=kind)
    maps = [ax.collections[0] for ax in figure.axes if ax.get_title()]
    assert [(m.get_cmap().name, m.get_clim()) for m in maps] == [(cmap, (low, 1))] * 2


def test_a_loading_of_zeros_is_a_blank_map():
    plot, loadings = plots(1, y=3, x=3)
    loadings["y"][:] = 0
    assert np.all(plot.loadings().axes[0].collections[0].get_array() == 0)
