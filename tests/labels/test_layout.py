import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xsupcp.inputs import prepare
from xsupcp.labels.samples import groups, unfold


@pytest.mark.parametrize("lazy", [False, True])
def test_labels_go_back_on(da, lazy):
    da = da.rename(None)
    problem = prepare(da.chunk() if lazy else da, None, "individual")
    whole = problem.layout.label_whole(problem.array)
    assert (whole.chunks is not None) == lazy
    assert whole.age.chunks is None
    xr.testing.assert_identical(whole, da)


def test_results_carry_their_own_coordinates(da):
    layout = prepare(da, None, "individual").layout
    assert (layout.modes, layout.mode_shape) == (("emission", "time"), (4, 3))
    loadings = layout.label_loadings("emission", np.ones((4, 2)))
    assert set(loadings.coords) == {"emission", "component", "instrument"}
    assert loadings.emission.attrs == {"units": "nm"}
    assert_array_equal(loadings.component, [1, 2])
    scores = layout.label_samples(np.ones((8, 0)))
    assert set(scores.coords) == {"individual", "age", "site", "component", "instrument"}
    mean = da.mean("individual", keep_attrs=True)
    xr.testing.assert_identical(layout.label_cells(mean.values.ravel(), da.name), mean)
    assert layout.label_covariates(np.ones((1, 2)), ["age"]).sel(covariate="age").shape == (2,)
    assert layout.label_covariance(np.eye(2)).dims == ("component", "other_component")


def test_later_edits_do_not_reach_the_layout(da):
    original = da.copy(deep=True)
    da.emission.encoding["dtype"] = "int8"
    problem = prepare(da, "age", None)
    for edited in [da, problem.layout.label_whole(problem.array)]:
        edited.age.values[:] = 0
        edited.emission.attrs["units"] = "eV"
        edited.attrs["units"] = "volts"
    whole = problem.layout.label_whole(problem.array)
    xr.testing.assert_identical(whole, original)
    assert_array_equal(problem.design[:, 0], original.age)
    assert whole.emission.encoding == {}
    assert da.emission.encoding == {"dtype": "int8"}


def test_stacked_dimensions(da):
    stacked = da.stack(cell=["emission", "time"])
    problem = prepare(stacked, "age", None)
    xr.testing.assert_identical(problem.layout.label_whole(problem.array), stacked)
    assert problem.layout.label_loadings("cell", np.ones((12, 1))).unstack().shape == (1, 4, 3)
    assert_array_equal(unfold(stacked, "individual"), stacked)


@pytest.mark.parametrize("lazy", [False, True])
def test_unfold(da, lazy):
    matrix = unfold(da.chunk(individual=2) if lazy else da, "individual")
    assert (matrix.chunks is not None) == lazy
    assert_array_equal(matrix, da.values.transpose(1, 0, 2).reshape(8, 12))
    assert_array_equal(matrix.unstack().transpose(*da.dims), da)
    with pytest.raises(ValueError, match="'nm' is not a dimension"):
        unfold(da, "nm")


def test_groups(da):
    layout = prepare(da.chunk(), None, "individual").layout
    assert_array_equal(groups(layout, "site"), [0, 1, 2, 1, 0, 2, 1, 0])
    with pytest.raises(ValueError, match="'gain' does not lie along"):
        groups(layout, "gain")
    gappy = da.assign_coords(age=da.age.where(da.age != 25))
    with pytest.raises(ValueError, match=r"missing.*positions 2"):
        groups(prepare(gappy, None, "individual").layout, "age")
