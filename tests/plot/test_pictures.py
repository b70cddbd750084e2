from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.plot.figures import assert_legible
from xsupcp.plot import Plots

COORDS = {"y": [2, 0, 1, 3], "x": [0, 1, 2], "c": ["Blue", "Red", "Green"], "z": range(11)}


def plots(modes, coords=COORDS):
    rng, loadings = np.random.default_rng(0), {}
    for mode in modes:
        own = {dim: coords[dim] for dim in ([mode] if isinstance(mode, str) else mode)}
        own["k"] = [1, 2]
        loadings[mode] = xr.DataArray(rng.uniform(-1, 1, [*map(len, own.values())]), own, list(own))
    return Plots(SimpleNamespace(rank=2, loadings=loadings)), loadings


def pixels(ax):
    return ax.collections[0].get_array()


def test_a_merged_mode_is_an_upright_image_with_gaps_where_unobserved():
    plot, loadings = plots([("x", "y"), "z"])
    loadings["x", "y"][0, 0] = np.nan
    expected = loadings["x", "y"].sel(k=1).sortby("y").T
    for modes, n_axes in ((None, 5), (("x", "y"), 3), ([("x", "y")], 3)):
        figure = plot.loadings(modes)
        assert_allclose(pixels(figure.axes[0]).filled(np.nan), expected / abs(expected).max())
        assert (len(figure.axes), figure.axes[0].yaxis_inverted()) == (n_axes, True)
        assert_legible(figure)
    with pytest.raises(ValueError, match=r"merged mode \('x', 'y'\)"):
        plot.loadings(kind="profile")


@pytest.mark.parametrize("modes", [["y", "x", "c"], [("y", "x"), "c"], [("c", "y", "x")]])
def test_a_colour_stack_is_in_colour(modes):
    plot, loadings = plots(modes)
    whole = np.prod(np.fromiter(loadings.values(), object)).sel(k=1, c=["Red", "Green", "Blue"])
    whole = whole.sortby("y").transpose("y", "x", "c")
    figure = plot.loadings()
    assert_allclose(pixels(figure.axes[0])[..., :3], 0.5 + whole / abs(whole).max() / 2, atol=1e-12)
    assert_legible(figure)
    assert plot.loadings(kind="contour").axes[0].collections[0].get_cmap().name == "RdBu_r"


@pytest.mark.parametrize(("dim", "size", "ndim"), [("band", 3, 3), ("band", 4, 2), ("day", 3, 2)])
def test_a_name_can_say_colour(dim, size, ndim):
    plot, _ = plots([("y", "x"), dim], COORDS | {dim: range(size)})
    assert pixels(plot.loadings().axes[0]).ndim == ndim


def test_a_volume_is_sliced_on_one_scale():
    plot, loadings = plots([("y", "z", "x")])
    figure = plot.loadings(components=2)
    assert [ax.get_title() for ax in figure.axes[1:6]] == [f"z {z}" for z in range(2, 11, 2)]
    volume = loadings["y", "z", "x"].sel(k=2).sortby("y")
    assert_allclose(pixels(figure.axes[2]), volume.sel(z=4) / abs(volume).max())
    assert_legible(figure)


@pytest.mark.parametrize(("glint", "end"), [(3, 1), (40, 10)])
def test_a_glint_does_not_leave_signed_colours_grey(glint, end):
    plot, loadings = plots([("y", "x", "c")], COORDS | {"y": range(20), "x": range(20)})
    values = loadings["y", "x", "c"]
    values[:] = np.sign(values)
    values[0, 0], values[1, 1] = glint, -glint
    expected = values.sel(k=1, c=["Red", "Green", "Blue"]) / end
    assert_allclose(pixels(plot.loadings().axes[0])[..., :3], 0.5 + expected.clip(-1, 1) / 2)


@pytest.mark.parametrize(
    ("z", "names"),
    [
        (np.float32([0.1, 0.7]), ["0.1", "0.7"]),
        ([1 / 3, 412.2516], ["0.333", "412.2516"]),
        ([0.3 - 0.1 - 0.2, 0.1 + 0.2], ["0", "0.3"]),
        ([1e-7 / 3, 2e-7], ["3.3e-08", "2e-07"]),
        ([1000.00001, 1000.00002], ["1000.00001", "1000.00002"]),
        (np.float32([0.1]), ["0.1"]),
    ],
)
def test_a_slice_is_named_by_the_digits_that_matter(z, names):
    plot, _ = plots([("z", "y", "x")], COORDS | {"z": z})
    axes = plot.loadings(components=1).axes[: len(z)]
    assert [ax.get_title().splitlines()[-1] for ax in axes] == [f"z {name}" for name in names]
