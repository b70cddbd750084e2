import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from tests.reference import dense, example
from xsupcp.sklearn import SupCP


def test_scikit_learn_is_optional():
    code = (
        "import sys, xsupcp; assert 'sklearn' not in sys.modules; "
        "sys.modules['sklearn'] = None; xsupcp.sklearn"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[sklearn]"' in run.stderr.splitlines()[-1]


@pytest.mark.parametrize("form", ["array", "flat", "labelled", "lazy"])
def test_scores_and_likelihood_are_marginal_over_y(form):
    da, y = example(noise=1)
    X = {"array": da.values, "flat": da.values.reshape(40, 30), "labelled": da}.get(form)
    X = da.chunk(sample=15) if X is None else X
    fitted = clone(SupCP(2, shape=(6, 5))).fit(X, y)
    model = da.supcp.fit(y, "sample", 2)
    spread = model.factor_covariance.values + np.cov((y @ model.coefficients.values).T, ddof=0)
    likelihood, scores = dense(model, da, 0 * y + y.mean(axis=0), factor_covariance=spread)
    np.testing.assert_allclose(fitted.transform(X), scores, atol=1e-3)
    np.testing.assert_array_equal(clone(fitted).fit_transform(X, y), fitted.transform(X))
    assert fitted.score(X) == pytest.approx(likelihood.mean())
    assert fitted.score(X, y) == pytest.approx(model.log_likelihood / 40)
    np.testing.assert_allclose(fitted.predict(X), model.predict_covariates(da).estimate, atol=1e-3)
    back = fitted.inverse_transform(model.scores.values)
    np.testing.assert_allclose(back, model.reconstruct().values.reshape(X.shape), atol=1e-2)
    assert list(fitted.get_feature_names_out()) == ["supcp0", "supcp1"]


def test_searches_with_class_labels():
    da, _ = example(60, q=0, rank=1)
    y = np.tile(["low", "mid", "high"], 20)
    da = da + np.tile([0, 1, 2], 20)[:, None, None]
    pipeline = make_pipeline(SupCP(), LogisticRegression())
    assert GridSearchCV(pipeline, {"supcp__rank": [2]}, cv=2).fit(da, y).best_score_ > 0.9
    series = pd.Series(y, index=np.arange(60)[::-1])
    search = GridSearchCV(SupCP(), {"rank": [1, 2]}, cv=2).fit(da.values, series)
    assert search.best_params_ == {"rank": 2}
    assert (search.predict(da.values) == y).all()


def test_samples_sorted_by_class_are_sent_to_stratified_folds():
    da, _ = example(60, q=0, rank=1)
    X = da.values + np.repeat([0, 1, 2], 20)[:, None, None]
    y, estimator = np.repeat(["a", "b", "c"], 20), SupCP(2, n_starts=1, tol=1e-3)
    for n, cv in [(60, 3), (40, 2)]:  # a class that the fit lacks, and a fit of one class
        with pytest.raises(ValueError, match="cv=StratifiedKFold"):
            cross_val_score(estimator, X[:n], y[:n], cv=cv, error_score="raise")
    assert cross_val_score(estimator, X, y, cv=StratifiedKFold(3), scoring="accuracy").min() > 0.8


def test_another_shape_is_refused():
    da, y = example()
    with pytest.raises(ValueError, match="shape"):
        SupCP(2, shape=(5, 6)).fit(da.values, y)


def test_a_dataset_is_sent_to_its_accessor():
    da, y = example()
    with pytest.raises(TypeError, match=r"ds\.supcp\.fit"):
        SupCP(2).fit(da.to_dataset(name="x"), y)


def test_every_check_of_scikit_learn_passes():
    results = check_estimator(SupCP(rank=1, n_starts=1, tol=1e-3), on_fail=None, on_skip=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def test_a_refit_forgets_the_earlier_features():
    da, _ = example()
    fitted = SupCP(1).fit(pd.DataFrame(da.values[:, 0], columns=list("abcde")))
    assert (fitted.n_features_in_, list(fitted.feature_names_in_)) == (5, list("abcde"))
    fitted.fit(da)
    assert not {"n_features_in_", "feature_names_in_"} & set(vars(fitted))
    np.testing.assert_array_equal(fitted.transform(da.values), fitted.transform(da))


@pytest.mark.parametrize("dtype", [float, np.int16])
def test_masked_cells_are_missing(dtype):
    da, y = example()
    values, mask = (100 * da.values).astype(dtype), np.random.default_rng(0).random(da.shape) < 0.1
    masked = np.ma.masked_array(np.where(mask, -9999, values), mask.copy())
    gappy = np.where(mask, np.nan, values)
    ours, expected = (SupCP(2, n_starts=1, tol=1e-3).fit(X, y) for X in (masked, gappy))
    for method in ("transform", "predict", "score"):
        for X in (masked, list(masked)):
            np.testing.assert_allclose(getattr(ours, method)(X), getattr(expected, method)(gappy))
    assert ours.score(masked, y) == pytest.approx(expected.score(gappy, y))
    np.testing.assert_array_equal(masked.data, np.where(mask, -9999, values))
    np.testing.assert_array_equal(masked.mask, mask)
    with pytest.raises(ValueError, match="NaN"):
        ours.inverse_transform(np.ma.masked_equal([[1, 2]], 2))
    with pytest.raises(ValueError, match="'y' is missing"):
        ours.fit(masked, np.ma.masked_equal(np.arange(40), 3))


@pytest.mark.parametrize("form", ["arrow", "batch", "polars", "lazy"])
def test_any_table_keeps_its_names_and_types(form):
    da, y = example()
    site = pd.Categorical(np.resize(["west", "east"], 40), ["west", "east"])
    frame = pd.DataFrame({"age": y[:, 0], "site": site, "ill": np.arange(40) < 15})
    table = (pa.RecordBatch if form == "batch" else pa.Table).from_pandas(frame)
    if form in ("polars", "lazy"):
        pl = pytest.importorskip("polars")
        table = (
            pl.from_arrow(table).cast({"site": pl.String}).cast({"site": pl.Enum(site.categories)})
        )
    column = table["site"]
    table = table.lazy() if form == "lazy" else table
    ours, expected = (SupCP(1).fit(da, each) for each in (table, frame))
    xr.testing.assert_allclose(ours.model_.coefficients, expected.model_.coefficients)
    assert ours.score(da, table) == pytest.approx(expected.score(da, frame))
    np.testing.assert_array_equal(
        ours.fit(da, column).predict(da), expected.fit(da, site).predict(da)
    )
