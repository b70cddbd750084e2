"""Arrays as people have them give the model of the plain array, under their own labels."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsupcp
from tests.fixtures.models import assert_same_model


def plain():
    truth = xsupcp.simulate({"sample": 24, "a": 6, "b": 4}, 2, 1, noise_variance=0.05)
    return truth.data.assign_coords(dose=("sample", truth.covariates.values[:, 0]))


@pytest.fixture(scope="module")
def expected():
    return plain().supcp.fit("dose", "sample", 2)


def visits(da):
    values, dose = da.values.reshape(6, 4, 6, 4), da.dose.values.reshape(6, 4)
    coords = {"subject": list("uvwxyz"), "dose": (("subject", "visit"), dose), "a": da.a, "b": da.b}
    return xr.DataArray(values, coords, ("subject", "visit", "a", "b"))


def stacked(da, dim, shape):
    index = pd.MultiIndex.from_product([list("pqrstu")[: shape[0]], np.arange(shape[1]) * 0.1])
    index = index.set_names([f"{dim} kind", f"{dim} level"])
    return da.drop_vars(dim).assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))


def dated(da, **calendar):
    if calendar:
        pytest.importorskip("cftime")
    dates = {dim: xr.date_range("2001", periods=da.sizes[dim], **calendar) for dim in da.dims[:2]}
    return da.assign_coords(dates)


FORMS = {
    "visits": lambda da: (visits(da), ["subject", "visit"]),
    "one visit": lambda da: (da.expand_dims("visit", 1), ("sample", "visit")),
    "stacked samples": lambda da: (stacked(da, "sample", (6, 4)), "sample"),
    "stacked mode": lambda da: (stacked(da, "a", (2, 3)), "sample"),
    "dates": lambda da: (dated(da), "sample"),
    "cftime": lambda da: (dated(da, calendar="360_day", use_cftime=True), "sample"),
    "no coordinates": lambda da: (da.drop_vars(da.dims), "sample"),
    "length one": lambda da: (da.expand_dims(depth=[5.0], axis=3), "sample"),
    "accents": lambda da: (da.rename(sample="n° d'essai", a="λ émise", b="m/z"), "n° d'essai"),
    "our names": lambda da: (
        da.rename(sample="covariate", a="component", b="other_component"),
        "covariate",
    ),
    "our names as coordinates": lambda da: (
        da.assign_coords(component=3, component_=("a", list("abcdef")), covariate=da.dose),
        "sample",
    ),
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_end_to_end(form, lazy, expected, tmp_path):
    da, dims = FORMS[form](plain())
    samples = (dims,) if isinstance(dims, str) else tuple(dims)
    da = da.chunk(dict(zip(samples, (4, 3), strict=False))) if lazy else da
    model = da.supcp.fit("dose", dims, 2)
    assert model.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)
    assert model.scores.dims[:-1] == samples
    assert model.scores.dims[-1] not in {*da.dims, *da.coords}
    assert_allclose(model.scores.values.reshape(24, 2), expected.scores, atol=5e-3)
    xr.testing.assert_allclose(model.transform(da), model.scores, atol=1e-6)
    backward = da.isel(dict.fromkeys(set(da.dims) & set(da.indexes), slice(None, None, -1))).T
    assert model.score(backward) == pytest.approx(model.log_likelihood)
    lone = model.transform(da.isel(dict.fromkeys(samples, 0)))
    assert_allclose(lone, expected.scores[0], atol=5e-3)

    mean = expected.predict(plain())
    for result, values in [
        (model.reconstruct(), expected.reconstruct()),
        (model.reconstruct(da), expected.reconstruct()),
        (model.predict(da), mean),
        (model.impute(da * np.nan), mean),
        (model.sample(da, 0), expected.sample(plain(), 0)),
    ][: 4 if lazy else 5]:
        assert (result.chunks is not None) == lazy
        assert result.dims == da.dims
        xr.align(result, da, join="exact")
        assert_allclose(result.values.ravel(), values.values.ravel(), atol=5e-3)
    assert np.isfinite(model.sample(da, 0).values).sum() == da.size

    assert da.supcp.select_rank("dose", dims, [1, 2, 3], cv=2).rank == 2
    assert samples[0] in repr(model)
    assert model.explained_variance(by_component=True).dims[1] == model.scores.dims[-1]
    path = tmp_path / ("model.zarr" if lazy else "model.nc")
    model.save(path)
    assert_same_model(xsupcp.load(path), model)
    if not lazy:
        pyplot = pytest.importorskip("matplotlib.pyplot")
        figure = model.plot.loadings()
        assert len(figure.axes) == len(model.loadings)
        pyplot.close(figure)


def test_a_subjects_covariate_predicts_each_of_its_visits():
    da = visits(plain()).assign_coords(age=("subject", [20, 50, 30, 70, 40, 60]))
    da = da.transpose("visit", "a", "subject", "b")
    model = da.supcp.fit("age", ["subject", "visit"], 2)
    predicted = model.predict(da)
    assert predicted.sizes == da.sizes
    assert predicted.dims == da.dims
    assert_allclose(predicted.sel(subject="x", visit=2), model.predict({"age": 70}))


def test_our_dimensions_give_way():
    da, dim = FORMS["our names"](plain())
    model = da.supcp.fit("dose", dim, 2)
    assert model.loadings["component"].dims == ("component", "component_")
    assert model.coefficients.dims == ("covariate_", "component_")
    assert model.factor_covariance.dims == ("component_", "other_component_")
    assert model.transform(da.rename(covariate="component_")).dims == ("component_", "component__")


@pytest.mark.parametrize("chunks", [{"visit": 1}, {"subject": 2}, {"subject": 4, "visit": 3}])
def test_several_sample_dimensions_cost_no_extra_reads(chunks, expected):
    reads = []

    def read(block):
        reads.append(block.size)
        return block

    da = visits(plain()).transpose("a", "visit", "b", "subject")
    lazy = da.copy(data=da.chunk(chunks).data.map_blocks(read, meta=np.empty((0,) * 4)))
    with dask.config.set(scheduler="synchronous"):
        model = lazy.supcp.fit("dose", ["subject", "visit"], 2)
    assert sum(reads) == model.n_passes * da.size
    assert model.reconstruct().chunks == lazy.chunks
    assert_allclose(model.scores.values.reshape(24, 2), expected.scores, atol=5e-3)


@pytest.mark.parametrize("chunks", [None, {"subject": 4, "visit": 3}])
def test_subjects_are_held_out_whole_and_a_missed_visit_is_predicted(chunks):
    da, dims = visits(plain()), ["subject", "visit"]
    da[1, 2] = np.nan
    data = da if chunks is None else da.chunk(chunks)
    table = data.supcp.select_rank("dose", dims, [2], cv="subject").log_likelihood
    rest = da.drop_sel(subject="w").supcp.fit("dose", dims, 2)
    assert table.sizes["fold"] == 6
    assert table.sel(rank=2, fold=3) == pytest.approx(rest.score(da.sel(subject="w")), abs=0.05)

    model = data.supcp.fit("dose", dims, 2)
    predicted = (da.dose[1, 2].item() - model.covariate_mean[0]) * model.coefficients[0]
    assert_allclose(model.scores[1, 2], predicted)
    assert model.score_samples(data)[1, 2] == pytest.approx(0, abs=1e-9)
    assert "subject (6) × visit (4), 1 with no data" in repr(model)


@pytest.mark.parametrize(
    ("dims", "error", "message"),
    [
        ([], ValueError, "sample_dim is empty"),
        (["subject", "subject"], ValueError, "'subject' more than once"),
        (["subject", "day"], ValueError, "'day' is not a dimension"),
        (["subject", "visit", "a", "b"], ValueError, "no mode"),
        ({"subject", "visit"}, TypeError, "or a list of them"),
    ],
)
def test_bad_sample_dimensions(dims, error, message):
    with pytest.raises(error, match=message):
        visits(plain()).supcp.fit(None, dims, 1)


def test_a_position_that_is_never_observed_changes_no_diagnostic():
    da = plain()
    gappy = da.where(da.a != 2).supcp.fit("dose", "sample", 2)
    without = da.drop_sel(a=2).supcp.fit("dose", "sample", 2)
    xr.testing.assert_allclose(gappy.explained_variance(), without.explained_variance(), atol=1e-4)
    assert gappy.n_parameters == without.n_parameters
    assert gappy.identifiability() == without.identifiability()
    assert "never observed: 1 of 6 along a, 4 of 24 cells" in repr(gappy)
    assert "nan" not in repr(gappy).replace("covariance", "")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = gappy.plot.loadings()
    assert_allclose(figure.axes[0].lines[0].get_ydata(), gappy.loadings["a"][:, 0])
    for kind in ("image", "contour"):
        gappy.plot.loadings(kind=kind).canvas.draw()
    pyplot.close("all")
