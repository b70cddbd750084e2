"""Custom indexes change no value, and come back on the results that have their coordinates."""

import numpy as np
import pytest
import xarray as xr
from xarray.indexes import NDPointIndex, RangeIndex

import xsupcp


class Opaque(xr.Index):
    """The least that an index can be: it cannot be sliced, compared or made a pandas index."""

    @classmethod
    def from_variables(cls, variables, *, options):
        return cls()


def plain_array():
    made = xsupcp.simulate({"sample": 16, "y": 5, "x": 4}, 1, 1, noise_variance=1e-3)
    lat, lon = np.meshgrid(np.arange(5.0), np.arange(4.0), indexing="ij")
    coords = {
        "sample": np.arange(16.0),
        "x": np.arange(0, 2, 0.5),
        "lat": (("y", "x"), lat + lon / 10),
        "lon": (("y", "x"), lon),
        "dose": ("sample", made.covariates.values[:, 0]),
        "site": ("sample", list("ab") * 8),
    }
    da = xr.DataArray(made.data.values, coords, made.data.dims)
    return da.where(da != da[0, 0, 0].item())


def with_range(data, dim, stop, step):
    index = RangeIndex.arange(0, stop, step, dim=dim)
    return data.drop_vars(dim).assign_coords(xr.Coordinates.from_xindex(index))


# The coordinate that gets the index, the index's type, and how to set it.
INDEXES = {
    "range of a mode": ("x", RangeIndex, lambda d: with_range(d, "x", 2, 0.5)),
    "range of samples": ("sample", RangeIndex, lambda d: with_range(d, "sample", 16, 1)),
    "points": ("lat", NDPointIndex, lambda d: d.set_xindex(["lat", "lon"], NDPointIndex)),
    "own of a mode": ("x", Opaque, lambda d: d.drop_indexes("x").set_xindex("x", Opaque)),
    "own of a covariate": ("dose", Opaque, lambda d: d.set_xindex("dose", Opaque)),
}


def results_of(data):
    model = data.supcp.fit(["dose", "site"], "sample", rank=1, n_starts=1, noise=None)
    return model, {
        "scores": model.scores,
        "mean": model.mean,
        "transform": model.transform(data),
        "inverse_transform": model.inverse_transform(model.scores),
        "score_samples": model.score_samples(data),
        "impute": model.impute(data),
        "reconstruct": model.reconstruct(data),
        "training": model.reconstruct(),
        "residuals": model.residuals(data),
        "by cell": model.residuals(data, along=["y", "x"]),
        "by sample": model.residuals(data, along="sample"),
        "predict": model.predict({"dose": 1.0, "site": "a"}),
        "sample": model.sample({"dose": 1.0, "site": "a"}, random_state=0),
        "outliers": model.outliers(data),
        "predict_covariates": model.predict_covariates(data),
        "predict_proba": model.predict_proba(data, "site"),
        "core_consistency": xr.DataArray(model.core_consistency(data)),
        "test": model.test(data, n_permutations=19),
        "bootstrap": model.bootstrap(data, n=2).coefficients,
    }


@pytest.fixture(scope="module", params=["DataArray", "lazy Dataset"])
def plain(request):
    data = plain_array()
    if request.param != "DataArray":
        data = xr.Dataset({"a": data, "b": data.copy(data=data.values[:, ::-1])})
        data = data.assign({name: da.variable.chunk() for name, da in data.items()})
    return data, results_of(data)[1]


def assert_same_values(found, expected):
    found, expected = (xr.Dataset({"a": r}) if hasattr(r, "name") else r for r in (found, expected))
    assert set(found.variables) == set(expected.variables)
    for name, variable in expected.variables.items():
        xr.testing.assert_allclose(
            found.variables[name].to_base_variable(), variable.to_base_variable()
        )


@pytest.mark.parametrize("case", INDEXES)
def test_every_method_takes_a_custom_index_and_gives_it_back(plain, case, tmp_path):
    (data, expected), (name, kind, indexed) = plain, INDEXES[case]
    data = indexed(data)
    model, results = results_of(data)
    for method, result in results.items():
        assert_same_values(result, expected[method])
        if name in result.coords:
            assert isinstance(result.xindexes[name], kind), method
    model.save(tmp_path / "model.nc")
    filled = xsupcp.load(tmp_path / "model.nc").impute(data)
    assert_same_values(filled, expected["impute"])
    assert isinstance(filled.xindexes[name], kind)


def test_labels_under_a_custom_index_are_matched_by_value():
    da = plain_array()
    model = with_range(da, "x", 2, 0.5).supcp.fit("dose", "sample", rank=1)
    part = da.isel(x=[3, 0, 1])
    opaque = part.drop_indexes("x").set_xindex("x", Opaque)
    assert_same_values(model.transform(opaque), model.transform(da.where(da["x"] != 1)))
    assert isinstance(model.impute(opaque).xindexes["x"], Opaque)
    assert isinstance(model.reconstruct(opaque).xindexes["x"], RangeIndex)
