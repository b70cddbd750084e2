import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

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


def test_another_shape_is_refused():
    da, y = example()
    with pytest.raises(ValueError, match="shape"):
        SupCP(2, shape=(5, 6)).fit(da.values, y)
