from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xsupcp
from tests.fixtures.models import make_model, spectra
from xsupcp.inputs import prepare, prepare_covariates, prepare_new

MEAN = np.array([45.0, 0.375, 0.25])


@pytest.fixture
def fitted(da):
    problem = prepare(da, ["age", "site"], None)
    return problem.layout, problem.coding


@pytest.mark.parametrize("order", [[3, 2, 1, 0], [2, 0, 3, 1]])
@pytest.mark.parametrize("lazy", [False, True])
def test_order_of_dimensions_and_labels_is_free(da, design, fitted, order, lazy):
    new = da.isel(emission=order).transpose("time", "emission", ...).rename(individual="patient")
    problem = prepare_new(*fitted, new.chunk() if lazy else new)
    assert_array_equal(problem.array, da.values.transpose(1, 0, 2))
    assert_array_equal(problem.design, design)
    xr.testing.assert_identical(problem.layout.label_whole(problem.array), new.sortby("emission"))


def test_columns_are_matched_by_name(da, frame, design, fitted):
    table = frame[["site", "age"]].assign(note=None).sort_index()
    for covariates in [table, table.to_xarray(), da.to_dataset()]:
        problem = prepare_new(*fitted, da.isel(individual=[1, 3]), covariates)
        assert_array_equal(problem.design, design[[1, 3]])


def test_lone_sample(da, frame, design, fitted):
    lone = da.sel(individual="f")
    row = frame.to_xarray().sel(individual="f")
    for covariates in [None, frame, frame.loc["f"], row, {"age": 25, "site": "c"}]:
        problem = prepare_new(*fitted, lone, covariates)
        assert_array_equal(problem.design, design[[2]])
    xr.testing.assert_identical(problem.layout.label_whole(problem.array), lone)
    assert problem.layout.label_samples(np.ones((1, 2))).dims == ("component",)
    with pytest.raises(ValueError, match="no row"):
        prepare_new(*fitted, da.sel(individual="a"), row)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda da: da.assign_coords(emission=da.emission + 1), "another grid.*interp"),
        (lambda da: da.reindex(emission=[300, 305, 310, 320, 330]), "not seen: 305"),
        (lambda da: da.drop_vars("emission")[:2], "length 2 along 'emission'"),
        (lambda da: da.isel(time=0), "lacks the model's dimension 'time'"),
        (lambda da: da.assign_coords(site="z"), "'site' has the unseen level 'z'"),
        (lambda da: da.drop_vars("age"), "'age' is not a coordinate"),
    ],
)
def test_bad_new_data(da, fitted, change, message):
    with pytest.raises(ValueError, match=message):
        prepare_new(*fitted, change(da))


def test_covariates_are_neither_guessed_nor_ignored(da, frame):
    given, without = prepare(da, frame, None), prepare(da, None, "individual")
    with pytest.raises(ValueError, match="covariates is needed"):
        prepare_new(given.layout, given.coding, da)
    with pytest.raises(ValueError, match="lacks 'site'"):
        prepare_new(given.layout, given.coding, da, frame[["age"]])
    with pytest.raises(ValueError, match="without covariates"):
        prepare_new(without.layout, without.coding, da, frame)


def test_covariates_alone_label_their_samples(da, frame, design, fitted):
    matrix = xr.DataArray(frame, dims=("individual", "covariate"))
    for covariates in [frame, frame.to_xarray(), matrix, da, da.to_dataset()]:
        coded, layout = prepare_covariates(*fitted, covariates, MEAN)
        assert_array_equal(coded, design)
        whole = layout.label_whole(np.zeros((8, 4, 3)))
        assert whole.dims == da.dims
        assert_array_equal(whole.individual, da.individual)
        assert whole.emission.attrs == {"units": "nm"}
        assert "exposure" not in whole.coords


def test_a_dict_leaves_the_rest_at_their_means(fitted):
    design, layout = prepare_covariates(*fitted, {"site": "c"}, MEAN)
    assert_array_equal(design, [[45, 0, 1]])
    assert layout.dims == ("emission", "time")
    design, layout = prepare_covariates(*fitted, {"age": [20, 30]}, MEAN)
    assert_array_equal(design, [[20, 0.375, 0.25], [30, 0.375, 0.25]])
    assert layout.n_samples == 2
    assert_array_equal(prepare_covariates(*fitted, {}, MEAN)[0], [MEAN])


@pytest.mark.parametrize(
    ("covariates", "error", "message"),
    [
        ({"agee": 3}, ValueError, "'agee'"),
        ({"age": "old"}, TypeError, "'age' held numbers"),
        ({"age": [1, 2], "site": ["a"]}, ValueError, "differ in length"),
        (pd.DataFrame({"age": [], "site": []}), ValueError, "empty"),
        (np.ones((2, 3)), ValueError, "3 columns without names"),
        (None, TypeError, "values of 'age', 'site'"),
    ],
)
def test_bad_covariates_alone(fitted, covariates, error, message):
    with pytest.raises(error, match=message):
        prepare_covariates(*fitted, covariates, MEAN)


def test_scores_in_pandas_are_matched_by_their_component_labels():
    model = make_model()
    scores = model.scores[:2, ::-1]  # square, so that a transposed table has the right shape too
    expected = model.inverse_transform(scores)
    for table in (scores.to_pandas(), scores.T.to_pandas()):
        np.testing.assert_allclose(model.inverse_transform(table), expected)
    lone = model.inverse_transform(scores[0].to_series())
    np.testing.assert_allclose(lone, expected.isel(individual=0))


def test_a_warning_points_at_a_script_whose_path_starts_as_the_package_does():
    script = f"{Path(xsupcp.__file__).parent}_analysis.py"
    code = compile("model.transform(da)", script, "exec")
    with pytest.warns(xsupcp.InputWarning, match="units") as caught:
        exec(code, {"model": make_model(), "da": spectra().assign_attrs(units="volts")})
    assert caught[0].filename == script
