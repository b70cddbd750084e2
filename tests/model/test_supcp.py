import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import multivariate_normal

import xsupcp
from tests.fixtures.models import ARRAYS, assert_same_model, make_model, selection, spectra

PEOPLE = pd.DataFrame(
    {"age": [30, 60], "site": ["y", "x"]}, index=pd.Index(["p", "q"], name="individual")
)


def from_scores(model, scores):
    return model.mean + xr.dot(scores, *model.loadings.values(), dim="component")


def test_results_carry_the_labels():
    model, da = make_model(), spectra()
    assert model.loadings["emission"].dims == ("emission", "component")
    assert model.loadings["emission"]["emission"].attrs == {"units": "nm"}
    assert model.scores["component"].values.tolist() == [1, 2]
    assert model.coefficients["covariate"].values.tolist() == ["age", "site[y]"]
    assert model.covariate_mean.values.tolist() == [40, 0.5]
    assert model.factor_covariance.dims == ("component", "other_component")
    assert model.history.sel(iteration=2) == model.log_likelihood
    assert (model.n_starts, model.n_agreeing, model.n_passes) == (4, 3, 3)
    xr.testing.assert_identical(model.scores["seen"], da["seen"])


@pytest.mark.parametrize(
    "clone", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_nothing_that_is_handed_out_can_change_the_model(clone):
    model = clone(make_model(rank_selection=selection()))
    arrays = [getattr(model, name) for name in ARRAYS]
    for array in [*arrays, *model.loadings.values(), model.rank_selection.log_likelihood]:
        with pytest.raises(ValueError, match="read-only"):
            array.values[...] = 0
        array.attrs["note"] = "edited"
        array[array.dims[0]].attrs["units"] = "edited"
    model.scores["age"].values[:] = 0
    model.mean.attrs["gains"].append(3)
    model.reconstruct().values[:] = 0
    model.loadings.clear()
    model.options.clear()
    for name in ("rank", "other"):
        with pytest.raises(AttributeError):
            setattr(model, name, 5)
    assert_same_model(model, make_model(rank_selection=selection()))


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("lazy", [False, True])
def test_reconstruct_predict_and_sample(rank, lazy):
    da = spectra().chunk(individual=(1, 3, 2)) if lazy else spectra()
    model = make_model(da, rank=rank)
    rebuilt, predicted = model.reconstruct(), model.predict(PEOPLE)
    drawn = model.sample(PEOPLE, random_state=1)
    assert [x.chunks is not None for x in (rebuilt, predicted, drawn)] == [lazy] * 3
    assert (rebuilt.dims, rebuilt.name, rebuilt.attrs) == (da.dims, da.name, da.attrs)
    xr.testing.assert_allclose(rebuilt, from_scores(model, model.scores).transpose(*da.dims))

    centred = xr.DataArray([[-10, 0.5], [20, -0.5]], dims=("individual", "covariate"))
    expected = from_scores(model, xr.dot(centred, model.coefficients, dim="covariate"))
    np.testing.assert_allclose(predicted, expected.transpose(*da.dims))
    assert predicted["individual"].values.tolist() == ["p", "q"]
    np.testing.assert_allclose(model.predict({"age": 40}), model.mean)

    xr.testing.assert_identical(drawn, model.sample(PEOPLE, random_state=1))
    assert (drawn != model.sample(PEOPLE, random_state=2)).all()


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("lazy", [False, True])
def test_new_samples_agree_with_a_dense_normal(rank, lazy):
    model, da = make_model(rank=rank), spectra().isel(individual=[4, 1, 0])
    basis = (model.loadings["emission"] * model.loadings["band"]).transpose(..., "component")
    basis, sigma = basis.values.reshape(12, rank), model.factor_covariance.values
    prior = np.c_[da["age"] - 40, (da["site"] == "y") - 0.5] @ model.coefficients.values
    residuals = (da - model.mean).transpose("individual", ...).values.reshape(3, 12)
    residuals = residuals - prior @ basis.T
    covariance = basis @ sigma @ basis.T + model.noise_variance * np.eye(12)
    density = multivariate_normal(cov=covariance).logpdf(residuals)

    new = da.transpose("band", "emission", "individual")
    new = new.chunk(individual=2) if lazy else new
    scores = model.transform(new)
    np.testing.assert_allclose(
        scores, prior + residuals @ np.linalg.solve(covariance, basis @ sigma)
    )
    np.testing.assert_allclose(model.score_samples(new), density)
    assert model.score(new) == pytest.approx(density.sum())
    assert scores["individual"].values.tolist() == ["e", "b", "a"]
    rebuilt = model.reconstruct(new)
    assert (rebuilt.chunks is not None) == lazy
    xr.testing.assert_allclose(rebuilt, from_scores(model, scores).transpose(*rebuilt.dims))


def test_mistakes_name_the_argument():
    with pytest.raises(ValueError, match="covariates without da"):
        make_model().reconstruct(covariates=PEOPLE)
    with pytest.raises(TypeError, match="random_state"):
        make_model().sample(PEOPLE, random_state="seed")
    with pytest.raises(ValueError, match="random_state"):
        make_model().sample(PEOPLE, random_state=-1)


@pytest.mark.parametrize("center", [True, False])
def test_a_dict_leaves_the_other_covariates_at_their_training_means(center):
    simulation = xsupcp.simulate((30, 5, 4), rank=1, n_covariates=2, noise_variance=0.01)
    table = simulation.covariates.to_pandas() + 3
    table["site"] = ["x", "y", "y"] * 10
    model = simulation.data.supcp.fit(table, "sample", rank=1, center=center)
    at_each_site = [
        model.predict({"y1": 2, "y2": table["y2"].mean(), "site": site}) for site in "xy"
    ]
    expected = (at_each_site[0] + 2 * at_each_site[1]) / 3
    xr.testing.assert_allclose(model.predict({"y1": 2}), expected)
