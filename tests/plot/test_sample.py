import dask.array
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from tests.plot.figures import assert_legible
from tests.plot.models import data, fit


def meshes(figure):
    return [ax.collections[0] for ax in figure.axes if ax.get_title()]


def test_maps_are_the_data_the_fit_and_their_difference():
    da = data()
    da[3, 0, 0] = np.nan
    model = fit(da)
    figure = model.plot.sample(da, "p3")
    seen, fitted = (x.sel(id="p3").sortby("nm") for x in (da, model.reconstruct(da)))
    drawn = meshes(figure)
    for mesh, expected in zip(drawn, (seen, fitted, seen - fitted), strict=True):
        assert_allclose(mesh.get_array().filled(np.nan), expected, atol=1e-9)
    assert drawn[0].get_clim() == drawn[1].get_clim()
    assert (sum(drawn[2].get_clim()), drawn[2].get_cmap().name) == (0, "RdBu_r")
    assert figure.get_suptitle() == "id p3"
    assert_legible(figure)


@pytest.mark.parametrize("pass_again", [True, False])
def test_curves_with_covariates_that_go_by_position(pass_again):
    da = data(nm=[1.0, 2, 4, 8, 9])
    ages = da.age.values
    model = fit(da, ages, rank=1)
    figure = model.plot.sample(da, "p7", ages if pass_again else None)
    assert_allclose(figure.axes[1].lines[0].get_xydata(), np.c_[da.nm, model.reconstruct()[7]])
    assert_legible(figure)


def test_colour_images_stay_in_colour():
    da = data(y=range(5), x=range(4), c=["blue", "red", "green"])
    figure = fit(da).plot.sample(da)
    mesh, expected = meshes(figure)[0], da[0].sel(c=["red", "green", "blue"])
    assert np.corrcoef(mesh.get_array()[..., :3].ravel(), expected.values.ravel())[0, 1] > 1 - 1e-9
    assert_legible(figure)


def test_a_photograph_keeps_its_black_though_the_fit_dips_below_it():
    da = data(y=range(5), x=range(4), c=["red", "green", "blue"])
    model, da = fit(da), da.clip(0)
    assert model.reconstruct(da)[0].min() < -0.1 * max(da[0].max(), model.reconstruct(da)[0].max())
    assert meshes(model.plot.sample(da))[0].get_array()[..., :3].min() == 0


def test_a_volume_is_sliced():
    da = data(z=[5, 7], y=range(5), x=range(4))
    figure = fit(da).plot.sample(da.sel(id="p2"))
    assert [ax.get_title() for ax in figure.axes[3:6]] == [
        f"{part}, z 7" for part in ("Data", "Fit", "Residual")
    ]
    assert_allclose(meshes(figure)[3].get_array(), da.sel(id="p2", z=7))
    assert figure.get_suptitle() == "id p2"
    assert_legible(figure)


def test_only_the_chunk_of_the_sample_is_read():
    da = data().drop_vars("id").coarsen(id=4).construct(id=("a", "b"))
    model, read = fit(da, sample_dim=["a", "b"]), []

    def note(block, block_id=None):
        read.append(block_id[:2])
        return block

    chunks = dask.array.from_array(da.values, (2, 2, -1, -1))
    lazy = da.copy(data=chunks.map_blocks(note, meta=chunks._meta))
    drawn = meshes(model.plot.sample(lazy, {"b": 3, "a": 4}))
    assert read == [(2, 1)]
    assert_allclose(drawn[1].get_array(), model.reconstruct(da)[4, 3].sortby("nm"))
    with pytest.raises(ValueError, match="one label for each of 'a', 'b'"):
        model.plot.sample(lazy, 4)


@pytest.mark.parametrize("label", ["p99", 3, ["p1", "p2"], slice("p1", "p2")])
def test_a_label_must_name_one_sample(label):
    da = data()
    with pytest.raises(ValueError, match=r"matches \d samples along 'id'"):
        fit(da).plot.sample(da, label)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("offset", [1e4, -1e4])
def test_the_colours_span_data_with_an_offset(offset):
    da = data() + offset
    drawn = meshes(fit(da).plot.sample(da))
    values = np.array([mesh.get_array() for mesh in drawn[:2]])
    assert drawn[0].get_clim() == drawn[1].get_clim() == (values.min(), values.max())
    assert drawn[0].get_cmap().name == "viridis"


@pytest.mark.parametrize("offset", [1e4, -1e4])
@pytest.mark.parametrize("labels", [[1.0, 2, 4, 8], list("abcd")])
def test_the_axis_spans_data_with_an_offset(labels, offset):
    da = data(at=labels) + offset
    seen, fitted, residual = fit(da, rank=1).plot.sample(da).axes
    low, high = seen.get_ylim()
    assert fitted.get_ylim() == (low, high)
    assert low < da[0].min() < da[0].max() < high < low + 2 * np.ptp(da[0].values)
    assert residual.get_ylim()[0] <= 0 <= residual.get_ylim()[1]


@pytest.mark.parametrize(("step", "n_scales"), [(0, 1), (1e3, 2)])
def test_slices_share_a_scale_unless_their_levels_differ(step, n_scales):
    da = data(z=[5, 7], y=range(5), x=range(4))
    da = da + 1e4 + step * da.z
    drawn = meshes(fit(da).plot.sample(da))
    assert len({drawn[k].get_clim() for k in (0, 1, 3, 4)}) == n_scales
